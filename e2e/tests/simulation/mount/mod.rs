//! Simulated clients that work through the real file system, with no kernel.
//!
//! A host's [`Kernel`] outlives its mount's worker, as the real one does. It has the calls that a program is yet to
//! make, and the next worker gets the one that the last did not answer.

mod files;
mod ledger;
mod program;

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use blobweave_client::{Client, Error, ErrorKind, NewVolume, Result};
use blobweave_fs::{DirectFile, DirectJournal, DirectMount};
use rand::seq::IndexedRandom;
use rand::{random_ratio, rng};

use self::program::Call;
use crate::scenario::{self, Kind};
use crate::world::{self, Host};
use crate::{clients, cluster, faults};

/// The last of [`clients::HOSTS`], so they suffer their faults.
pub const HOSTS: RangeInclusive<Host> = 14..=15;
pub const VOLUME: &str = "mounted";
/// How long the leader may go on refusing for a disk that is no longer full.
const ROOM_NOTICED_WITHIN_MS: u64 = 5000;

/// What a host has of its mount, apart from the worker.
#[derive(Default)]
struct Kernel {
    /// What the keeper holds. A mount without a keeper dies with its worker.
    journal: Option<Arc<DirectJournal>>,
    /// The rest of the program's round. The first call is in progress.
    calls: VecDeque<Call>,
    /// Whether the model has the first call's change. A worker that gets the call again must not repeat the change.
    is_recorded: bool,
    /// The file that the program has open, and its name.
    open: Option<(DirectFile, String)>,
    /// A call of this round has failed, so the content of the round's files is not known.
    has_failed: bool,
    /// The files whose last change was acknowledged, so that their content is known.
    known_files: Vec<String>,
}

thread_local! {
    static KERNELS: RefCell<BTreeMap<Host, Kernel>> = RefCell::default();
}

fn kernel<T>(change: impl FnOnce(&mut Kernel) -> T) -> T {
    KERNELS.with_borrow_mut(|kernels| change(kernels.entry(world::current().host).or_default()))
}

pub async fn create_volume(client: &Client) {
    let mut new =
        NewVolume::new(VOLUME).option("pageSize", "4Ki").option("keepFor", "0").option("commitInterval", "1s");
    new = match rand::random_range(0..3) {
        0 => new.option("pipeline", "true"),
        1 => new.option("pipeline", "false"),
        _ => new.option("pipeline", "false").option("writeMode", "staged"),
    };
    if scenario::get().kind == Kind::TroubledTenant {
        new = cluster::in_own_pool(new);
    }
    client.create_volume(new).await.unwrap().put(ledger::NAME, "").await.unwrap();
}

/// Resumes the host's mount if a keeper holds it and the host is still up, and otherwise makes a new one.
async fn start(client: &Client) -> DirectMount {
    if kernel(|kernel| kernel.journal.is_some()) && random_ratio(3, 4) {
        world::count("mounts resumed from their journal");
    } else {
        let journal = random_ratio(3, 4).then(|| Arc::new(DirectJournal::create(&crate::scratch()).unwrap()));
        kernel(|kernel| *kernel = Kernel { journal, ..Kernel::default() });
    }
    let volume = client.volume(VOLUME).await.unwrap();
    let budget_bytes = *[32 << 10, 64 << 20].choose(&mut rng()).unwrap();
    DirectMount::start(volume, budget_bytes, kernel(|kernel| kernel.journal.clone())).await.unwrap()
}

pub async fn work() {
    // A real mount waits for its cluster for ever, too.
    let client = Client::connect(cluster::client_config(Duration::MAX)).await.unwrap();
    let mount = start(&client).await;
    let has_pipeline = mount.options().pipeline;

    finish_round(&mount).await;
    while !clients::is_stopping() {
        kernel(|kernel| kernel.calls = program::round(has_pipeline, &mut kernel.known_files).into());
        finish_round(&mount).await;
        scenario::think().await;
    }

    let last = write_last_file(&mount).await;
    mount.unmount().await.expect("the mount unmounts");
    files::acknowledge(&last);
    client.close().await;
}

/// Writes one more file after the faults, and returns its name. A refusal for space is retried for a few seconds.
async fn write_last_file(mount: &DirectMount) -> String {
    let deadline = world::now() + ROOM_NOTICED_WITHIN_MS;
    loop {
        let name = files::new_name();
        let is_last_attempt = world::now() > deadline;
        kernel(|kernel| kernel.calls = program::small_file(&name).into());
        if finish_round(mount).await {
            return name;
        }
        assert!(!is_last_attempt, "the mount takes no writes once the faults have ended");
        world::wait(500).await;
    }
}

