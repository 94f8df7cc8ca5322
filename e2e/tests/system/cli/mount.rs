//! How `blobweave mount` begins and ends. The tests in `crate::mount` cover the file system itself.

use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use rustix::process::Signal;

use super::program::Shell;

/// Unmounts when it is dropped, so that a failed test leaves no mount behind.
struct UnmountOnDrop {
    dir: PathBuf,
}

impl Drop for UnmountOnDrop {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.dir).stderr(Stdio::null()).status();
    }
}

#[test]
fn a_mount_runs_until_a_signal_or_an_unmount() {
    let shell = Shell::with_dev_cluster();
    let old = shell.pipe("old", "put - data/file");
    fs::create_dir(shell.path("mnt")).unwrap();
    let _unmount = UnmountOnDrop { dir: shell.path("mnt") };
    for (signal, text) in [(Signal::TERM, "new"), (Signal::INT, "newer")] {
        let mut mount = shell.spawn("mount data mnt");
        mount.line();
        shell.write("mnt/file", text);
        assert!(mount.stop(signal).success() && shell.names("mnt").is_empty());
        assert_eq!(shell.ok("get data/file -"), text);
    }

    let mut mount = shell.spawn(&format!("mount data@{old} mnt --json"));
    assert_eq!(mount.json_line()["readOnly"], true);
    assert_eq!(shell.read("mnt/file"), b"old");
    assert_eq!(fs::write(shell.path("mnt/file"), "").unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    assert!(Command::new("umount").arg(shell.path("mnt")).status().unwrap().success());
    assert!(mount.child.wait().unwrap().success());
    shell.fails("mount data missing", "missing");
    shell.fails("mount data@999 mnt", "999");
}
