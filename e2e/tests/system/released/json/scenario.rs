//! Runs every command that prints JSON, on data that makes optional fields, nulls and the items of lists appear.
//!
//! Each step must give the same fields and types on every run. So a status is recorded only once it has settled.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::Path;

use blobweave_client::{Client, Config, NewVolume};
use rustix::process::Signal;
use serde_json::Value;

use super::Recorder;
use crate::cli::program::{NO_CLUSTER, Process, Shell};
use crate::harness::{free_addresses, poll_until, random_bytes};
use crate::mount::process::MountProcess;

/// JSON shows a name that is not UTF-8 as an array of bytes.
const BINARY_NAME: &[u8] = b"not-utf8-\xff";

pub fn run(program: &Path, recorder: &mut Recorder) {
    let shell = Shell::with_program(program, NO_CLUSTER);
    let is_first_release = !shell.ok("manager --help").contains("recover");
    let mut scenario = Scenario { shell, recorder, is_first_release };
    scenario.write_local_trees();
    scenario.commands_without_a_cluster();
    scenario.version_managers();

    let archive = scenario.shell.path("archive");
    fs::create_dir(&archive).unwrap();
    let archive_flag = format!("--archive file://{}", archive.display());
    scenario.shell.start_dev_with(&archive_flag);
    scenario.files_and_history();
    scenario.volumes(&archive_flag);
    scenario.grants_and_maintenance();
    let mount = MountProcess::start(Shell::with_program(program, &scenario.shell.endpoint), "data", |_| {});
    scenario.recorder.add("mount", &mount.output);
    drop(mount);
    scenario.failures(&archive_flag);
    scenario.shell.stop_dev(Signal::TERM);
    scenario.record_recovery("cluster");
}

/// Only root can do this.
pub fn attach_block_volume(program: &Path, recorder: &mut Recorder) {
    let mut shell = Shell::with_program(program, NO_CLUSTER);
    shell.start_dev();
    shell.ok("volume create disk --size 16Mi");
    let mut mount = MountProcess::start(shell, "disk --block", |_| {});
    recorder.add("mount:block", &mount.output);
    assert!(mount.stop());
}

struct Scenario<'a> {
    shell: Shell,
    recorder: &'a mut Recorder,
    /// The program lacks the commands and fields that came later.
    is_first_release: bool,
}

