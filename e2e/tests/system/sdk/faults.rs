//! Ways to stop a client or a store at a chosen moment.

use std::sync::mpsc;
use std::thread::JoinHandle;

use blobweave_client::internal::{ClientExt, VolumeExt};
use blobweave_client::{Client, Config};
use blobweave_server::Role;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;

use crate::harness::Cluster;

/// A real client on a runtime that nobody drives: its calls, weaves and session all stand still, as under SIGSTOP.
/// Dropping it is its death.
pub struct Frozen<T> {
    thaw: mpsc::Sender<()>,
    thread: JoinHandle<Option<T>>,
    /// Its work was done before the moment to freeze came.
    pub finished: bool,
}

impl<T: Send + 'static> Frozen<T> {
    /// Runs `work` until `moment` holds for its client.
    pub async fn start(
        config: Config,
        work: impl AsyncFnOnce(Client) -> T + Send + 'static,
        moment: impl Fn(&Client) -> bool + Send + 'static,
    ) -> Self {
        let (thaw, thawed) = mpsc::channel();
        let (report, frozen) = oneshot::channel();
        let thread = std::thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().event_interval(1).build().unwrap();
            let client = runtime.block_on(Client::connect(config)).unwrap();
            let mut work = Box::pin(work(client.clone()));
            let early = runtime.block_on(async {
                while !moment(&client) {
                    if let std::task::Poll::Ready(result) = futures::poll!(&mut work) {
                        return Some(result);
                    }
                    tokio::task::yield_now().await;
                }
                None
            });
            report.send(early.is_some()).unwrap();
            thawed.recv().ok()?;
            Some(early.unwrap_or_else(|| runtime.block_on(work)))
        });
        Self { thaw, thread, finished: frozen.await.unwrap() }
    }

    pub async fn resume(self) -> T {
        self.thaw.send(()).unwrap();
        tokio::task::spawn_blocking(|| self.thread.join().unwrap().unwrap()).await.unwrap()
    }

    pub async fn kill(self) {
        drop(self.thaw);
        assert!(tokio::task::spawn_blocking(|| self.thread.join().unwrap()).await.unwrap().is_none());
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Position {
    Open,
    Shut,
    /// Shut, and a request is waiting.
    Holding,
}

/// A TCP relay in front of the metadata shard that can hold requests back.
pub struct Gate {
    position: watch::Sender<Position>,
    _relay: JoinSet<()>,
}

impl Gate {
    pub async fn before_shard(cluster: &mut Cluster) -> Self {
        let shard = cluster.indexes(Role::MetadataShard)[0];
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let front = listener.local_addr().unwrap().to_string();
        let back = cluster.servers[shard].address.clone();
        let position = watch::Sender::new(Position::Open);
        let mut relay = JoinSet::new();
        let shared = position.clone();
        relay.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((caller, _)) = listener.accept().await {
                connections.spawn(pass_on(caller, back.clone(), shared.clone()));
            }
        });
        cluster.stop(shard).await;
        cluster.servers[shard].advertise = Some(front.clone());
        cluster.restart(shard).await;
        crate::harness::eventually("the shard is behind the gate", async || {
            let status = cluster.status().await;
            status.healthy && status.metadata_shards[0].address == front
        })
        .await;
        Self { position, _relay: relay }
    }

    pub fn shut(&self) {
        self.position.send_replace(Position::Shut);
    }

    pub async fn holds_a_request(&self) {
        self.position.subscribe().wait_for(|position| *position == Position::Holding).await.unwrap();
    }

    pub fn open(&self) {
        self.position.send_replace(Position::Open);
    }
}

async fn pass_on(mut caller: TcpStream, shard: String, position: watch::Sender<Position>) -> std::io::Result<()> {
    /// HTTP/2's pings and window updates are shorter than any request.
    const CHATTER_BYTES: usize = 40;
    let mut shard = TcpStream::connect(shard).await?;
    caller.set_nodelay(true)?;
    shard.set_nodelay(true)?;
    let (mut from_caller, mut to_caller) = caller.split();
    let (mut from_shard, mut to_shard) = shard.split();
    let requests = async {
        let mut buffer = vec![0; 1 << 16];
        while let length @ 1.. = from_caller.read(&mut buffer).await? {
            if length > CHATTER_BYTES && *position.borrow() != Position::Open {
                position.send_if_modified(|position| {
                    *position == Position::Shut && std::mem::replace(position, Position::Holding) == Position::Shut
                });
                drop(position.subscribe().wait_for(|position| *position == Position::Open).await);
            }
            to_shard.write_all(&buffer[..length]).await?;
        }
        Ok(())
    };
    tokio::select! {
        ended = requests => ended,
        ended = tokio::io::copy(&mut from_shard, &mut to_caller) => ended.map(drop),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_abandoned_client_waits_for_nothing() {
    let (mut cluster, volume) = super::quiet(&[]).await;
    let blob = volume.at(volume.put("file", "text").await.unwrap()).await.unwrap().open("file").await.unwrap();
    for index in 0..cluster.servers.len() {
        cluster.stop(index).await;
    }
    let abandon = async {
        tokio::task::yield_now().await;
        volume.client().abandon();
    };
    let (read, info, ()) = tokio::join!(blob.read(0, 4), volume.info(), abandon);
    super::assert_refused(read, blobweave_client::ErrorKind::VolumeNotFound, "destroyed");
    super::assert_refused(info, blobweave_client::ErrorKind::VolumeNotFound, "destroyed");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_attachment_guards_a_volume_only_while_its_host_lives() {
    let configure =
        |config: &mut blobweave_server::ManagerConfig| config.lock_lease = std::time::Duration::from_secs(5);
    let cluster =
        Cluster::start_with(crate::harness::ClusterSpec { configure, providers: 1, ..Default::default() }).await;
    let volume =
        cluster.client().await.create_volume(blobweave_client::NewVolume::new("disk").size(1 << 30)).await.unwrap();
    let lease = volume.lease().await.unwrap();
    lease.attach().await.unwrap();
    super::assert_refused(volume.resize(1 << 20).await, blobweave_client::ErrorKind::Invalid, "cannot shrink");
    super::assert_refused(volume.rollback(0).await, blobweave_client::ErrorKind::Fenced, "attached");
    drop(lease);
    crate::harness::eventually("the lease has lapsed", async || volume.rollback(0).await.is_ok()).await;
}
