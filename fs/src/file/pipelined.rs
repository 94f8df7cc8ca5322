//! Handing the changes of a new small file to the pipeline, in place of a commit.

use blobweave_client::SetAttributes;

use super::Locked;
use super::pending::Pending;

impl Locked<'_> {
    /// Returns whether the pipeline has taken all that was pending.
    pub(crate) fn pipeline_pending(&mut self) -> bool {
        let Some(pending) = self.file.pending.take() else { return false };
        let taken = self.pipeline(&pending);
        if taken {
            // After a crash before this, the same bytes are written twice, which does no harm.
            self.end_log();
        } else {
            self.file.pending = Some(pending);
        }
        taken
    }

    /// The same for attributes, while nothing is pending.
    pub(crate) fn pipeline_attributes(&mut self, set: SetAttributes) -> bool {
        let mut pending = Pending::new(self.size());
        pending.set(set);
        self.pipeline(&pending)
    }

    fn pipeline(&mut self, pending: &Pending) -> bool {
        let Some((written, set)) = pending.if_small() else { return false };
        let attributes = {
            let known = self.inode.known.lock();
            // A lock's lease has to be checked by the commit, and an orphan's changes are never committed.
            if !known.holders.is_empty() || known.orphaned.is_some() {
                return false;
            }
            pending.over(&known.committed)
        };
        let taken = self.committer.pipeline.change(self.inode.id, written, set, attributes.changed);
        if taken {
            self.settle(attributes);
        }
        taken
    }
}
