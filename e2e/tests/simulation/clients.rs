//! Users of the SDK, who write, append, tag, clone, read and collect garbage.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use blobweave_client::{Blob, Client, ErrorKind, NewVolume, Result, Revision, Version, Volume};
use rand::seq::IndexedRandom;
use rand::{random_range, random_ratio, rng};

use crate::cluster::{self, LEASE_MS};
use crate::history::{self, Answer, Ask, HISTORY, KEEP_LAST, Read};
use crate::model::{PATHS, Plan};
use crate::world::{self, Host, Pid};

pub const HOSTS: RangeInclusive<Host> = 11..=13;
pub const FIRST_VOLUME: &str = "first";
const MOST_TAGS: usize = 3;
const MOST_CLONES: usize = 2;
/// Time for a lease to lapse, and for garbage collection to take what it held.
const PAST_THE_LEASE: Range<u64> = LEASE_MS + 1000..LEASE_MS + 6000;

thread_local! {
    static CLIENTS: RefCell<BTreeMap<Host, Pid>> = RefCell::default();
    static STOPPING: Cell<bool> = const { Cell::new(false) };
}

/// Founds the cluster, and makes its first volume.
pub async fn set_up() {
    let config = cluster::client_config(Duration::from_secs(30));
    blobweave_client::internal::found(&config).await.unwrap();
    let client = Client::connect(config).await.unwrap();
    while !cluster::is_whole(&client.status().await.unwrap()) {
        world::wait(200).await;
    }
    let new = NewVolume::new(FIRST_VOLUME).option("pageSize", "4Ki").option("keepFor", "0");
    let volume = client.create_volume(new.option("keepLast", KEEP_LAST.to_string())).await.unwrap();
    commit(&volume, Plan::first(), false).await.unwrap();
    client.close().await;
}

pub fn start(host: Host) {
    CLIENTS.with_borrow_mut(|clients| clients.insert(host, world::spawn(host, "client", work())));
}

fn any() -> Pid {
    CLIENTS.with_borrow(|clients| clients[&random_range(HOSTS)])
}

pub fn pause_one() {
    pause(any());
}

fn pause(pid: Pid) {
    let duration = random_range(PAST_THE_LEASE);
    tracing::debug!("{pid} pauses for {duration} ms");
    world::pause(pid, duration);
}

pub fn replace_one() {
    let pid = any();
    tracing::debug!("{pid} dies");
    world::kill(pid);
    start(pid.host);
}

/// Lets each client finish what it is doing.
pub fn stop(limit: u64) {
    STOPPING.set(true);
    let alive = || CLIENTS.with_borrow(|clients| clients.values().copied().find(|pid| world::is_alive(*pid)));
    assert!(world::run_until(limit, || alive().is_none()), "{} hangs", alive().unwrap());
}

async fn work() {
    let timeout = Duration::from_secs(*[1, 4, 30].choose(&mut rng()).unwrap());
    let client = Client::connect(cluster::client_config(timeout)).await.unwrap();
    let mut volumes = BTreeMap::new();
    while !STOPPING.get() {
        if let Err(error) = step(&client, &mut volumes).await {
            assert_eq!(error.kind(), ErrorKind::Unavailable, "{error:#}");
            tracing::debug!("{error:#}");
        }
        world::wait(random_range(1..500)).await;
    }
    client.close().await;
}

