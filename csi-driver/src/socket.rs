//! A gRPC server on a Unix socket.

use std::fs;
use std::io;
use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;

use tokio::net::UnixListener;
use tokio_stream::wrappers::UnixListenerStream;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::transport::Server;

use crate::error::{Error, Result};

pub(crate) struct Socket {
    listener: UnixListener,
    file: SocketFile,
}

/// Removes the file, which is how a kubelet learns that a plugin has gone.
struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_file(&self.0) {
            tracing::warn!(%error, "cannot remove {}", self.0.display());
        }
    }
}

impl Socket {
    /// Takes the place of a socket that a dead process has left, and of nothing else.
    pub fn bind(path: PathBuf) -> Result<Self> {
        if let Some(parent) = path.parent() {
            fs::create_dir_all(parent).map_err(Error::io("create", parent))?;
        }
        let is_socket = fs::symlink_metadata(&path).is_ok_and(|found| found.file_type().is_socket());
        let refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
        if is_socket && std::os::unix::net::UnixStream::connect(&path).is_err_and(refused) {
            fs::remove_file(&path).map_err(Error::io("remove the old socket", &path))?;
        }
        let listener = UnixListener::bind(&path).map_err(Error::io("listen on", &path))?;
        Ok(Self { listener, file: SocketFile(path) })
    }

    /// Calls under way at `stop` are not waited for: their callers repeat them.
    pub async fn serve(self, routes: Routes, stop: &CancellationToken) -> Result<()> {
        let Self { listener, file } = self;
        tracing::info!("listening on {}", file.0.display());
        let server = Server::builder().add_routes(routes).serve_with_incoming(UnixListenerStream::new(listener));
        let served = stop.run_until_cancelled(server).await.unwrap_or(Ok(()));
        served.map_err(io::Error::other).map_err(Error::io("serve on", &file.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_a_dead_socket_is_replaced() {
        let directory = tempfile::tempdir().unwrap();
        let (socket, file) = (directory.path().join("csi.sock"), directory.path().join("file"));
        drop(UnixListener::bind(&socket).unwrap());
        let live = Socket::bind(socket.clone()).unwrap();
        assert!(Socket::bind(socket.clone()).is_err() && socket.exists());
        drop(live);
        assert!(!socket.exists());

        fs::write(&file, "data").unwrap();
        assert!(Socket::bind(file.clone()).is_err());
        assert_eq!(fs::read(file).unwrap(), b"data");
    }
}
