//! The adapter over a socket pair. The test plays the kernel, and spells each message out as 32-bit words, so that it
//! does not depend on the structs that it checks.
#![cfg(target_endian = "little")]

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::{Device, serve};
use crate::base::{Syscall, SyscallRunner};
use crate::vfs::tests::{TestMount, volume};

const ROOT: u32 = 1;
const UID: u32 = 1000;
const GID: u32 = 2000;

struct NoPageCache;

impl SyscallRunner for NoPageCache {
    fn run(&self, _: Syscall, _: BorrowedFd<'_>) -> io::Result<()> {
        Ok(())
    }
}

struct Kernel {
    socket: UnixDatagram,
    last_unique: u32,
}

fn bytes(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_ne_bytes()).collect()
}

impl Kernel {
    fn send(&mut self, opcode: u32, inode: u32, args: &[u32], tail: &[u8]) {
        self.last_unique += 2;
        let length = (40 + args.len() * 4 + tail.len()) as u32;
        let header = [length, opcode, self.last_unique, 0, inode, 0, UID, GID, 0, 0];
        self.socket.send(&[&bytes(&header), &bytes(args), tail].concat()).unwrap();
    }

    /// The words of the next reply's body, or its errno. Notifications are passed over.
    fn receive(&self) -> Result<Vec<u32>, i32> {
        let mut buffer = [0; 4096];
        loop {
            let length = self.socket.recv(&mut buffer).unwrap();
            let words: Vec<u32> = buffer[..length].as_chunks().0.iter().map(|word| u32::from_ne_bytes(*word)).collect();
            assert_eq!(words[0] as usize, length);
            if words[2] == self.last_unique {
                return if words[1] == 0 { Ok(words[4..].to_vec()) } else { Err(-(words[1] as i32)) };
            }
        }
    }

    fn call(&mut self, opcode: u32, inode: u32, args: &[u32], tail: &[u8]) -> Result<Vec<u32>, i32> {
        self.send(opcode, inode, args, tail);
        self.receive()
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn requests_and_replies_have_the_kernels_layout() {
    let mount = TestMount::new(&volume(&[])).await;
    let (socket, ours) = UnixDatagram::pair().unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let mut kernel = Kernel { socket, last_unique: 0 };
    let mut device = Device::new(OwnedFd::from(ours).into(), Arc::new(NoPageCache));

    // INIT
    kernel.send(26, 0, &[7, 40, 4096, u32::MAX, u32::MAX], &[]);
    device.initialize(true, true).unwrap();
    let init = [7, 40, 4096, 0x7054_e47b, 48 << 16 | 64, 1 << 20, 1, 256, 0x110, 0, 0, 0, 0, 0, 0, 0];
    assert_eq!(kernel.receive().unwrap(), init);
    let ended = CancellationToken::new();
    serve(mount.fs.clone(), device, ended.clone()).unwrap();

    // CREATE, WRITE, FLUSH, READ, LSEEK
    let created = kernel.call(35, ROOT, &[libc::O_RDWR as u32, 0o100_640, 0, 0], b"f\0").unwrap();
    let [file, handle] = [created[0], created[32]];
    assert_eq!(created[25..], [0o100_640, 1, UID, GID, 0, 128 << 10, 0, kernel.last_unique, 0, 0, 0]);
    assert_eq!(kernel.call(16, file, &[handle, 0, 4, 0, 4, 2, 9, 0, 0, 0], b"data"), Ok(vec![4, 0]));
    assert_eq!(kernel.call(25, file, &[handle, 0, 0, 0, 9, 0], &[]), Ok(vec![]));
    assert_eq!(mount.volume.committed("f").unwrap(), b"\0\0\0\0data");
    assert_eq!(bytes(&kernel.call(15, file, &[handle, 0, 4, 0, 99, 0, 0, 0, 0, 0], &[]).unwrap()), b"data");
    assert_eq!(kernel.call(46, file, &[handle, 0, 0, 0, libc::SEEK_DATA as u32, 0], &[]), Ok(vec![4, 0]));

    // SETATTR of the mode, the owner, the size and both times
    let set = [0x3f, 0, 0, 0, 600, 0, 0, 0, 11, 0, 12, 0, 0, 0, 13, 14, 0, 0o600, 0, 5, 6, 0];
    let attr = kernel.call(4, file, &set, &[]).unwrap();
    assert_eq!(attr[4..14], [file, 0, 600, 0, 1, 0, 11, 0, 12, 0]);
    assert_eq!([&attr[16..18], &attr[19..23]].concat(), [13, 14, 0o100_600, 1, 5, 6]);

    // SETLK, and GETLK by another owner
    let write_lock = libc::F_WRLCK as u32;
    assert_eq!(kernel.call(32, file, &[handle, 0, 1, 0, 2, 0, 7, 0, write_lock, 77, 0, 0], &[]), Ok(vec![]));
    let conflict = kernel.call(31, file, &[handle, 0, 2, 0, 0, 0, 3, 0, write_lock, 78, 0, 0], &[]);
    assert_eq!(conflict, Ok(vec![2, 0, 7, 0, write_lock, 77]));

    // SETXATTR, GETXATTR, REMOVEXATTR
    assert_eq!(kernel.call(21, file, &[3, 0, 0, 0], b"user.a\0xyz"), Ok(vec![]));
    assert_eq!(kernel.call(22, file, &[0, 0], b"user.a\0"), Ok(vec![3, 0]));
    assert_eq!(kernel.call(22, file, &[2, 0], b"user.a\0"), Err(libc::ERANGE));
    assert_eq!(kernel.call(24, file, &[], b"user.a\0"), Ok(vec![]));

    // MKDIR, RENAME, LINK, RENAME2, OPENDIR, and READDIR with space for one entry
    let directory = kernel.call(9, ROOT, &[0o755, 0], b"d\0").unwrap()[0];
    assert_eq!(kernel.call(12, ROOT, &[directory, 0], b"f\0g\0"), Ok(vec![]));
    assert_eq!(kernel.call(13, directory, &[file, 0], b"h\0").unwrap()[26], 2);
    assert_eq!(kernel.call(45, directory, &[directory, 0, libc::RENAME_NOREPLACE, 0], b"g\0h\0"), Err(libc::EEXIST));
    let listing = kernel.call(27, directory, &[0, 0], &[]).unwrap()[0];
    let entries = kernel.call(28, directory, &[listing, 0, 2, 0, 40, 0, 0, 0, 0, 0], &[]);
    let [low, high] = [2, 3].map(|word| entries.as_ref().unwrap()[word]);
    assert_eq!(entries, Ok(vec![file, 0, low, high, 1, libc::DT_REG.into(), b'g'.into(), 0]));
    assert_eq!(
        kernel.call(28, directory, &[listing, 0, low, high, 40, 0, 0, 0, 0, 0], &[]).unwrap()[6],
        u32::from(b'h')
    );

    // An unknown request, and one that is cut short
    assert_eq!(kernel.call(9999, ROOT, &[], &[]), Err(libc::ENOSYS));
    assert_eq!(kernel.call(16, file, &[], &[]), Err(libc::ESTALE));
    kernel.socket.send(&[]).unwrap();
    ended.cancelled().await;
}
