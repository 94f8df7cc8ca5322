use std::fs::File;
use std::io::ErrorKind;
use std::panic::{AssertUnwindSafe, catch_unwind};

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;
use rustix::process::Signal;

use crate::cli::program::Shell;

#[test]
fn a_mount_under_a_grant_works_and_names_what_is_refused() {
    let mut shell = Shell::alone();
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
        let mut mount = shell.spawn(&format!("--credentials {grant} mount data as-{grant} {flags}"));
        mount.line();
        mount
    });
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        shell.write("as-writer/file", "text");
        assert_eq!(shell.read("as-reader/file"), b"text");
        assert!(rustix::fs::statvfs(shell.path("as-reader")).unwrap().f_blocks > 0);
        let lock = |path| flock(File::open(shell.path(path)).unwrap(), FlockOperation::LockShared);
        assert_eq!((lock("as-writer/file"), lock("as-reader/file")), (Ok(()), Err(Errno::NOLCK)));
        shell.ok("--credentials member grant rm writer");
        assert_eq!(File::create(shell.path("as-writer/new")).unwrap_err().kind(), ErrorKind::PermissionDenied);
    }));
    // A failure leaves no mount behind.
    mounts.into_iter().for_each(|mount| drop(mount.end(Signal::TERM)));
    outcome.unwrap();
}
