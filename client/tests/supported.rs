//! Every supported type, by the path that programs use, and the signatures of the main methods. Entries are only ever
//! added.

#![allow(dead_code, reason = "the calls are compiled, and never run")]

use std::collections::BTreeMap;
use std::ops::Range;

use blobweave_client as sdk;
use blobweave_client::{Blob, Bytes, Client, Content, Result, Revision, Target, Version, View, Volume, transfer};
use futures::stream::BoxStream;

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

type Stream<T> = BoxStream<'static, Result<T>>;

/// Programs spawn these futures, so they must stay `Send`.
fn gives<T>(_: impl Future<Output = Result<T>> + Send) {}
fn ends(_: impl Future<Output = ()> + Send) {}

// An argument that is generic here must stay as general.

fn client(client: Client, config: sdk::Config, new: sdk::NewVolume, name: &str, volumes: &[Volume]) {
    gives::<Client>(Client::connect(config));
    gives::<Volume>(client.create_volume(new));
    gives::<Volume>(client.volume(name));
    gives::<Vec<sdk::VolumeInfo>>(client.volumes());
    gives::<Vec<sdk::Tag>>(client.tag_together(volumes, name));
    gives::<Vec<(String, sdk::Tag)>>(client.tagged(name));
    gives::<sdk::Status>(client.status());
    gives::<sdk::Collected>(client.collect_garbage());
    gives::<sdk::Timestamp>(client.archive());
    let _: sdk::Traffic = client.traffic();
    ends(client.settle());
    ends(client.close());
}

fn volume(volume: &Volume, name: &str, bytes: u64) {
    let _: (&Client, sdk::VolumeId) = (volume.client(), volume.id());
    let _: (&str, &sdk::VolumeOptions) = (volume.name(), volume.options());
    gives::<sdk::VolumeInfo>(volume.info());
    gives::<sdk::Space>(volume.space());
    gives::<sdk::VolumeInfo>(volume.resize(bytes));
    gives::<Vec<sdk::Tag>>(volume.tags());
    gives::<()>(volume.untag(name));
    gives::<()>(volume.delete());
    gives::<()>(volume.delete_keeping_tags());
}

fn history(volume: &Volume, at: impl Into<Revision> + Copy + Send, path: impl AsRef<[u8]> + Copy, new: sdk::NewVolume) {
    let version: Version = 1_u64;
    let _: View = volume.head();
    gives::<View>(volume.at(at));
    gives::<sdk::Tag>(volume.tag(at, "name"));
    gives::<Volume>(volume.clone_to(at, new));
    gives::<Version>(volume.rollback(at));
    gives::<()>(volume.wait_until_safe(version));
    let _: [Stream<sdk::LogEntry>; 2] = [volume.log(path, version), volume.follow(path, version)];
}

fn writes(volume: &Volume, target: impl Into<Target> + Copy + Send, data: impl Into<Bytes> + Copy + Send, bytes: u64) {
    gives::<Version>(volume.put(target, data));
    gives::<Version>(volume.write(target, bytes, data));
    gives::<sdk::Appended>(volume.append(target, data));
    gives::<Content>(volume.upload(bytes, data));
    gives::<sdk::Committed>(volume.commit(sdk::Commit::new()));
    gives::<sdk::Draft>(volume.draft());
    let mut writer: sdk::Writer = volume.writer(bytes);
    gives::<()>(writer.write(data));
    gives::<()>(writer.skip(bytes));
    gives::<Content>(writer.finish());
}

fn view(view: &View, target: impl Into<Target> + Copy + Send, after: Bytes) {
    let _: Option<Version> = view.version();
    let _: Stream<sdk::Entry> = view.entries(target);
    gives::<sdk::Attributes>(view.stat(target));
    gives::<sdk::Listing>(view.list(target, after));
    gives::<Blob>(view.open(target));
    gives::<BTreeMap<Bytes, Bytes>>(view.xattrs(target));
    gives::<Stream<sdk::Difference>>(view.diff(target, view, target));
    gives::<sdk::Location>(view.locate(target));
}

fn blob(blob: &Blob, volume: &Volume, parts: &[Content], offset: u64, length: u64) {
    let _: (&sdk::Attributes, u64, Version) = (blob.attributes(), blob.size(), blob.version());
    let _: Stream<sdk::Piece> = blob.stream(offset, length);
    gives::<Bytes>(blob.read(offset, length));
    gives::<Option<u64>>(blob.next_data(offset));
    gives::<u64>(blob.next_hole(offset));
    gives::<Vec<Range<u64>>>(blob.diff(blob));
    gives::<sdk::Location>(blob.locate(offset, length));
    gives::<Content>(volume.copy(blob, offset, length));
    gives::<Content>(volume.concat(parts));
}