impl Scenario<'_> {
    /// Runs a command that must succeed, and records its output. [`Recorder::add`] describes `command`.
    fn record(&mut self, command: &str, arguments: &str) {
        let words = command.split(':').next().unwrap();
        self.recorder.add(command, &self.shell.json(&format!("{words} {arguments}")));
    }

    /// Starts a command that goes on running, and records its first line.
    fn record_started(&mut self, command: &str, arguments: &str) -> Process {
        let words = command.split(':').next().unwrap();
        let mut process = self.shell.spawn(&format!("{words} {arguments} --json"));
        self.recorder.add(command, &process.json_line());
        process
    }

    /// Records the first status for which `has_settled` holds, and returns it.
    fn record_status(&mut self, description: &str, has_settled: impl Fn(&Value) -> bool) -> Value {
        let status = poll_until(description, || Some(self.shell.json_of_any_outcome("status")).filter(&has_settled));
        self.recorder.add("status", &status);
        status
    }

    /// `tree` has every kind of name and link. `other` differs from it in each way that `diff` can show.
    fn write_local_trees(&self) {
        let binary_name = OsStr::from_bytes(BINARY_NAME);
        for (seed, tree) in [(1, "tree"), (2, "other")] {
            let tree = self.shell.path(tree);
            self.shell.write(tree.join("file"), random_bytes(seed, 100_000));
            self.shell.write(tree.join(binary_name), random_bytes(seed + 10, 100_000));
            symlink("file", tree.join(format!("link-{seed}"))).unwrap();
            symlink(binary_name, tree.join(format!("binary-link-{seed}"))).unwrap();
        }
    }

    fn commands_without_a_cluster(&mut self) {
        self.record("completions", "bash");
        self.record("credentials authority", "authority");
        self.record("credentials issue", "admin --authority authority --admin");
        self.record("demo", "tree");
        self.record_started("dev", "--data-dir unused --listen 127.0.0.1:0");
        self.recorder.add("status:unreachable", &self.shell.json_of_any_outcome("status --timeout 0"));
    }

    /// A cluster of version managers alone, which has no archive, and in the end a member that is down.
    fn version_managers(&mut self) {
        let addresses = free_addresses(3);
        self.shell.endpoint = addresses[0].clone();
        let mut managers = Vec::new();
        for (index, address) in addresses.iter().enumerate() {
            let peers = addresses[..=index].join(",");
            let flags = format!("--data-dir manager-{index} --listen {address} --managers {peers}");
            managers.push(self.record_started("serve", &format!("version-manager {flags}")));
            if index == 0 {
                self.record("init", "");
            } else {
                self.record("manager add", address);
            }
        }
        self.record("manager ls", "");

        drop(managers.pop());
        self.record_status("a version manager is down", |status| {
            status["managers"].as_array().is_some_and(|managers| managers.iter().any(|manager| manager["up"] == false))
        });
        self.record("manager rm", &addresses[2]);

        drop(managers);
        self.record_recovery("manager-0");
    }

    fn record_recovery(&mut self, data_dir: &str) {
        if !self.is_first_release {
            self.record("manager recover", &format!("--data-dir {data_dir} --yes"));
        }
    }

    fn files_and_history(&mut self) {
        self.record("volume create", "data");
        self.record("put", "tree data/tree");
        self.record("tag:create", "data first");
        self.record("put", "other data/other");
        self.record("append", "tree/file data/log");
        self.record("get", "data/tree copy");
        self.record("ls", "data -R");
        self.record("diff", "data/tree data/other");
        self.record("locate", "data/tree");
        if !self.is_first_release {
            self.record("warm", "data/tree --read-cache cache");
        }

        let mut binary_place = b"data/tree/".to_vec();
        binary_place.extend(BINARY_NAME);
        self.shell.ok_with("append tree/file", &[OsStr::from_bytes(&binary_place)]);
        self.record("rm", "data/other");
        self.record("rollback", "data@first");
        self.record("tag", "data");
        self.record("log", "data");

        let versions = self.shell.json("log data").as_array().unwrap().len();
        let mut follower = self.record_started("log:follow", "data --follow");
        for _ in 1..versions {
            self.recorder.add("log:follow", &follower.json_line());
        }

        self.shell.ok("tag data second");
        self.record("tag:delete", "data second --delete");
    }

    fn volumes(&mut self, archive_flag: &str) {
        self.record("volume create", "limited --size 1Gi");
        self.record("clone", "data@first from-tag --size 1Gi");
        self.record("clone", "data from-head");
        self.record("volume sync", "data");

        // A volume in an ephemeral pool has no safe version.
        let _provider = self.start_provider("scratch", &format!("--ephemeral {archive_flag}"));
        self.record("volume create", "ephemeral -o pool=scratch");
        self.record("clone", "ephemeral ephemeral-clone");
        self.create_volume_for_a_claim("claimed");

        self.record("volume ls", "");
        for volume in ["data", "limited", "from-tag", "from-head", "ephemeral", "claimed"] {
            self.record("volume show", volume);
            self.record("volume resize", &format!("{volume} 2Gi"));
            if !self.is_first_release {
                self.record("volume convert", &format!("{volume} formatted"));
                self.record("volume convert", &format!("{volume} shared"));
                self.record("volume show", volume);
            }
        }
        self.record("volume resize", "limited 0");
        for volume in ["ephemeral", "ephemeral-clone"] {
            self.record("volume rm", volume);
        }
    }

    /// Only the CSI driver names a claim, through the SDK.
    fn create_volume_for_a_claim(&self, name: &str) {
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let client = Client::connect(Config::new([self.shell.endpoint.clone()])).await.unwrap();
            client.create_volume(NewVolume::new(name).claim("team/claim")).await.unwrap();
            client.close().await;
        });
    }

    /// Adds a provider to the dev cluster, in a pool and on a host that are both named `pool`.
    fn start_provider(&mut self, pool: &str, flags: &str) -> Process {
        let place = format!("--data-dir {pool} --pool {pool} --host {pool}");
        let addresses = format!("--listen 127.0.0.1:0 --managers {}", self.shell.endpoint);
        let provider = self.record_started("serve", &format!("provider {place} {addresses} {flags}"));
        poll_until("the provider has joined", || provider_in(&self.shell.json_of_any_outcome("status"), pool).cloned());
        provider
    }

    fn grants_and_maintenance(&mut self) {
        self.record("grant add", "reader data --read-only");
        self.record("grant ls", "");
        self.record("grant rm", "reader");
        self.record("bench", "write stat --clients 1 --size 64Ki --count 2");
        self.record("gc", "");
        self.record("archive", "");
        self.record_status("there is a recovery point", |status| {
            status["archive"]["recoveryPoint"].is_string() && status["archive"]["problem"].is_null()
        });
    }

    /// Loses a provider with the only copy of some files, and then the archive.
    fn failures(&mut self, archive_flag: &str) {
        let provider = self.start_provider("doomed", archive_flag);
        self.shell.ok("volume create doomed -o pool=doomed");
        // The archive must not save the files.
        fs::rename(self.shell.path("archive"), self.shell.path("archive.gone")).unwrap();
        self.shell.write("archive", "not a directory");
        self.shell.ok("put other doomed/other");
        // A clone into another pool has a warning.
        self.shell.ok("clone doomed stray -o pool=default");
        self.record("volume show", "stray");
        self.shell.ok("volume rm stray");
        drop(provider);
        // `fsck` lists a store as silent once the leader has marked it down.
        poll_until("the provider is down", || {
            provider_in(&self.shell.json_of_any_outcome("status"), "doomed").filter(|it| it["up"] == false).cloned()
        });

        self.recorder.add("fsck", &self.shell.json_of_any_outcome("fsck --quick"));
        self.shell.fails("archive", "no whole recovery point");
        let is_first_release = self.is_first_release;
        let status = self.record_status("the provider is down, and archiving fails", |status| {
            provider_in(status, "doomed").is_some_and(|provider| provider["up"] == false)
                && status["archive"]["problem"].is_string()
                && (is_first_release || status["volumeProblems"][0].is_object())
        });
        let id = provider_in(&status, "doomed").unwrap()["id"].as_str().unwrap();
        if !is_first_release {
            self.record("accept-rollback", id);
        }
        // The last store of a pool can be drained only if no volume names the pool.
        self.shell.ok("volume rm doomed");
        self.record("drain", &format!("{id} --no-wait"));
        self.record_status("an event says that the provider is no longer waited for", |status| {
            status["events"][0].is_object()
        });
    }
}

fn provider_in<'a>(status: &'a Value, pool: &str) -> Option<&'a Value> {
    status["providers"].as_array()?.iter().find(|provider| provider["pool"] == pool)
}
