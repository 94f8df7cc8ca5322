//! Mounts on hosts that are set up otherwise: with user namespaces, with a container's `/dev`, with another `mkfs`.

use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use blobweave_fs::{BlockOptions, FsType};
use rustix::process::Signal;

use super::process::{MountProcess, mount_command};
use super::*;
use crate::cli::program::{Process, Shell};

/// Makes an id-mapped copy of the mount on the working directory, as a container runtime does for `hostUsers: false`.
const ID_MAPPED: &str = r#"
import ctypes, os, struct, subprocess
libc = ctypes.CDLL(None, use_errno=True)
def call(*arguments):
    result = libc.syscall(*arguments)
    if result < 0: raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result
holder = subprocess.Popen(['unshare', '--user', 'sh', '-c', 'echo; read end'], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
holder.stdout.readline()
for name in 'uid_map', 'gid_map':
    with open(f'/proc/{holder.pid}/{name}', 'w') as file: file.write('0 100000 65536')
OPEN_TREE, MOUNT_SETATTR, CLONE, EMPTY_PATH, IDMAP = 428, 442, 1, 0x1000, 0x100000
tree = call(OPEN_TREE, -100, b'.', CLONE)
users = os.open(f'/proc/{holder.pid}/ns/user', os.O_RDONLY)
call(MOUNT_SETATTR, tree, b'', EMPTY_PATH, struct.pack('4Q', IDMAP, 0, 0, users), 32)
os.setgid(100007)
os.setuid(100005)
new = os.open('new', os.O_CREAT | os.O_WRONLY, 0o600, dir_fd=tree)
os.write(new, b'mapped')
os.fchmod(new, 0o4700)
os.posix_fallocate(new, 0, 100)
os.close(new)
print(os.stat('old', dir_fd=tree).st_uid, os.stat('new', dir_fd=tree).st_uid)
"#;

fn kernel_is_at_least(wanted: [u32; 2]) -> bool {
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    release.split(['.', '-']).map_while(|part| part.parse::<u32>().ok()).ge(wanted)
}

#[tokio::test(flavor = "multi_thread")]
async fn an_id_mapped_mount_stores_the_ids_of_its_user_namespace() {
    if !rustix::process::geteuid().is_root() || !kernel_is_at_least([6, 12]) {
        return leave_out("id-mapped FUSE mounts need root and Linux 6.12");
    }
    let fixture = Fixture::new().await.at_feature_level_two().await;
    let root = fixture.mount_process();
    shell(&root, "echo text >old; chmod 4755 old; fallocate -l 100 old");
    let output = Command::new("python3").args(["-c", ID_MAPPED]).current_dir(&*root).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "100000 100005\n", "{output:?}");

    // The kernel no longer names the caller, and still only root keeps a set-id bit.
    assert_eq!(shell(&root, "stat -c '%u:%g %a' old new"), "0:0 4755\n5:7 700\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_loop_device_gets_a_node_in_a_containers_dev() {
    let Some(fixture) = Fixture::for_block(ClusterSpec::minimal(), 16, &[]).await else { return };
    let host = Shell::at(&fixture.cluster.endpoints().join(","));
    host.write("dev/.empty", "");
    fs::create_dir(host.path("mnt")).unwrap();
    let mount = mount_command(&host, "data mnt --fs-type ext4 --json");
    let script = r#"mount -t tmpfs dev dev; cp -a /dev/fuse /dev/loop-control /dev/null /dev/urandom dev; mount --bind dev /dev; exec "$@""#;
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-ec", script, "sh"]).arg(mount.get_program()).args(mount.get_args());
    command.envs(mount.get_envs().filter_map(|(name, value)| Some((name, value?))));
    let mut process = Process::start(command.current_dir(host.path("")));
    process.json_line();
    fs::write(format!("/proc/{}/cwd/mnt/file", process.child.id()), "stored").unwrap();
    assert!(process.stop(Signal::TERM).success());
    assert_eq!(text(fixture.attach("data --fs-type ext4").join("file")), "stored");
}

#[tokio::test(flavor = "multi_thread")]
async fn ext4_gets_none_of_the_newer_features_that_mkfs_would_choose() {
    let Some(fixture) = Fixture::for_block(ClusterSpec::minimal(), 16, &[]).await else { return };
    let host = Shell::at(&fixture.cluster.endpoints().join(","));
    host.write(
        "mke2fs.conf",
        "[fs_types]\next4 = {\nfeatures = extent,metadata_csum,metadata_csum_seed,orphan_file\n}\n",
    );
    let settings = host.path("mke2fs.conf");
    let root = MountProcess::start(host, "data --fs-type ext4", |command| _ = command.env("MKE2FS_CONFIG", settings));
    let features = shell(&root, &format!("dumpe2fs -h {} | grep 'Filesystem features'", root.device.display()));
    assert!(
        features.contains("has_journal") && !features.contains("orphan") && !features.contains("seed"),
        "{features}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_disk_is_given_to_a_group_without_following_symlinks_or_writing_in_vain() {
    let Some(fixture) = Fixture::for_block(ClusterSpec::minimal(), 16, &[]).await else { return };
    let [dir, outside] = [(); 2].map(|()| TempDir::new().unwrap());
    let mut options = BlockOptions::default();
    options.fs_type = Some(FsType::Ext4);
    options.mount_options = vec!["relatime".into()];
    let mount = Worker::default().attach(fixture.volume.clone(), dir.path(), options).await.unwrap();
    let root = dir.path();
    let owners = || shell(root, "stat -c '%n %g %a' . a a/b a/b/file a/fifo link tool");
    shell(root, "umask 77; mkdir -p a/b; touch a/b/file tool; mkfifo a/fifo; chmod 4511 tool");
    fs::set_permissions(outside.path(), fs::Permissions::from_mode(0o700)).unwrap();
    symlink(outside.path(), root.join("link")).unwrap();

    mount.give_to_group(2000, true).await.unwrap();
    let given =
        ". 2000 2775\na 2000 2770\na/b 2000 2770\na/b/file 2000 660\na/fifo 2000 660\nlink 2000 777\ntool 2000 4771\n";
    assert_eq!(owners(), given);
    let outside = fs::metadata(outside.path()).unwrap();
    assert_eq!((outside.gid(), outside.mode() & 0o7777), (0, 0o700));

    mount.flush().await.unwrap();
    let version = fixture.version().await;
    mount.give_to_group(2000, false).await.unwrap();
    mount.flush().await.unwrap();
    assert_eq!(fixture.version().await, version);

    shell(root, "chgrp 3000 a/b/file");
    mount.give_to_group(2000, true).await.unwrap();
    assert!(owners().contains("file 3000"));
    mount.give_to_group(2000, false).await.unwrap();
    assert_eq!(owners(), given);
    mount.unmount().await.unwrap();
}