async fn step(client: &Client, volumes: &mut BTreeMap<String, Volume>) -> Result<()> {
    let clones =
        history::find(|call| if let Ask::Clone(name) = &call.ask { Some((name.clone(), call.answer)) } else { None });
    let name = match clones.choose(&mut rng()) {
        Some((name, Answer::Done)) if random_ratio(1, 2) => name.clone(),
        _ => FIRST_VOLUME.to_owned(),
    };
    if !volumes.contains_key(&name) {
        volumes.insert(name.clone(), client.volume(&name).await?);
    }
    let (volume, fresh) = (&volumes[&name], format!("n{}", world::serial()));
    let tags = history::find(|call| matches!(call.ask, Ask::Tag(_)).then_some(()));
    match random_range(0..40) {
        0 if tags.len() < MOST_TAGS => {
            let number = history::begin(&name, Ask::Tag(fresh.clone()));
            history::end(number, volume.tag(Revision::Head, &fresh).await.map(|tag| Some(tag.version)));
        }
        1 if clones.len() < MOST_CLONES => {
            let number = history::begin(&name, Ask::Clone(fresh.clone()));
            history::end(number, volume.clone_to(Revision::Head, NewVolume::new(fresh)).await.map(|_| None));
        }
        2..=4 => {
            // A cycle may fail, or wait for a store that is away. What matters is what it takes.
            if let Ok(Ok(collected)) = tokio::time::timeout(Duration::from_secs(2), client.collect_garbage()).await {
                tracing::debug!("{collected:?}");
            }
        }
        5..=15 => read_newest(volume).await,
        16..=19 => read_older(volume).await,
        _ => commit(volume, Plan::random(), random_ratio(1, 60)).await?,
    }
    Ok(())
}

/// Pauses the client at the worst moment for it.
async fn stall() {
    world::count("clients paused between two steps");
    pause(world::current());
    world::wait(1).await;
}

async fn commit(volume: &Volume, plan: Plan, stalls: bool) -> Result<()> {
    let content = volume.upload(0, plan.data.clone()).await?;
    if stalls {
        stall().await;
    }
    let number = history::begin(volume.name(), Ask::Commit(plan.clone()));
    history::end(number, volume.commit(plan.commit(number, &content)).await.map(|done| Some(done.version)));
    Ok(())
}

async fn read_newest(volume: &Volume) {
    let (number, index) = (history::begin(volume.name(), Ask::Open), random_range(0..PATHS.len()));
    let opened = volume.head().open(PATHS[index]).await;
    history::end(number, opened.clone().map(|blob| Some(blob.version())));
    if let Ok(blob) = opened {
        if random_ratio(1, 80) {
            stall().await;
        }
        read(volume, (blob.version(), false), index, Ok(blob), any_range()).await;
    }
}

/// A tagged version, or a recent one, which may be expiring.
async fn read_older(volume: &Volume) {
    let tagged = random_ratio(1, 2);
    let versions = history::find(|call| {
        call.version.filter(|_| call.volume == volume.name() && tagged == matches!(call.ask, Ask::Tag(_)))
    });
    let Some(&version) = versions[versions.len().saturating_sub(4)..].choose(&mut rng()) else { return };
    open_and_read(volume, (version, tagged), random_range(0..PATHS.len()), any_range()).await;
}

fn any_range() -> Range<u64> {
    let start = if random_ratio(1, 2) { 0 } else { random_range(0..16_000) };
    start..start + random_range(1..10_000)
}

/// It returns whether the cluster answered.
pub async fn open_and_read(volume: &Volume, cut: (Version, bool), index: usize, range: Range<u64>) -> bool {
    let opened = async { volume.at(cut.0).await?.open(PATHS[index]).await };
    read(volume, cut, index, opened.await, range).await
}

async fn read(
    volume: &Volume,
    (version, tagged): (Version, bool),
    index: usize,
    opened: Result<Blob>,
    range: Range<u64>,
) -> bool {
    let found = match opened {
        Ok(blob) => blob.read(range.start, range.end - range.start).await.map(|bytes| (blob.size(), bytes)),
        Err(error) => Err(error),
    };
    let volume = volume.name().to_owned();
    let told = found.as_ref().map(|(_, bytes)| bytes.len()).map_err(|error| format!("{error:#}"));
    tracing::debug!("{range:?} of {volume}@{version}/{}: {told:?}", PATHS[index]);
    if found.as_ref().is_err_and(|error| error.kind() == ErrorKind::Unavailable) {
        return false;
    }
    let read = Read { volume, version, tagged, blob: index, range, ended: world::serial(), found };
    HISTORY.with_borrow_mut(|history| history.reads.push(read));
    true
}
