//! Files mapped into memory.

use std::os::fd::AsRawFd;
use std::{ptr, slice};

use super::*;

/// Lends a shared mapping of a whole file, and syncs it afterwards.
#[allow(unsafe_code)]
fn with_mapping(file: &File, work: impl FnOnce(&mut [u8])) {
    let (length, access) = (file.metadata().unwrap().len() as usize, libc::PROT_READ | libc::PROT_WRITE);
    // SAFETY: the slice is the whole of a new mapping and ends before it does, and nothing else changes the file.
    unsafe {
        let start = libc::mmap(ptr::null_mut(), length, access, libc::MAP_SHARED, file.as_raw_fd(), 0);
        assert_ne!(start, libc::MAP_FAILED);
        work(slice::from_raw_parts_mut(start.cast(), length));
        assert_eq!(libc::msync(start, length, libc::MS_SYNC), 0);
        assert_eq!(libc::munmap(start, length), 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shared_mapping_reads_and_writes() {
    let site = Site::new().await;
    let (root, mut expected) = (site.mount().await, noise(4, 2 * MIB + 100));
    site.volume.put("file", expected.clone()).await.unwrap();
    let file = read_write(root.join("file"));
    with_mapping(&file, |bytes| {
        assert_same(bytes, &expected);
        for bytes in [bytes, &mut expected] {
            bytes[5000..9000].fill(1);
            bytes[2 * MIB..].fill(2);
        }
    });
    assert_same(&site.committed("file").await, &expected);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_program_runs_from_a_mount() {
    let site = Site::new().await;
    shell(&site.mount().await, "cp /bin/sh sh");
    assert_eq!(shell(&site.mount().await, "./sh -c 'rm sh; echo ran'"), "ran\n");
}
