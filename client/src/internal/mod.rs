//! What Blobweave's own programs need beyond the supported SDK. It may change in any release.
//!
//! Mounts use leases, locks and write delegations. The operator and the command line bootstrap clusters, change their
//! members, drain and check stores, and issue grants. Methods on the SDK's types come from the `…Ext` traits here.

// Nobody else implements these traits, so their futures need no declared `Send` bound.
#![allow(async_fn_in_trait)]

mod extensions;
mod grant;
mod inodes;
mod kinds;
mod lease;
mod locks;
mod maintenance;
mod membership;
mod rewrite;
mod small_files;

pub use extensions::{BlobExt, ClientExt, CommitExt, CommittedExt, ConfigExt, CreateExt, ViewExt};
pub use grant::{Grant, GrantsExt};
pub use inodes::{InodesExt, Placed, PlacementExt, Probed};
pub use kinds::KindsExt;
pub use lease::{Flush, Lease, VolumeExt};
pub use locks::{HeldLock, Lock, LockMode};
pub use maintenance::{CheckReport, Drain, GroupStatus, Loss, MaintenanceExt, StatusExt};
pub use membership::{Member, add_manager, bootstrap, identify, managers, remove_manager};
pub use rewrite::RewriteExt;
pub use small_files::{EarlyRead, Opened, SmallFiles};

pub use crate::request::{RequestId, SentOnce};
