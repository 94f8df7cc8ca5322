//! Threads, randomness and the wall clock. All code reaches them through here, so the simulation can replace them.

use std::sync::{LazyLock, OnceLock};

use blobweave_proto::{Error, ErrorKind, Result};
use jiff::Timestamp;
use rand::distr::{Distribution, StandardUniform};
use tokio::sync::{Semaphore, oneshot};
use tonic::transport::{Channel, Endpoint};

/// What stands in for threads and sockets in the deterministic simulation.
pub trait Simulator: Sync {
    /// Runs `work` some time later, on this thread.
    fn defer(&self, work: Box<dyn FnOnce() + Send>);
    fn channel(&self, endpoint: Endpoint) -> Channel;
}

/// Unset except in the simulation.
pub static SIMULATOR: OnceLock<&dyn Simulator> = OnceLock::new();

/// Runs blocking I/O off the async threads. The work finishes even if the caller is dropped.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    let Some(simulator) = SIMULATOR.get() else { return flatten_join(tokio::task::spawn_blocking(work).await) };
    let (done, result) = oneshot::channel();
    simulator.defer(Box::new(move || drop(done.send(work()))));
    result.await.map_err(|error| Error::new(ErrorKind::Internal, "a task ended early").caused_by(error))?
}

/// Runs hashing or compression off the async threads, on no more threads than there are cores.
pub async fn compute<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    static CORES: LazyLock<Semaphore> =
        LazyLock::new(|| Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from)));
    // Simulated processes share no cores.
    let permit = if SIMULATOR.get().is_none() { Some(CORES.acquire().await) } else { None };
    blocking(move || {
        let _permit = permit;
        work()
    })
    .await
}

/// Flattens the result of a spawned task. A panic or an abort becomes an `Internal` error.
pub fn flatten_join<T>(result: Result<Result<T>, tokio::task::JoinError>) -> Result<T> {
    result.map_err(|error| Error::new(ErrorKind::Internal, "a task ended early").caused_by(error))?
}

pub fn random<T>() -> T
where
    StandardUniform: Distribution<T>,
{
    rand::random()
}

/// The wall clock, for display and for retention. Safety never rests on it.
pub fn now() -> Timestamp {
    Timestamp::now()
}
