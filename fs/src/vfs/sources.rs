//! Reading an open file through sources that a partition may have outdated: a base whose version has expired, or
//! uploaded pages that have been collected.

use std::ops::Range;

use super::FileSystem;
use super::open::OpenFile;
use crate::base::Result;
use crate::writeback::{REDO_ATTEMPTS, ReadSource, may_be_swept};

impl FileSystem {
    /// Gives `read` the sources of a range, outside the file's lock. If it finds pages missing, it gets new sources.
    pub(super) async fn with_sources<T, F: Future<Output = Result<T>>>(
        &self,
        open: &OpenFile,
        range: Range<u64>,
        read: impl Fn(Vec<ReadSource>) -> F,
    ) -> Result<T> {
        let mut attempts = REDO_ATTEMPTS;
        loop {
            let (sources, used) = match open.inode.sources_beside_commit(&range) {
                Some(found) => found,
                None => {
                    let mut file = self.lock(&open.inode).await;
                    // A past file holds its bytes from its open on, so the view is only ever used for a live file.
                    let sources = file.sources(&self.view, range.clone()).await?;
                    let used = file.describe_sources(&sources);
                    (sources, used)
                }
            };

            match read(sources).await {
                Err(error) if may_be_swept(&error) && attempts.next().is_some() => {
                    let head = self.is_live(&open.inode).then_some(&self.view);
                    if !Box::pin(self.lock(&open.inode).await.renew_sources(used, head)).await? {
                        return Err(error);
                    }
                }
                outcome => return outcome,
            }
        }
    }
}
