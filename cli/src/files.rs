//! `put`, `append`, `get`, `ls` and `rm`.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use blobweave_client::transfer::{self, Part, Position, Sink, Source};
use blobweave_client::{Attributes, Client, Commit, Kind, Place};
use blobweave_core::place::escaped;
use blobweave_core::units::parse_size;
use clap::Args;
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

use crate::args::{Destination, destination, newest_place, place};
use crate::output::{Output, count, json_name, size, time};
use crate::progress::Bar;

#[derive(Debug, Args)]
pub struct PutArgs {
    /// A file, a directory, or - for stdin
    source: PathBuf,

    /// VOLUME/PATH: the resulting path itself, not a directory to copy into
    #[arg(value_parser = destination())]
    pub place: Destination,

    /// Write at this byte, and keep the rest of the blob. Without it, what was there is replaced
    #[arg(long, value_name = "N", value_parser = parse_size)]
    offset: Option<u64>,
}

#[derive(Debug, Args)]
pub struct AppendArgs {
    /// A file, or - for stdin
    source: PathBuf,

    /// VOLUME/PATH, which is made if it is missing
    #[arg(value_parser = destination())]
    pub place: Destination,
}

#[derive(Debug, Args)]
pub struct GetArgs {
    /// VOLUME[@REV][/PATH]
    #[arg(value_parser = place())]
    pub place: Place,

    /// The resulting path itself, or - for stdout
    dest: PathBuf,

    /// Begin at this byte
    #[arg(long, value_name = "N", value_parser = parse_size, default_value = "0")]
    offset: u64,

    /// Read no more than this many bytes
    #[arg(long, value_name = "N", value_parser = parse_size)]
    length: Option<u64>,
}

#[derive(Debug, Args)]
pub struct LsArgs {
    /// VOLUME[@REV][/PATH]
    #[arg(value_parser = place())]
    pub place: Place,

    /// Also show the mode, the size, the time, and the version that last changed each entry
    #[arg(short, long)]
    long: bool,

    /// List all that is below the directory
    #[arg(short = 'R', short_alias = 'r', long)]
    recursive: bool,
}

#[derive(Debug, Args)]
pub struct RmArgs {
    /// VOLUME/PATH
    #[arg(value_parser = newest_place())]
    pub place: Place,

    /// Accepted out of habit: a directory always goes with all that is in it
    #[arg(short, short_alias = 'R', long)]
    recursive: bool,
}

fn shown(place: &Place) -> String {
    let mut root = place.clone();
    let path = std::mem::take(&mut root.path);
    if path.is_empty() { root.to_string() } else { format!("{root}/{}", escaped(&path)) }
}

pub async fn put(args: PutArgs, client: &Client, out: Output) -> Result<()> {
    store(args.source, args.place, args.offset.map_or(Position::Replace, Position::At), client, out).await
}

pub async fn append(args: AppendArgs, client: &Client, out: Output) -> Result<()> {
    store(args.source, args.place, Position::End, client, out).await
}

async fn store(source: PathBuf, to: Destination, position: Position, client: &Client, out: Output) -> Result<()> {
    let (place, is_file) = (to.place, source.as_os_str() == "-" || source.metadata().is_ok_and(|it| !it.is_dir()));
    let shown = shown(&place);
    ensure!(!(to.is_directory && is_file), "{shown}/ names a directory: add the file's name, as in {shown}/NAME");
    let volume = client.volume(&place.volume).await?;
    let (source, typed) = match source.as_os_str() == "-" {
        true => (Source::Stream(Box::new(io::stdin())), io::stdin().is_terminal()),
        false => (Source::Path(source), false),
    };
    let stored = {
        let bar = if typed { Bar::hidden() } else { Bar::new() };
        transfer::put(&volume, source, &place.path, position, bar.report()).await?
    };
    let (files, bytes) = (count(stored.totals.files, "file"), size(stored.totals.bytes));
    out.committed(stored.version, json!(stored), format_args!("stored {files}, {bytes}, in {shown} as version"))
}

