//! The catalog's part of the replicated state machine. It is deterministic, and does no I/O except on its rows.
//!
//! `manager/machine.rs` calls a method of [`CatalogTxn`] for each command. Those that change files do it through an
//! `Editor`, which writes the rows of a volume's next version.

mod allowance;
mod blob;
pub(super) mod branch;
pub(super) mod carried;
mod commit;
mod counts;
pub mod delegation;
mod editor;
pub(super) mod files;
mod history;
mod history_size;
mod incarnation;
mod kind;
mod lapsed;
pub mod leases;
mod names;
mod quota;
mod reservations;
mod tags;
mod trash;
pub(super) mod unflushed;
mod unnamed;
mod upkeep;
mod volumes;
mod work;

use blobweave_core::id::VolumeId;

pub(super) use self::blob::WEAVE_EXTENTS;
pub use self::commit::check_commit_size;
use self::editor::Editor;
pub use self::files::check_path_length;
pub use self::history_size::HistorySize;
pub use self::reservations::reservations;
pub use self::tags::Tagger;
pub(super) use self::trash::Detached;
pub use self::volumes::is_pool_in_use;
use crate::cluster::view::ApplyView;
use crate::replicated::ApplyResult;
use crate::replicated::record::{Due, Volume};
use crate::rows::Overlay;

/// The catalog while one command is applied. If the command is refused, the caller drops what was written.
pub struct CatalogTxn<'a, 'b> {
    txn: &'a mut Overlay<'b>,
    cluster: &'a mut dyn ApplyView,
    /// Collects the blobs that need a weave. They are reported even if the command is refused.
    due: &'a mut Vec<Due>,
}

impl<'a, 'b> CatalogTxn<'a, 'b> {
    pub fn new(txn: &'a mut Overlay<'b>, cluster: &'a mut dyn ApplyView, due: &'a mut Vec<Due>) -> Self {
        Self { txn, cluster, due }
    }

    /// Begins the next version of a volume that is not retired.
    fn edit(&mut self, id: VolumeId) -> ApplyResult<Editor<'_, 'b>> {
        let volume = Volume::load_live(self.txn, id)?;
        let next = volume.head + 1;
        Ok(Editor::new(self, volume, next)?)
    }
}
