//! A mount whose credentials are those of a grant.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;
use rustix::process::{Pid, Signal, kill_process};

use crate::cli::program::{Process, Shell};
use crate::harness::poll_until;

#[test]
fn a_mount_under_a_grant_works_and_names_what_is_refused() {
    let mut shell = Shell::without_cluster();
    shell.ok("credentials authority ca");
    for role in ["member --member", "writer --grant writer", "reader --grant reader"] {
        shell.ok(&format!("credentials issue --authority ca {role}"));
    }
    let mut dev = shell.spawn("dev --data-dir cluster --listen 127.0.0.1:0 --credentials member --json");
    shell.endpoint = dev.json_line()["address"].as_str().unwrap().to_owned();
    for line in ["volume create data", "grant add writer data", "grant add reader data --read-only"] {
        shell.ok(&format!("--credentials member {line}"));
    }
    let mounts = [("writer", ""), ("reader", "--read-only")].map(|(grant, flags)| {
        std::fs::create_dir(shell.path(format!("as-{grant}"))).unwrap();
        let mut command = shell.command(&format!("--credentials {grant} mount data as-{grant} {flags}"));
        let mut mount = Process::start(command.stderr(File::create(shell.path(format!("{grant}.log"))).unwrap()));
        mount.line();
        mount
    });
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        shell.write("as-writer/file", "text");
        assert_eq!(shell.read("as-reader/file"), b"text");
        assert!(rustix::fs::statvfs(shell.path("as-reader")).unwrap().f_blocks > 0);
        let lock = |path| flock(File::open(shell.path(path)).unwrap(), FlockOperation::LockShared);
        assert_eq!((lock("as-writer/file"), lock("as-reader/file")), (Ok(()), Err(Errno::NOLCK)));
        // A worker that cannot start at first does not end the mount, or lose what was written.
        let mut open = File::create(shell.path("as-writer/open")).unwrap();
        open.write_all(b"pending").unwrap();
        std::fs::rename(shell.path("writer"), shell.path("away")).unwrap();
        let worker = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", mounts[0].child.id())).unwrap();
        kill_process(Pid::from_raw(worker.trim().parse().unwrap()).unwrap(), Signal::KILL).unwrap();
        poll_until("the next worker has failed for want of its credentials", || {
            String::from_utf8_lossy(&shell.read("writer.log")).contains("ca.crt").then_some(())
        });
        std::fs::rename(shell.path("away"), shell.path("writer")).unwrap();
        open.sync_all().unwrap();
        drop(open);
        assert_eq!(shell.read("as-reader/open"), b"pending");

        shell.ok("--credentials member grant rm writer");
        assert_eq!(File::create(shell.path("as-writer/new")).unwrap_err().kind(), ErrorKind::PermissionDenied);
    }));
    // A failure leaves no mount behind.
    for mount in mounts {
        mount.stop(Signal::TERM);
    }
    outcome.unwrap();
}
