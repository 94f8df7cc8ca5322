//! A real S3 server on loopback, `s3s-fs`, which keeps each object as a file.

use std::fs;
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use blobweave_server::ArchiveConfig;
use rustix::process::Signal;
use tempfile::TempDir;

use crate::cli::program::Process;
use crate::harness::{eventually, random_loopback_host};

pub struct S3 {
    dir: TempDir,
    host: String,
    server: Option<Process>,
}

const PORT: &str = "8014";
pub const SECRET: &str = "secret";

impl S3 {
    pub async fn start() -> Self {
        let mut s3 = Self { dir: TempDir::new().unwrap(), host: random_loopback_host(4), server: None };
        fs::create_dir_all(s3.dir.path().join("root/bucket")).unwrap();
        fs::create_dir(s3.settings()).unwrap();
        // With explicit credentials, no metadata address is ever asked.
        let endpoint = format!("http://{}:{PORT}", s3.host);
        let settings =
            [("ACCESS_KEY_ID", "key"), ("SECRET_ACCESS_KEY", SECRET), ("ENDPOINT", &endpoint), ("ALLOW_HTTP", "true")];
        for (name, value) in settings {
            fs::write(s3.settings().join(format!("AWS_{name}")), value).unwrap();
        }
        s3.serve(SECRET).await;
        s3
    }

    fn settings(&self) -> PathBuf {
        self.dir.path().join("settings")
    }

    pub fn archive(&self, prefix: &str) -> Option<ArchiveConfig> {
        Some(ArchiveConfig::new(format!("s3://bucket/{prefix}"), Some(self.settings())))
    }

    /// Starts the server, or restarts it. With a secret other than [`SECRET`], it refuses the cluster's requests.
    pub async fn serve(&mut self, secret: &str) {
        self.stop();
        let mut command = Command::new("s3s-fs");
        command.args(["--host", &self.host, "--port", PORT, "--access-key", "key", "--secret-key", secret]);
        self.server = Some(Process::start(command.arg(self.dir.path().join("root")).env("RUST_LOG", "off")));
        eventually("S3 listens", async || TcpStream::connect(format!("{}:{PORT}", self.host)).is_ok()).await;
    }

    pub fn stop(&mut self) {
        self.server = None;
    }

    pub fn signal(&self, signal: Signal) {
        self.server.as_ref().unwrap().signal(signal);
    }

    /// Every object below a prefix.
    pub fn objects(&self, prefix: &str) -> Vec<FileSize> {
        files(&self.dir.path().join("root/bucket").join(prefix))
    }

    pub fn bytes(&self, prefix: &str) -> usize {
        self.objects(prefix).iter().map(|object| object.bytes).sum()
    }
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileSize {
    pub path: PathBuf,
    pub bytes: usize,
}

/// Every file below `dir`, sorted by path.
pub fn files(dir: &Path) -> Vec<FileSize> {
    let mut found = Vec::new();
    for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
        match entry.metadata() {
            Ok(metadata) if metadata.is_file() => {
                found.push(FileSize { path: entry.path(), bytes: metadata.len() as usize })
            }
            _ => found.extend(files(&entry.path())),
        }
    }
    found.sort();
    found
}
