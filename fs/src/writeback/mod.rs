//! Write-back: a change from the moment that the mount acknowledges it until its commit.
//!
//! A change to an open file goes into the write-ahead [`journal`], and is then *pending* in [`file`]. A close, an fsync
//! or a timer puts it *in flight*: the [`Committer`] sends it. After the reply it is *committed*, and its log is
//! emptied. New small files take a second way, through the [`pipeline`], while the mount holds its volume's write
//! delegation.

mod committer;
mod file;
mod fragmentation;
mod inode;
pub(crate) mod journal;
mod lock_holder;
mod pipeline;

pub(crate) use self::committer::{Committer, Role};
pub(crate) use self::file::{LockedFile, REDO_ATTEMPTS, ReadSource, SeekTo, concat, may_be_swept, next_change_time};
pub(crate) use self::inode::{CACHE_TTL, InodeState, Stat, remaining_ttl};
pub(crate) use self::lock_holder::LockHolder;
pub(crate) use self::pipeline::{NewFile, Preparation};
