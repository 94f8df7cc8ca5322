//! Files mapped into memory.

use std::os::fd::AsRawFd;
use std::{ptr, slice};

use super::*;

/// A shared mapping of a whole file.
pub(super) struct Mapping {
    start: *mut libc::c_void,
    length: usize,
}

// SAFETY: each call is on the whole of a mapping that lasts until the drop, and only the test changes the file.
#[allow(unsafe_code)]
impl Mapping {
    pub(super) fn of(file: &File) -> Self {
        let length = file.metadata().unwrap().len() as usize;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let start = unsafe { libc::mmap(ptr::null_mut(), length, access, libc::MAP_SHARED, file.as_raw_fd(), 0) };
        assert_ne!(start, libc::MAP_FAILED);
        Self { start, length }
    }

    pub(super) fn bytes(&mut self) -> &mut [u8] {
        unsafe { slice::from_raw_parts_mut(self.start.cast(), self.length) }
    }

    pub(super) fn sync(&self) {
        assert_eq!(unsafe { libc::msync(self.start, self.length, libc::MS_SYNC) }, 0);
    }
}

impl Drop for Mapping {
    #[allow(unsafe_code)]
    fn drop(&mut self) {
        // SAFETY: no slice of it outlives `self`.
        unsafe { libc::munmap(self.start, self.length) };
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shared_mapping_reads_and_writes() {
    let fixture = Fixture::new().await;
    let root = fixture.mount().await;
    let mut expected = random_bytes(4, 2 * MIB + 100);
    fixture.volume.put("file", expected.clone()).await.unwrap();
    let mut mapping = Mapping::of(&read_write(root.join("file")));
    assert_same(mapping.bytes(), &expected);
    for bytes in [mapping.bytes(), &mut expected] {
        bytes[5000..9000].fill(1);
        bytes[2 * MIB..].fill(2);
    }
    mapping.sync();
    assert_same(&fixture.committed("file").await, &expected);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_seek_for_data_does_not_skip_what_is_stored_in_a_mapping() {
    let fixture = Fixture::without_commit_interval().await;
    let root = fixture.mount().await;
    let file = read_write(root.join("file"));
    file.set_len(MIB as u64).unwrap();
    let mut mapping = Mapping::of(&file);
    // The second store has data after it, and the first has none.
    for offset in [512 * KIB, 256 * KIB] {
        mapping.bytes()[offset] = 1;
        let found = rustix::fs::seek(&file, rustix::fs::SeekFrom::Data(0)).unwrap();
        assert!(found <= offset as u64, "{found}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_program_runs_from_a_mount() {
    let fixture = Fixture::new().await;
    shell(&fixture.mount().await, "cp /bin/sh sh");
    assert_eq!(shell(&fixture.mount().await, "./sh -c 'rm sh; echo ran'"), "ran\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_random_touch_of_a_mapping_fetches_at_most_256_kib() {
    let fixture = Fixture::new().await;
    let expected = random_bytes(5, 32 * MIB);
    fixture.volume.put("file", expected.clone()).await.unwrap();
    let client = fixture.cluster.client().await;
    let worker = Worker::default();
    let root = TestMount::of(&worker, &client, MountOptions::default()).await;
    let mut mapping = Mapping::of(&read_write(root.join("file")));
    let places = [21, 3, 29, 12, 7, 25, 16].map(|mebibyte| mebibyte * MIB + 12_345);
    for place in places {
        assert_eq!(mapping.bytes()[place], expected[place]);
    }
    let fetched = client.traffic().received_bytes as usize;
    assert!(fetched <= places.len() * 256 * KIB, "{fetched} bytes");
}
