//! Makes the same seeded random calls on a mount and on a local directory. Both must give the same results.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::PathBuf;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rustix::fs::{FallocateFlags, fallocate};

use super::*;

const PATHS: [&str; 7] = ["a", "b", "c", "d", "e", "d/a", "e/a"];
const DIRECTORIES: [&str; 2] = ["d", "e"];
const DESCRIPTORS: usize = 4;

#[derive(Debug)]
enum Call {
    Open {
        path: &'static str,
        read: bool,
        append: bool,
        truncate: bool,
    },
    Close,
    Write {
        offset: u64,
        length: usize,
        seed: u64,
    },
    /// A write at the descriptor's position.
    WriteAtPosition {
        length: usize,
        seed: u64,
    },
    Read {
        offset: u64,
        length: usize,
    },
    Resize(u64),
    Allocate {
        offset: u64,
        length: u64,
        flags: FallocateFlags,
    },
    Sync,
    ReadFile(&'static str),
    Remove(&'static str),
    Rename(&'static str, &'static str),
    MakeDirectory(&'static str),
    RemoveDirectory(&'static str),
}

impl Call {
    fn random(rng: &mut StdRng) -> Self {
        let [path, other] = [(); 2].map(|()| PATHS[rng.random_range(..PATHS.len())]);
        let directory = DIRECTORIES[rng.random_range(..DIRECTORIES.len())];
        let [offset, length] = [19, 17].map(|most| {
            let bits = rng.random_range(3..=most);
            rng.random_range(1..1u64 << bits)
        });
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        match rng.random_range(0..100) {
            0..10 => {
                let [read, append, truncate] = [0.7, 0.25, 0.15].map(|chance| rng.random_bool(chance));
                Self::Open { path, read, append, truncate: truncate && !append }
            }
            10..12 => Self::Close,
            12..32 => Self::Write { offset, length: length as usize, seed: rng.random() },
            32..50 => Self::WriteAtPosition { length: length as usize, seed: rng.random() },
            50..70 => Self::Read { offset, length: length as usize },
            70..74 => Self::Resize(offset - 1),
            74..78 => Self::Allocate { offset, length, flags: punch },
            78..80 => Self::Allocate { offset, length, flags: FallocateFlags::empty() },
            80..82 => Self::Sync,
            82..91 => Self::ReadFile(path),
            91..93 => Self::Remove(path),
            93..96 => Self::Rename(path, other),
            96..99 => Self::MakeDirectory(directory),
            _ => Self::RemoveDirectory(directory),
        }
    }
}

/// What a call returned.
#[derive(PartialEq)]
struct Outcome {
    /// The bytes that the call read.
    bytes: Vec<u8>,
    /// The size of the descriptor's file after the call, if the descriptor is open.
    size: Option<u64>,
}

/// A process with some descriptors, which makes its calls below `root`.
struct Application {
    root: PathBuf,
    files: [Option<File>; DESCRIPTORS],
}

impl Application {
    fn new(root: &Path) -> Self {
        Self { root: root.to_owned(), files: Default::default() }
    }

    fn call(&mut self, descriptor: usize, call: &Call) -> io::Result<Outcome> {
        let at = |path| self.root.join(path);
        let slot = &mut self.files[descriptor];
        let mut bytes = Vec::new();
        match (call, slot.as_ref()) {
            (&Call::Open { path, read, append, truncate }, _) => {
                let mut options = File::options();
                *slot =
                    Some(options.write(true).create(true).read(read).append(append).truncate(truncate).open(at(path))?);
            }
            (Call::Close, _) => *slot = None,
            (&Call::ReadFile(path), _) => bytes = fs::read(at(path))?,
            (&Call::Remove(path), _) => fs::remove_file(at(path))?,
            (&Call::Rename(from, to), _) => fs::rename(at(from), at(to))?,
            (&Call::MakeDirectory(path), _) => fs::create_dir(at(path))?,
            (&Call::RemoveDirectory(path), _) => fs::remove_dir(at(path))?,
            (_, None) => {}
            (&Call::Write { offset, length, seed }, Some(file)) => {
                file.write_all_at(&random_bytes(seed, length), offset)?
            }
            (&Call::WriteAtPosition { length, seed }, Some(mut file)) => file.write_all(&random_bytes(seed, length))?,
            (&Call::Read { offset, length }, Some(file)) => {
                bytes.resize(length, 0);
                let read = file.read_at(&mut bytes, offset)?;
                bytes.truncate(read);
            }
            (&Call::Resize(size), Some(file)) => file.set_len(size)?,
            (&Call::Allocate { offset, length, flags }, Some(file)) => fallocate(file, flags, offset, length)?,
            (Call::Sync, Some(file)) => file.sync_data()?,
        }
        let size = slot.as_ref().map(File::metadata).transpose()?.map(|stat| stat.len());
        Ok(Outcome { bytes, size })
    }
}

/// Every path below `dir`, with its bytes if it is a file.
fn read_tree(dir: &Path) -> BTreeMap<String, Option<Vec<u8>>> {
    let mut found = BTreeMap::new();
    for name in names(dir) {
        let bytes = fs::read(dir.join(&name)).ok();
        if bytes.is_none() {
            found
                .extend(read_tree(&dir.join(&name)).into_iter().map(|(path, bytes)| (format!("{name}/{path}"), bytes)));
        }
        found.insert(name, bytes);
    }
    found
}

async fn compare(seed: u64, worker: Worker, options: &[(&str, &str)]) {
    let fixture = Fixture::with(|new| harness::with_options(new, options)).await;
    let root = fixture.mount_with(&worker, MountOptions::default()).await;
    let local = TempDir::new().unwrap();
    let mut applications = [Application::new(&root), Application::new(local.path())];
    let mut rng = StdRng::seed_from_u64(seed);
    for step in 0..3000 {
        let descriptor = rng.random_range(..DESCRIPTORS);
        let call = Call::random(&mut rng);
        let [found, expected] =
            applications.each_mut().map(|application| application.call(descriptor, &call).map_err(|e| e.kind()));
        let brief =
            [&found, &expected].map(|answer| answer.as_ref().map(|Outcome { bytes, size }| (bytes.len(), *size)));
        assert!(found == expected, "seed {seed}, step {step}, descriptor {descriptor}: {call:?} gave {brief:?}");
    }
    drop(applications);
    assert!(read_tree(&fixture.mount().await) == read_tree(local.path()), "seed {seed}: another mount differs");
}

#[tokio::test(flavor = "multi_thread")]
async fn with_the_default_options() {
    compare(1, Worker::default(), &[]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn with_small_pages_and_no_interval() {
    compare(2, Worker::default(), &[("pageSize", "16Ki"), ("commitInterval", "never")]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn with_hardly_any_memory_and_pages_cut_by_content() {
    compare(3, Worker::new(128 * KIB), &[("pageSize", "32Ki"), ("chunking", "content"), ("commitInterval", "1s")])
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn with_staged_writes() {
    let journal = TempDir::new().unwrap();
    compare(4, Worker::default().journal_dir(journal.path()), &[("pageSize", "16Ki"), ("writeMode", "staged")]).await;
}
