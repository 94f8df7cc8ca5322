//! Every supported type, by the path that programs use. Entries are only ever added.

use blobweave_client as sdk;
use blobweave_client::transfer;

/// Programs also rely on these traits, which a private field can take away.
fn shared<T: Send + Sync + 'static>() {}
fn sent<T: Send + 'static>() {}

macro_rules! all {
    ($check:ident, $module:ident: $($name:ident)*) => { $($check::<$module::$name>();)* };
}

#[test]
fn supported_types_keep_their_names_and_cross_threads() {
    all!(shared, sdk: Client Config Credentials Pem ReadCache Error ErrorKind Invalid Bytes Timestamp);
    all!(shared, sdk: Volume NewVolume VolumeId VolumeInfo Origin Space Tag Version Revision Place);
    all!(shared, sdk: VolumeOptions Chunking Compression Durability Placement WriteMode);
    all!(shared, sdk: Writer Content Commit Create SetAttributes Draft Committed Outcome Appended);
    all!(shared, sdk: View Target InodeId Kind Attributes Entry Listing Blob Piece);
    all!(shared, sdk: LogEntry Cause Difference Location Holding);
    all!(shared, sdk: Status ManagerStatus StoreStatus ArchiveStatus Event Collected Traffic);
    all!(shared, transfer: Found Part Position Progress Stored Totals);
    all!(sent, transfer: Sink Source);
}