/// Makes the calls that are left. Returns whether all of the round's calls succeeded.
async fn finish_round(mount: &DirectMount) -> bool {
    while let Some(call) = kernel(|kernel| kernel.calls.front().cloned()) {
        let skips = kernel(|kernel| kernel.has_failed) && !matches!(call, Call::Release);
        let outcome = if skips { Ok(()) } else { make(mount, &call).await };
        tracing::debug!("{call}: {:?}", outcome.as_ref().map_err(|error| format!("{error:#}")));
        mount.call_returned();
        if let Err(error) = &outcome {
            check_excuse(&call, error);
        }
        kernel(|kernel| {
            kernel.calls.pop_front();
            kernel.is_recorded = false;
            kernel.has_failed |= outcome.is_err();
        });

        // The mount dies before a later commit can hide that the files are not durable, or not in the journal.
        if matches!(call, Call::Durable(_) | Call::Write { .. }) && !clients::is_stopping() && random_ratio(1, 40) {
            world::count("mounts killed after an acknowledgement");
            clients::die().await;
        }
    }
    kernel(|kernel| !std::mem::take(&mut kernel.has_failed))
}

/// Invariant 12: only a lost lock refuses a write, or a full disk.
fn check_excuse(call: &Call, error: &Error) {
    let reads = matches!(call, Call::Read | Call::WriteEntry(_));
    if reads && error.kind() == ErrorKind::Corrupt && faults::may_fail_reads() {
        return world::count("reads that failed with every disk");
    }
    if error.kind() == ErrorKind::NoSpace && faults::may_be_out_of_space() {
        return world::count("calls on a mount refused for space");
    }
    let is_on_ledger = kernel(|kernel| kernel.open.as_ref().is_some_and(|(_, name)| name == ledger::NAME));
    assert!(is_on_ledger && ledger::may_have_lost_the_lock(), "a call on a mount failed: {error:#}");
    world::count("calls on a mount refused for a lost lock");
}

async fn make(mount: &DirectMount, call: &Call) -> Result<()> {
    match call {
        Call::Open(name) => {
            let file = mount.open(name).await?;
            kernel(|kernel| kernel.open = Some((file, name.clone())));
        }
        Call::Release => {
            // The kernel ignores the outcome.
            if let Some((file, _)) = kernel(|kernel| kernel.open.clone()) {
                mount.release(file).await.ok();
            }
            kernel(|kernel| kernel.open = None);
        }
        Call::Remove(name) => {
            files::record_removal(name);
            if mount.remove(name).await? {
                world::count("removals pipelined");
            }
        }
        Call::FsyncDirectory => mount.fsync_directory().await?,
        Call::Durable(name) => files::acknowledge(name),
        Call::Reusable(name) => kernel(|kernel| kernel.known_files.push(name.clone())),
        Call::Wait(duration) => world::wait(*duration).await,
        Call::LoseNetwork => {
            world::count("mounts cut off after a write");
            faults::cut_off(world::current().host);
        }
        _ => make_on_open_file(mount, call).await?,
    }
    Ok(())
}

async fn make_on_open_file(mount: &DirectMount, call: &Call) -> Result<()> {
    let (file, name) = kernel(|kernel| kernel.open.clone()).expect("the program has a file open");
    if !kernel(|kernel| std::mem::replace(&mut kernel.is_recorded, true)) {
        files::record(&name, call);
    }
    match call {
        Call::Write { offset, data } => mount.write(&file, offset.map(|offset| offset as u64), data.clone()).await,
        Call::Truncate(size) => mount.truncate(&file, *size as u64).await,
        Call::Fsync => mount.fsync(&file).await,
        Call::Rewrite => {
            // A rewrite that fails changes nothing, and no program hears of it.
            if mount.rewrite(&file, 1 << 20).await.unwrap_or(false) {
                world::count("files rewritten");
            }
            Ok(())
        }
        Call::Close => mount.close(&file).await,
        Call::Read => {
            // A commit by the timer may have been refused. The file then reads as committed, and fsync must say so.
            if mount.read(&file, 0, u32::MAX).await? != files::content(&name) {
                let reported = mount.fsync(&file).await;
                assert!(reported.is_err(), "the mount reads other bytes than it wrote to {name}");
                return reported;
            }
            world::count("reads through a mount checked");
            Ok(())
        }
        Call::Lock => ledger::lock(mount, &file).await,
        Call::WriteEntry(entry) => ledger::write(mount, &file, *entry).await,
        Call::Unlock(entry) => ledger::unlock(mount, &file, *entry).await,
        _ => unreachable!("{call} needs no open file"),
    }
}

/// Reads every file through the SDK, and fails if one has lost what was acknowledged.
pub async fn audit(client: &Client) {
    let head = client.volume(VOLUME).await.unwrap().head();
    files::audit(&head).await;
    ledger::audit(&head).await;
}
