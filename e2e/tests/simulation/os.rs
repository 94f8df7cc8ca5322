//! The C library's randomness and clocks, replaced on the thread that simulates.
//!
//! A seed must decide everything, but Tokio's `select!`, `HashMap`, openraft's election timeouts and h2's expiry of
//! streams ask the operating system, and offer no setting in a normal build. A program's own symbol takes the place of
//! the C library's, so these two functions answer them all. Defining one is unsafe, and nothing else here is.

#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};

use libc::{c_int, c_uint, c_void, clockid_t, size_t, ssize_t, timespec};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

/// What the clocks show when a simulation begins, in milliseconds.
const ORIGIN_MS: i64 = 1_800_000_000_000;

thread_local! {
    static ENTROPY: RefCell<Option<SmallRng>> = const { RefCell::new(None) };
    /// Simulated time, in milliseconds.
    pub static NOW: Cell<u64> = const { Cell::new(0) };
    /// How wrong the wall clock of the running process is, in milliseconds.
    pub static SKEW: Cell<i64> = const { Cell::new(0) };
}

/// Call it first on a new thread, before anything there has cached a random number.
pub fn simulate_on_this_thread(seed: u64) {
    ENTROPY.set(Some(SmallRng::seed_from_u64(seed)));
}

/// Ends the program without the thread's destructors, which would tear the world down in no order.
pub fn exit(code: i32) -> ! {
    // SAFETY: it has no preconditions.
    unsafe { libc::_exit(code) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut c_void, length: size_t, flags: c_uint) -> ssize_t {
    ENTROPY.with_borrow_mut(|entropy| {
        // SAFETY: the caller's arguments go to the call that they were meant for.
        let Some(entropy) = entropy else {
            return unsafe { libc::syscall(libc::SYS_getrandom, buffer, length, flags) as _ };
        };
        for at in 0..length {
            // SAFETY: the caller gives `length` writable bytes.
            unsafe { buffer.cast::<u8>().add(at).write(entropy.random()) };
        }
        length as ssize_t
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int {
    if ENTROPY.with_borrow(Option::is_none) {
        // SAFETY: the caller's arguments go to the call that they were meant for.
        return unsafe { libc::syscall(libc::SYS_clock_gettime, clock, time) as _ };
    }
    let ms = ORIGIN_MS + NOW.get() as i64 + if clock == libc::CLOCK_REALTIME { SKEW.get() } else { 0 };
    // SAFETY: the caller gives a writable `timespec`.
    unsafe { time.write(timespec { tv_sec: ms / 1000, tv_nsec: ms % 1000 * 1_000_000 }) };
    0
}
