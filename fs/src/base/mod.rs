//! The bottom layer: ids, errors, the memory budget and small wrappers around the operating system.

mod budget;
pub(crate) mod descriptors;
mod error;
pub(crate) mod fixed;
mod ids;
mod isolated_thread;
mod selinux;
mod shared_buffer;
mod syscall;
mod thread;

pub(crate) use self::budget::{MemoryBudget, MemoryPool, Progress, Reservation};
pub(crate) use self::error::{Error, Result, if_exists};
pub(crate) use self::ids::{CallId, HandleId, InodeNumber, MountId, Owner, stable_hash};
pub(crate) use self::isolated_thread::run_isolated;
pub use self::selinux::SelinuxContext;
pub(crate) use self::shared_buffer::SharedBuffer;
pub(crate) use self::syscall::{Syscall, SyscallRunner};
pub(crate) use self::thread::{Thread, Tracer};
