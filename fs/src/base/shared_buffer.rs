//! A buffer that is the start of a memory file, so that what is put into it outlives the process.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::{Deref, DerefMut};
use std::ptr::null_mut;

use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

pub(crate) struct SharedBuffer {
    start: *mut u8,
    length: usize,
}

// SAFETY: the buffer owns its mapping, as a `Vec` owns its allocation.
unsafe impl Send for SharedBuffer {}

impl SharedBuffer {
    /// Maps the start of `file`, with all pages in place. The file must never shrink, and nothing else may write to
    /// that part of it.
    pub(crate) fn map(file: &File, length: usize) -> io::Result<Self> {
        rustix::fs::fallocate(file, rustix::fs::FallocateFlags::empty(), 0, length as u64)?;
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel picks the address, so no memory that is in use is replaced.
        let start = unsafe { mmap(null_mut(), length, access, MapFlags::SHARED | MapFlags::POPULATE, file, 0) }?;
        Ok(Self { start: start.cast(), length })
    }
}

impl Deref for SharedBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the file backs the whole mapping, which lasts as long as `self`.
        unsafe { std::slice::from_raw_parts(self.start, self.length) }
    }
}

impl DerefMut for SharedBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.start, self.length) }
    }
}

impl Drop for SharedBuffer {
    fn drop(&mut self) {
        // SAFETY: no slice of the mapping outlives `self`.
        let _ = unsafe { munmap(self.start.cast(), self.length) };
    }
}
