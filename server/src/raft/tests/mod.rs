//! Real members on real directories and loopback sockets, with a machine that sets and counts.

mod group;
mod identity;
mod members;
mod storage;

use std::sync::Arc;
use std::time::Duration;

use blobweave_proto::{Error, ErrorKind, Result};
use bytes::Bytes;
use tempfile::TempDir;
use tokio_util::sync::CancellationToken;

use super::log::Limits;
use super::peers::Peers;
use super::{Consensus, proto};
use crate::data_dir::{DataDir, Role};
use crate::rows::{Overlay, Rows};
use crate::serving::{Listener, Running};

const SMALL: Limits = Limits { entries: 100, bytes: 1 << 20, segment_bytes: 4 << 10 };
/// Only there to end a test that hangs.
const HUNG: Duration = Duration::from_secs(120);

/// Stores the nth command under the key `n`, and replies with n.
fn machine(rows: &mut Overlay<'_>, command: Bytes) -> Result<Bytes> {
    if command == "unreadable" {
        return Err(Error::new(ErrorKind::Corrupt, "the command is unreadable"));
    }
    let count = rows.get(b"count")?.map_or(0, |count| number(&count)) + 1;
    rows.put("count", count.to_string());
    rows.put(format!("n{count:08}"), command);
    Ok(count.to_string().into())
}

fn number(text: &[u8]) -> usize {
    str::from_utf8(text).unwrap().parse().unwrap()
}

/// The commands that were applied, in order.
fn history(rows: &dyn Rows) -> Vec<Bytes> {
    rows.scan(b"n", b"o").map(|row| row.unwrap().1).collect()
}

async fn eventually<T>(what: &str, mut attempt: impl AsyncFnMut() -> Option<T>) -> T {
    let attempts = async {
        loop {
            if let Some(done) = Box::pin(attempt()).await {
                return done;
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(HUNG, attempts).await.unwrap_or_else(|_| panic!("never happened: {what}"))
}

async fn listen() -> Listener {
    Listener::bind("127.0.0.1:0", &Default::default()).await.unwrap()
}

struct Member {
    consensus: Arc<Consensus>,
    running: Running,
}

impl Member {
    async fn start(dir: Arc<DataDir>, listener: Listener, managers: &[String]) -> Result<Self> {
        let peers = Peers::new(&dir, managers.to_vec(), Default::default())?;
        let consensus = Consensus::start_with(dir, peers, machine, SMALL).await?;
        let stop = CancellationToken::new();
        let mut running = Running::serve(listener, consensus.routes(), &[], stop.clone());
        running.spawn(consensus.clone().run(stop));
        Ok(Self { consensus, running })
    }

    /// The error with which it stops by itself.
    async fn failure(self) -> Error {
        self.running.run_until(tokio::time::sleep(HUNG)).await.unwrap_err()
    }
}

struct Directory {
    dir: Arc<DataDir>,
    path: TempDir,
}

impl Directory {
    fn new() -> Self {
        let path = TempDir::new().unwrap();
        Self { dir: Arc::new(DataDir::open(path.path(), Role::VersionManager).unwrap()), path }
    }

    fn names(&self, prefix: &str) -> Vec<String> {
        let mut names = self.dir.disk.list().unwrap();
        names.retain(|name| name.starts_with(prefix));
        names.sort();
        names
    }
}

struct Group {
    members: Vec<Option<Member>>,
    addresses: Vec<String>,
    directories: Vec<Directory>,
    /// Other tests run beside this one, so each group has a loopback address of its own: a port that is free while a
    /// member is down is then not taken by another.
    host: String,
}

impl Group {
    async fn fresh(size: usize) -> Self {
        let [a, b]: [u8; 2] = blobweave_rpc::runtime::random();
        let host = if cfg!(target_os = "linux") { format!("127.{a}.{b}.2") } else { "127.0.0.1".into() };
        let directories = (0..size).map(|_| Directory::new()).collect();
        let mut group = Self { members: Vec::new(), addresses: Vec::new(), directories, host };
        group.start_on_new_ports().await;
        group
    }

    async fn founded(size: usize) -> Self {
        let group = Self::fresh(size).await;
        group.get(0).found().await.unwrap();
        group
    }

    async fn start_on_new_ports(&mut self) {
        let mut listeners = Vec::new();
        for _ in &self.directories {
            listeners.push(Listener::bind(&format!("{}:0", self.host), &Default::default()).await.unwrap());
        }
        self.addresses = listeners.iter().map(|listener| listener.address().to_string()).collect();
        let starts = listeners.into_iter().zip(&self.directories);
        let starts =
            starts.map(|(listener, directory)| Member::start(directory.dir.clone(), listener, &self.addresses));
        self.members = futures::future::try_join_all(starts).await.unwrap().into_iter().map(Some).collect();
    }

    async fn start(&mut self, place: usize) {
        let listener = Listener::bind(&self.addresses[place], &Default::default()).await.unwrap();
        let member = Member::start(self.directories[place].dir.clone(), listener, &self.addresses);
        self.members[place] = Some(member.await.unwrap());
    }

    async fn stop(&mut self, place: usize) {
        self.members[place].take().unwrap().running.stop().await.unwrap();
    }

    fn get(&self, place: usize) -> &Arc<Consensus> {
        &self.members[place].as_ref().unwrap().consensus
    }

    async fn leader(&self) -> usize {
        eventually("a leader", async || {
            for (place, member) in self.members.iter().enumerate() {
                if let Some(member) = member
                    && member.consensus.read().await.is_ok()
                {
                    return Some(place);
                }
            }
            None
        })
        .await
    }

    /// Commits a command at least once, as a client would.
    async fn commit(&self, command: impl Into<Bytes>) {
        let command = command.into();
        eventually("a commit", async || self.get(self.leader().await).propose(command.clone()).await.ok()).await;
    }

    async fn history(&self) -> Vec<Bytes> {
        history(&*eventually("a read", async || self.get(self.leader().await).read().await.ok()).await)
    }
}
