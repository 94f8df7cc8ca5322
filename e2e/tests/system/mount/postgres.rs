//! PostgreSQL on a block volume.

use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Stdio;

use blobweave_client::Revision;
use rustix::process::Signal;

use super::process::MountProcess;
use super::*;
use crate::cli::program::Process;
use crate::harness::eventually;

/// The user and group that the server runs as, since PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

/// A server that listens on a socket in the volume, and nowhere else.
struct Database<'a> {
    programs: &'a Path,
    root: &'a MountProcess,
}

impl Database<'_> {
    fn command(&self, line: &str) -> Command {
        let mut words = line.split(' ');
        let home = self.root.join("home");
        let mut command = Command::new(self.programs.join(words.next().unwrap()));
        command.args(words).uid(NOBODY).gid(NOBODY).current_dir(&home).env_clear();
        command.env("PGDATA", home.join("data")).env("PGHOST", home).env("PGDATABASE", "postgres");
        command
    }

    fn run(&self, line: &str, more: &[&str]) -> String {
        let output = self.command(line).args(more).output().unwrap();
        assert!(output.status.success(), "{line}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    async fn start(&self) -> Process {
        let mut command =
            self.command("postgres -c listen_addresses= -c log_min_messages=panic -c shared_buffers=4MB -k");
        let server = Process::start(command.arg(self.root.join("home")));
        eventually("PostgreSQL is up", async || self.command("pg_isready -q").status().unwrap().success()).await;
        server
    }

    fn number(&self, query: &str) -> i64 {
        self.run("psql -XAtc", &[query]).trim().parse().unwrap()
    }

    fn transactions(&self) -> i64 {
        self.number("select count(*) from pgbench_history")
    }
}

/// The directory of the newest PostgreSQL's programs, or `None` if there is none.
fn programs() -> Option<PathBuf> {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let found = versions.map(|version| version.path().join("bin")).filter(|bin| bin.join("pgbench").exists()).max();
    if found.is_none() {
        leave_out("PostgreSQL is not installed");
    }
    found
}

#[tokio::test(flavor = "multi_thread")]
async fn a_snapshot_under_pgbench_recovers() {
    let Some(programs) = &programs() else { return };
    let Some(fixture) = Fixture::for_block(ClusterSpec::minimal(), 512, &[]).await else { return };
    let root = fixture.attach("data --fs-type ext4");
    fs::set_permissions(root.shell.path(""), fs::Permissions::from_mode(0o755)).unwrap();
    fs::create_dir(root.join("home")).unwrap();
    chown(root.join("home"), Some(NOBODY), Some(NOBODY)).unwrap();
    let first = Database { programs, root: &root };
    first.run("initdb --data-checksums --no-sync --wal-segsize=1", &[]);
    let server = first.start().await;
    first.run("pgbench -i -q", &[]);

    let mut load = Process::start(first.command("pgbench -n -c 4 -T 300").stderr(Stdio::null()));
    let enough = if is_soak_run() { 20_000 } else { 100 };
    eventually("pgbench is under way", async || first.transactions() >= enough).await;
    let before = first.transactions();
    fixture.volume.tag(Revision::Head, "busy").await.unwrap();
    assert!(load.child.try_wait().unwrap().is_none());
    drop(load);
    server.stop(Signal::QUIT);

    fixture.volume.clone_to("busy".parse::<Revision>().unwrap(), NewVolume::new("clone")).await.unwrap();
    let clone = fixture.attach("clone --fs-type ext4");
    fs::set_permissions(clone.shell.path(""), fs::Permissions::from_mode(0o755)).unwrap();
    let second = Database { programs, root: &clone };
    assert!(second.run("pg_controldata", &[]).contains("in production"));
    // The lock files name a process id, which may belong to another process by now.
    shell(&clone, "rm home/data/postmaster.pid home/.s.PGSQL.*");
    let server = second.start().await;
    assert!(second.transactions() >= before);
    let sums = [
        "delta) from pgbench_history",
        "abalance) from pgbench_accounts",
        "tbalance) from pgbench_tellers",
        "bbalance) from pgbench_branches",
    ];
    let sums = sums.map(|sum| second.number(&format!("select sum({sum}")));
    assert_eq!(sums, [sums[0]; 4]);
    second.run("pg_amcheck --install-missing --heapallindexed --parent-check", &[]);
    server.stop(Signal::QUIT);
}
