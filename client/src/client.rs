//! The connection to a cluster, and what is asked of the cluster as a whole.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use blobweave_core::id::VolumeId;
use blobweave_core::limits::MANAGER_MESSAGE_BYTES;
use blobweave_data::Stores;
use blobweave_proto::convert::{required, timestamp};
use blobweave_proto::v1 as proto;
use blobweave_proto::v1::get_volume_request;
use blobweave_proto::v1::manager_client::ManagerClient;
use blobweave_proto::v1::submit_request::Action;
use blobweave_rpc::{CallTimeouts, Channel, LONG_POLL, runtime};
use bytes::Bytes;
use prost::Message;
use tokio::sync::Semaphore;
use tokio_util::task::AbortOnDropHandle;
use tonic::Response;

use crate::session::Session;
use crate::{Collected, Config, Error, ErrorKind, Result, Status, Traffic, Volume, VolumeInfo};

/// Calls one method of the leader, with the client's usual patience or with time for it to work.
macro_rules! ask {
    ($client:expr, $method:ident, $request:expr) => {
        $crate::client::ask!($client, $method, $request, std::time::Duration::ZERO)
    };
    ($client:expr, $method:ident, $request:expr, $work:expr) => {
        $client.ask($work, $request, |mut manager, request| async move { manager.$method(request).await })
    };
}
pub(crate) use ask;

/// A connection to a cluster. Clones share it, and its caches and its window.
#[derive(Clone)]
pub struct Client(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    config: Config,
    pub(crate) session: Arc<Session>,
    pub(crate) stores: Arc<Stores>,
    /// One permit for each byte that writes may have in flight.
    pub(crate) window: Arc<Semaphore>,
    pub(crate) keep_alive: AbortOnDropHandle<()>,
}

impl fmt::Debug for Client {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Client").field("endpoints", &self.config().connect.endpoints).finish_non_exhaustive()
    }
}

/// What tells the cluster that two requests are the same one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RequestId {
    pub random: u128,
    /// The cluster's count of requests when it was made.
    pub since: u64,
}

/// What [`Client::create_volume`] makes, or what a clone changes.
#[derive(Debug, Clone)]
pub struct NewVolume(pub(crate) proto::CreateVolume);

impl NewVolume {
    pub fn new(name: impl Into<String>) -> Self {
        Self(proto::CreateVolume { name: name.into(), ..Default::default() })
    }

    /// `default` unless set. A clone always has its source's.
    #[must_use]
    pub fn tenant(mut self, tenant: impl Into<String>) -> Self {
        self.0.tenant = tenant.into();
        self
    }

    /// The most bytes that its blobs may hold. Unless set, there is no limit, and a clone has its source's.
    #[must_use]
    pub fn size(mut self, bytes: u64) -> Self {
        self.0.size_bytes = bytes;
        self
    }

    /// One of the volume options, such as `compression`.
    #[must_use]
    pub fn option(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.0.options.insert(key.into(), value.into());
        self
    }

    #[must_use]
    pub fn options(mut self, options: BTreeMap<String, String>) -> Self {
        self.0.options.extend(options);
        self
    }

    /// The Kubernetes claim that it is for, as `NAMESPACE/NAME`. It is only shown.
    #[must_use]
    pub fn claim(mut self, claim: impl Into<String>) -> Self {
        self.0.claim = claim.into();
        self
    }

    /// The permissions of its root directory: `0o755` unless set. A clone has its source's.
    #[must_use]
    pub fn mode(mut self, mode: u32) -> Self {
        self.0.mode = mode;
        self
    }

    /// The owner of its root directory: root unless set. A clone has its source's.
    #[must_use]
    pub fn owner(mut self, uid: u32, gid: u32) -> Self {
        (self.0.uid, self.0.gid) = (uid, gid);
        self
    }
}

impl Client {
    pub async fn connect(config: Config) -> Result<Self> {
        let session = Session::open(&config).await?;
        Ok(Self(Arc::new(Shared {
            window: Arc::new(Semaphore::new(config.window_bytes)),
            stores: Stores::new(config.for_stores(), session.map.subscribe()),
            keep_alive: AbortOnDropHandle::new(tokio::spawn(session.clone().keep_alive())),
            session,
            config,
        })))
    }

    pub async fn create_volume(&self, new: NewVolume) -> Result<Volume> {
        let reply = self.submit(VolumeId(0), Action::CreateVolume(new.0)).await?;
        Volume::new(self.clone(), required(reply.volume, "volume")?)
    }

    pub async fn volume(&self, name: &str) -> Result<Volume> {
        let request = proto::GetVolumeRequest { by: Some(get_volume_request::By::Name(name.to_owned())) };
        Volume::new(self.clone(), ask!(self, get_volume, request).await?)
    }

    /// All volumes, by name.
    pub async fn volumes(&self) -> Result<Vec<VolumeInfo>> {
        let mut volumes: Vec<VolumeInfo> = Vec::new();
        loop {
            let after = volumes.last().map(|last| last.name.clone()).unwrap_or_default();
            let page = ask!(self, list_volumes, proto::ListVolumesRequest { after }).await?.volumes;
            if page.is_empty() {
                return Ok(volumes);
            }
            volumes.extend(page.into_iter().map(VolumeInfo::from_proto));
        }
    }

