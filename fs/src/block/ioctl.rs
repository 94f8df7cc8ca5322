//! The ioctls of loop devices, ext4 and xfs.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::ptr::null_mut;

use linux_raw_sys::ioctl::EXT4_IOC_RESIZE_FS;
use linux_raw_sys::loop_device::{
    LO_FLAGS_AUTOCLEAR, LO_FLAGS_DIRECT_IO, LOOP_CLR_FD, LOOP_CONFIGURE, LOOP_CTL_GET_FREE, LOOP_GET_STATUS64,
    LOOP_SET_CAPACITY, loop_config, loop_info64,
};
use rustix::ioctl::opcode;

const SECTOR_BYTES: u32 = 512;

/// `xfs_fsop_geom_v4`.
#[repr(C)]
#[derive(Default)]
struct XfsGeometry {
    block_bytes: u32,
    _layout: [u32; 6],
    inode_percent: u32,
    blocks: u64,
    _rest: [u64; 9],
}

/// `xfs_growfs_data`.
#[repr(C)]
struct XfsGrowth {
    blocks: u64,
    inode_percent: u32,
}

/// # Safety
/// `argument` must point to what the request reads or writes, if it does either.
unsafe fn ioctl<T>(on: BorrowedFd<'_>, request: u32, argument: *mut T) -> io::Result<u32> {
    u32::try_from(unsafe { libc::ioctl(on.as_raw_fd(), request as _, argument) })
        .map_err(|_| io::Error::last_os_error())
}

/// The number of a loop device that is free for now.
pub(super) fn free_loop(control: impl AsFd) -> io::Result<u32> {
    // SAFETY: the request takes no argument.
    unsafe { ioctl::<()>(control.as_fd(), LOOP_CTL_GET_FREE, null_mut()) }
}

/// The device is read-only if `file` is. With `autoclear`, it clears itself when its last user has gone.
pub(super) fn configure_loop(device: impl AsFd, file: impl AsFd, label: [u8; 64], autoclear: bool) -> io::Result<()> {
    // SAFETY: a `loop_config` holds only integers.
    let mut config: loop_config = unsafe { std::mem::zeroed() };
    config.fd = file.as_fd().as_raw_fd() as u32;
    config.block_size = SECTOR_BYTES;
    config.info.lo_file_name = label;
    config.info.lo_flags = LO_FLAGS_DIRECT_IO as u32 | if autoclear { LO_FLAGS_AUTOCLEAR as u32 } else { 0 };
    // SAFETY: the request reads one `loop_config`.
    unsafe { ioctl(device.as_fd(), LOOP_CONFIGURE, &raw mut config) }.map(drop)
}

/// The label that the device was configured with. The kernel also asks for the attributes of the device's file, and
/// fails as that does.
pub(super) fn loop_label(device: impl AsFd) -> io::Result<[u8; 64]> {
    // SAFETY: a `loop_info64` holds only integers, and the request writes one.
    unsafe {
        let mut info: loop_info64 = std::mem::zeroed();
        ioctl(device.as_fd(), LOOP_GET_STATUS64, &raw mut info).map(|_| info.lo_file_name)
    }
}

/// Detaches the device from its file, once its last user has gone.
pub(super) fn clear_loop(device: impl AsFd) -> io::Result<()> {
    // SAFETY: the request takes no argument.
    unsafe { ioctl::<()>(device.as_fd(), LOOP_CLR_FD, null_mut()) }.map(drop)
}

/// Grows the device to the size of its file.
pub(crate) fn grow_loop(device: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: the request takes no argument.
    unsafe { ioctl::<()>(device, LOOP_SET_CAPACITY, null_mut()) }.map(drop)
}

pub(crate) fn grow_ext4(root: BorrowedFd<'_>, bytes: u64) -> io::Result<()> {
    let mut blocks: u64 = bytes / rustix::fs::fstatvfs(root)?.f_bsize.max(1);
    // SAFETY: the request reads one `u64`.
    unsafe { ioctl(root, EXT4_IOC_RESIZE_FS, &raw mut blocks) }.map(drop)
}

pub(crate) fn grow_xfs(root: BorrowedFd<'_>, bytes: u64) -> io::Result<()> {
    let mut geometry = XfsGeometry::default();
    // SAFETY: the request's number holds the size of what it writes.
    unsafe { ioctl(root, opcode::read::<XfsGeometry>(b'X', 124), &raw mut geometry) }?;
    let blocks = bytes / u64::from(geometry.block_bytes.max(1));
    if blocks <= geometry.blocks {
        return Ok(());
    }
    let mut growth = XfsGrowth { blocks, inode_percent: geometry.inode_percent };
    // SAFETY: the request's number holds the size of what it reads.
    unsafe { ioctl(root, opcode::write::<XfsGrowth>(b'X', 110), &raw mut growth) }.map(drop)
}
