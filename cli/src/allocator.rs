//! The program's memory allocator.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_long};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// mimalloc's `mi_option_purge_delay`: for how many milliseconds it keeps freed memory. Its crate has no name for it.
const PURGE_DELAY: c_int = 15;
const DEFAULT_DELAY_MS: u64 = 1000;
const DELAY_MS_PER_GIB: u64 = 10;

// SAFETY: these are mimalloc's declarations, and both functions accept any option and any value.
unsafe extern "C" {
    safe fn mi_option_set(option: c_int, value: c_long);
    #[cfg(test)]
    safe fn mi_option_get(option: c_int) -> c_long;
}

/// In the second for which freed memory is kept by default, a busy server frees more than a small limit allows.
pub fn fit_to_limit(limit_bytes: u64) {
    mi_option_set(PURGE_DELAY, ((limit_bytes >> 30) * DELAY_MS_PER_GIB).min(DEFAULT_DELAY_MS) as c_long);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_options_number_is_still_that_of_the_delay() {
        assert_eq!(mi_option_get(PURGE_DELAY) as u64, DEFAULT_DELAY_MS);
    }
}
