//! Every supported type, by the path that programs use, and the signatures of the main methods. Entries are only ever
//! added.

#![allow(dead_code, reason = "the calls are compiled, and never run")]

use std::collections::BTreeMap;
use std::ops::Range;

use blobweave_client as sdk;
use blobweave_client::{Blob, Bytes, Client, Content, Result, Revision, Target, Version, View, Volume, transfer};
use futures::stream::BoxStream;

/// Programs also rely on these traits, which a private field can take away.
fn is_send_and_sync<T: Send + Sync + 'static>() {}
fn is_send<T: Send + 'static>() {}

macro_rules! all {
    ($check:ident, $module:ident: $($name:ident)*) => { $($check::<$module::$name>();)* };
}

#[test]
fn supported_types_keep_their_names_and_cross_threads() {
    all!(is_send_and_sync, sdk: Client Config Credentials Pem ReadCache Error ErrorKind Invalid Bytes Timestamp);
    all!(is_send_and_sync, sdk: Volume NewVolume VolumeId VolumeInfo Origin Space Tag Version Revision Place);
    all!(is_send_and_sync, sdk: VolumeOptions Chunking Compression Durability Placement WriteMode);
    all!(is_send_and_sync, sdk: Writer Content Commit Create SetAttributes Draft Committed Outcome Appended);
    all!(is_send_and_sync, sdk: View Target InodeId Kind Attributes Entry Listing Blob Piece);
    all!(is_send_and_sync, sdk: LogEntry Cause Difference Location Holding);
    all!(is_send_and_sync, sdk: Status ManagerStatus StoreStatus ArchiveStatus Event Collected Traffic);
    all!(is_send_and_sync, transfer: Found Part Position Progress Stored Totals);
    all!(is_send, transfer: Sink Source);
}

type Stream<T> = BoxStream<'static, Result<T>>;

/// Programs spawn these futures, so they must stay `Send`.
fn returns<T>(_: impl Future<Output = Result<T>> + Send) {}
fn returns_nothing(_: impl Future<Output = ()> + Send) {}

// An argument that is generic here must stay as general.

fn client(client: Client, config: sdk::Config, new: sdk::NewVolume, name: &str, volumes: &[Volume]) {
    returns::<Client>(Client::connect(config));
    returns::<Volume>(client.create_volume(new));
    returns::<Volume>(client.volume(name));
    returns::<Vec<sdk::VolumeInfo>>(client.volumes());
    returns::<Vec<sdk::Tag>>(client.tag_together(volumes, name));
    returns::<Vec<(String, sdk::Tag)>>(client.tagged(name));
    returns::<sdk::Status>(client.status());
    returns::<sdk::Collected>(client.collect_garbage());
    returns::<sdk::Timestamp>(client.archive());
    let _: sdk::Traffic = client.traffic();
    returns_nothing(client.settle());
    returns_nothing(client.close());
}

fn volume(volume: &Volume, name: &str, bytes: u64) {
    let _: (&Client, sdk::VolumeId) = (volume.client(), volume.id());
    let _: (&str, &sdk::VolumeOptions) = (volume.name(), volume.options());
    returns::<sdk::VolumeInfo>(volume.info());
    returns::<sdk::Space>(volume.space());
    returns::<sdk::VolumeInfo>(volume.resize(bytes));
    returns::<Vec<sdk::Tag>>(volume.tags());
    returns::<()>(volume.untag(name));
    returns::<()>(volume.delete());
    returns::<()>(volume.delete_keeping_tags());
}

fn history(volume: &Volume, at: impl Into<Revision> + Copy + Send, path: impl AsRef<[u8]> + Copy, new: sdk::NewVolume) {
    let version: Version = 1_u64;
    let _: View = volume.head();
    returns::<View>(volume.at(at));
    returns::<sdk::Tag>(volume.tag(at, "name"));
    returns::<Volume>(volume.clone_to(at, new));
    returns::<Version>(volume.rollback(at));
    returns::<()>(volume.wait_until_safe(version));
    let _: [Stream<sdk::LogEntry>; 2] = [volume.log(path, version), volume.follow(path, version)];
}

fn writes(volume: &Volume, target: impl Into<Target> + Copy + Send, data: impl Into<Bytes> + Copy + Send, bytes: u64) {
    returns::<Version>(volume.put(target, data));
    returns::<Version>(volume.write(target, bytes, data));
    returns::<sdk::Appended>(volume.append(target, data));
    returns::<Content>(volume.upload(bytes, data));
    returns::<sdk::Committed>(volume.commit(sdk::Commit::new()));
    returns::<sdk::Draft>(volume.draft());
    let mut writer: sdk::Writer = volume.writer(bytes);
    returns::<()>(writer.write(data));
    returns::<()>(writer.skip(bytes));
    returns::<Content>(writer.finish());
}

fn view(view: &View, target: impl Into<Target> + Copy + Send, after: Bytes) {
    let _: Option<Version> = view.version();
    let _: Stream<sdk::Entry> = view.entries(target);
    returns::<sdk::Attributes>(view.stat(target));
    returns::<sdk::Listing>(view.list(target, after));
    returns::<Blob>(view.open(target));
    returns::<BTreeMap<Bytes, Bytes>>(view.xattrs(target));
    returns::<Stream<sdk::Difference>>(view.diff(target, view, target));
    returns::<sdk::Location>(view.locate(target));
}

fn blob(blob: &Blob, volume: &Volume, parts: &[Content], offset: u64, length: u64) {
    let _: (&sdk::Attributes, u64, Version) = (blob.attributes(), blob.size(), blob.version());
    let _: Stream<sdk::Piece> = blob.stream(offset, length);
    returns::<Bytes>(blob.read(offset, length));
    returns::<Option<u64>>(blob.next_data(offset));
    returns::<u64>(blob.next_hole(offset));
    returns::<Vec<Range<u64>>>(blob.diff(blob));
    returns::<sdk::Location>(blob.locate(offset, length));
    returns::<Content>(volume.copy(blob, offset, length));
    returns::<Content>(volume.concat(parts));
}