pub async fn get(args: GetArgs, client: &Client, out: Output) -> Result<()> {
    let GetArgs { place, dest, offset, length } = args;
    let view = client.volume(&place.volume).await?.at(place.revision.clone()).await?;
    let to_stdout = dest.as_os_str() == "-" || is_stdout(&dest);
    let sink = if dest.as_os_str() == "-" {
        // `Stdout` would search all the data for line ends.
        let stdout = io::stdout().as_fd().try_clone_to_owned().context("cannot write to stdout")?;
        Sink::Stream(Box::new(File::from(stdout)))
    } else {
        Sink::Path(dest)
    };
    let totals = {
        let bar = if to_stdout && io::stdout().is_terminal() { Bar::hidden() } else { Bar::new() };
        transfer::get(&view, &place.path, sink, Part { offset, length }, bar.report()).await?
    };
    if to_stdout {
        return Ok(());
    }
    out.note(format_args!("got {}, {}, from {}", count(totals.files, "file"), size(totals.bytes), shown(&place)));
    out.result(&json!({"version": view.version(), "files": totals.files, "bytes": totals.bytes}), "")
}

/// Whether a path such as `/dev/stdout` leads where results go, so that they would end up in the data.
fn is_stdout(path: &Path) -> bool {
    let identity = |stat: rustix::fs::Stat| (stat.st_dev, stat.st_ino);
    rustix::fs::stat(path).is_ok_and(|stat| rustix::fs::fstat(io::stdout()).map(identity) == Ok(identity(stat)))
}

pub async fn ls(args: LsArgs, client: &Client, out: Output) -> Result<()> {
    let LsArgs { place, long, recursive } = args;
    let view = client.volume(&place.volume).await?.at(place.revision).await?;
    let top = view.stat(&place.path).await?;
    let entries = match top.kind {
        Kind::Directory if recursive => {
            transfer::walk(&view, top.inode).map_ok(|found| (found.path, found.attributes)).boxed()
        }
        Kind::Directory => view.entries(top.inode).map_ok(|entry| (entry.name.to_vec(), entry.attributes)).boxed(),
        _ => {
            let name = place.path.rsplit(|byte| *byte == b'/').next().unwrap_or_default();
            stream::iter([Ok((name.to_vec(), top))]).boxed()
        }
    };
    let json = |(name, attributes): &(Vec<u8>, Attributes)| {
        let mut json = json_attributes(attributes);
        json["name"] = json_name(name);
        json
    };
    out.list(entries, json, |(name, attributes)| if long { long_line(name, attributes) } else { escaped(name) }).await
}

pub fn json_attributes(attributes: &Attributes) -> Value {
    let Attributes { kind, size, used_bytes, mode, uid, gid, modified, version, symlink, .. } = attributes;
    let mut json = json!({
        "kind": kind, "size": size, "usedBytes": used_bytes, "mode": mode, "uid": uid, "gid": gid,
        "modified": modified, "version": version,
    });
    if *kind == Kind::Symlink {
        json["symlink"] = json_name(symlink);
    }
    json
}

fn long_line(name: &[u8], attributes: &Attributes) -> String {
    let (kind, suffix) = match attributes.kind {
        Kind::Directory => ('d', "/".to_owned()),
        Kind::Symlink => ('l', format!(" -> {}", escaped(&attributes.symlink))),
        Kind::Fifo => ('p', String::new()),
        Kind::Socket => ('s', String::new()),
        Kind::CharacterDevice => ('c', String::new()),
        Kind::BlockDevice => ('b', String::new()),
        _ => ('-', String::new()),
    };
    let Attributes { mode, size, modified, version, .. } = attributes;
    format!("{kind} {mode:04o} {size:>13}  {}  @{version:<6} {}{suffix}", time(*modified), escaped(name))
}

pub async fn rm(RmArgs { place, recursive: _ }: RmArgs, client: &Client, out: Output) -> Result<()> {
    let volume = client.volume(&place.volume).await?;
    ensure!(
        !place.path.is_empty(),
        "{place} is a whole volume: name a path in it, or delete it and its history with `blobweave volume rm {place}`"
    );
    let version = volume.commit(Commit::new().remove_tree(&place.path)).await?.version;
    out.committed(version, json!({}), format_args!("removed {} in version", shown(&place)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_place_is_shown_with_every_byte_of_its_path() {
        assert_eq!(shown(&Place::parse(b"data@3/a\n\xff").unwrap()), r"data@3/a\n\xff");
        assert_eq!(shown(&Place::parse(b"data/").unwrap()), "data");
    }
}