    pub async fn status(&self) -> Result<Status> {
        ask!(self, status, proto::StatusRequest {}, Duration::from_secs(5)).await.and_then(Status::from_proto)
    }

    /// Runs a whole cycle of garbage collection. The cluster also runs them by itself.
    pub async fn collect_garbage(&self) -> Result<Collected> {
        let reply = ask!(self, collect, proto::CollectRequest {}, Duration::MAX).await?;
        Ok(Collected { removed_values: reply.removed_values, removed_bytes: reply.removed_bytes })
    }

    /// Makes a recovery point in the archive now, and returns its time. The cluster also makes them by itself.
    pub async fn archive(&self) -> Result<jiff::Timestamp> {
        Ok(timestamp(ask!(self, archive, proto::ArchiveRequest {}, Duration::MAX).await?.recovery_point))
    }

    /// What this client has asked of the cluster so far.
    pub fn traffic(&self) -> Traffic {
        let counters = &self.0.stores.counters;
        Traffic {
            manager_calls: self.0.session.calls.load(Ordering::Relaxed),
            store_calls: counters.calls.load(Ordering::Relaxed),
            sent_bytes: counters.sent_bytes.load(Ordering::Relaxed),
            received_bytes: counters.received_bytes.load(Ordering::Relaxed),
            nodes_fetched: counters.nodes_fetched.load(Ordering::Relaxed),
            nodes_woven: counters.nodes_woven.load(Ordering::Relaxed),
        }
    }

    /// Waits for what earlier writes left running: the last copies of their pages, and weaves.
    pub async fn settle(&self) {
        let background = &self.0.stores.background;
        // A closed tracker still takes tasks. Closing only lets `wait` return whenever it is empty.
        background.close();
        background.wait().await;
    }

    /// Settles, and ends the session. Nothing committed is lost without it, but the cluster has more to finish.
    pub async fn close(self) {
        // Whatever takes longer than this, the cluster finishes as well as we would.
        let _ = tokio::time::timeout(Duration::from_secs(5), self.settle()).await;
        self.0.keep_alive.abort();
        self.0.session.close().await;
    }

    pub(crate) fn config(&self) -> &Config {
        &self.0.config
    }

    pub(crate) async fn ask<R: Clone, T, F>(
        &self,
        work: Duration,
        request: R,
        method: impl Fn(ManagerClient<Channel>, R) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, tonic::Status>>,
    {
        self.0.session.calls.fetch_add(1, Ordering::Relaxed);
        let patience = CallTimeouts { retry_for: self.config().connect.timeout, server_time: work };
        self.0.session.managers.call(patience, |manager| method(manager, request.clone())).await
    }

    pub(crate) fn new_request_id(&self) -> RequestId {
        RequestId { random: runtime::random(), since: self.0.session.count.load(Ordering::Relaxed) }
    }

    /// Asks for a change. However often it has to be sent, it happens once.
    pub(crate) async fn submit(&self, volume: VolumeId, action: Action) -> Result<proto::SubmitReply> {
        self.submit_as(None, volume, action).await
    }

    pub(crate) async fn submit_as(
        &self,
        given: Option<RequestId>,
        volume: VolumeId,
        action: Action,
    ) -> Result<proto::SubmitReply> {
        let session = &self.0.session;
        let is_tag = matches!(action, Action::CreateTag(_) | Action::TagTogether(_));
        let flushing = if is_tag { LONG_POLL } else { Duration::ZERO };
        let mut request = proto::SubmitRequest { volume: volume.0, action: Some(action), ..Default::default() };
        let bytes = request.encoded_len();
        if bytes + 64 > MANAGER_MESSAGE_BYTES {
            let message = format!("a commit of {bytes} bytes is over the limit on a message, 16 MiB: split it");
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        loop {
            let id = given.unwrap_or_else(|| self.new_request_id());
            (request.id, request.since) = (Bytes::copy_from_slice(&id.random.to_be_bytes()), id.since);
            let attempts = std::sync::atomic::AtomicU32::new(0);
            let send = |mut manager: ManagerClient<Channel>, request: &proto::SubmitRequest| {
                attempts.fetch_add(1, Ordering::Relaxed);
                let request = request.clone();
                async move { manager.submit(request).await }
            };
            // A microsecond a byte is ample for sending and applying it.
            match self.ask(Duration::from_micros(bytes as u64) + flushing, &request, send).await {
                // Sent only once, it cannot have happened: it is our count that is old.
                Err(error) if error.kind() == ErrorKind::Forgotten && given.is_none() && attempts.into_inner() == 1 => {
                    session.recount(self.config().connect.timeout).await?;
                }
                Err(error) => return Err(error),
                Ok(reply) => {
                    session.count.fetch_max(reply.count, Ordering::Relaxed);
                    return Ok(reply);
                }
            }
        }
    }
}
