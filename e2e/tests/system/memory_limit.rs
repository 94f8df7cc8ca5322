//! Servers in cgroups whose memory limit is far below what their clients could make them use.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use blobweave_client::{Client, Config, Credentials, NewVolume};
use blobweave_e2e::leave_out;
use futures::future::join_all;

use crate::cli::program::{Process, Shell};
use crate::harness::{free_addresses, random_bytes};

const LIMIT_BYTES: usize = 256 << 20;
const CLIENTS: u64 = 150;
const FILE_BYTES: usize = 12 << 20;

/// A server that is alone in a cgroup with a memory limit.
struct Limited {
    process: Process,
    cgroup: PathBuf,
}

impl Limited {
    fn start(shell: &Shell, role: &str, listen: &str) -> Self {
        let membership = fs::read_to_string("/proc/self/cgroup").unwrap();
        let (parent, limit_file) = match membership.lines().find_map(|line| line.split_once(":memory:")) {
            Some((_, own)) => (format!("/sys/fs/cgroup/memory{own}"), "memory.limit_in_bytes"),
            None => {
                fs::write("/sys/fs/cgroup/cgroup.subtree_control", "+memory").unwrap();
                ("/sys/fs/cgroup".to_owned(), "memory.max")
            }
        };
        let cgroup = Path::new(&parent).join(format!("blobweave-test-{:x}", rand::random::<u64>()));
        fs::create_dir(&cgroup).unwrap();
        fs::write(cgroup.join(limit_file), LIMIT_BYTES.to_string()).unwrap();

        let mut command = Command::new("sh");
        command.args(["-ec", r#"echo $$ >"$0/cgroup.procs"; exec "$@""#]).arg(&cgroup);
        command.arg(blobweave_e2e::built("blobweave")).args(["serve", role, "--listen", listen]);
        command.args(["--managers", &shell.endpoint, "--data-dir"]).arg(shell.path(role));
        command.arg("--credentials").arg(shell.path("member"));
        let mut process = Process::start(command.env_clear().env("BLOBWEAVE_LOG", "error,openraft=off"));
        process.line();
        Self { process, cgroup }
    }

    /// `None` if the server has died.
    fn peak_mebibytes(&self) -> Option<usize> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.child.id())).ok()?;
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
        Some(peak.split_whitespace().next()?.parse::<usize>().ok()? >> 10)
    }
}

impl Drop for Limited {
    fn drop(&mut self) {
        let _ = self.process.child.kill();
        let _ = self.process.child.wait();
        let _ = fs::remove_dir(&self.cgroup);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "slow"]
async fn under_a_limit_of_256_mib_no_server_is_killed_by_150_clients() {
    if !rustix::process::geteuid().is_root() {
        return leave_out("a cgroup needs root");
    }
    let addresses = free_addresses(3);
    let shell = Shell::at(&addresses[0]);
    shell.ok("credentials authority ca");
    shell.ok("credentials issue member --authority ca --member");
    shell.ok("credentials issue admin --authority ca --admin");
    let as_admin = |line: &str| shell.ok(&format!("{line} --credentials admin"));
    let roles = ["version-manager", "metadata-shard", "provider"];
    let servers: Vec<_> = roles.iter().zip(&addresses).map(|(role, at)| Limited::start(&shell, role, at)).collect();
    as_admin("init");
    as_admin("status --wait-healthy 2m");

    let credentials = Credentials::from_dir(shell.path("admin")).unwrap();
    let config = Config::new([&addresses[0]]).credentials(credentials).timeout(Duration::from_secs(120));
    let connect = || Client::connect(config.clone().connect_timeout(Duration::from_secs(120)));
    let clients: Vec<_> = join_all((0..CLIENTS).map(|_| connect())).await.into_iter().map(Result::unwrap).collect();
    for durability in ["disk", "memory"] {
        let new = NewVolume::new(durability).option("replicas", "1").option("durability", durability);
        clients[0].create_volume(new).await.unwrap();
        let first_seed = if durability == "disk" { 0 } else { CLIENTS };
        for is_reading in [false, true] {
            let work = clients.iter().cloned().zip(first_seed..).map(|(client, seed)| {
                tokio::spawn(async move {
                    let volume = client.volume(durability).await?;
                    let name = seed.to_string();
                    if !is_reading {
                        return volume.put(&*name, random_bytes(seed, FILE_BYTES)).await.map(|_| true);
                    }
                    let found = volume.head().open(&*name).await?.read(0, FILE_BYTES as u64).await?;
                    Ok(found == random_bytes(seed, FILE_BYTES))
                })
            });
            let began = std::time::Instant::now();
            let outcomes = join_all(work).await;
            let peaks: Vec<_> = servers.iter().map(Limited::peak_mebibytes).collect();
            println!("{durability}, reading {is_reading}: {:?}, peak MiB of {roles:?}: {peaks:?}", began.elapsed());
            assert!(peaks.iter().all(Option::is_some), "a server was killed");
            assert!(outcomes.into_iter().all(|outcome| outcome.unwrap().unwrap()));
        }
    }
    as_admin("gc");
    as_admin("status --wait-healthy 2m");
}
