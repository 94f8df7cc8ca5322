//! The commands on a volume's files: `put`, `append`, `get`, `ls` and `rm`.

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

use crate::output::{Output, count, json_name, size, time};
use crate::progress::ProgressBar;
use crate::value_parsers::{Destination, destination, place, writable_place};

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
    #[arg(value_parser = writable_place())]
    pub place: Place,

    /// Accepted out of habit: a directory always goes with all that is in it
    #[arg(short, short_alias = 'R', long)]
    recursive: bool,
}

/// Formats a place with its path escaped, so that no byte of the path is lost.
fn format_place(place: &Place) -> String {
    let mut root = place.clone();
    let path = std::mem::take(&mut root.path);
    if path.is_empty() { root.to_string() } else { format!("{root}/{}", escaped(&path)) }
}

/// Whether an argument is `-`, which stands for stdin or stdout.
fn is_dash(path: &Path) -> bool {
    path.as_os_str() == "-"
}

pub async fn put(args: PutArgs, client: &Client, out: Output) -> Result<()> {
    store(args.source, args.place, args.offset.map_or(Position::Replace, Position::At), client, out).await
}

pub async fn append(args: AppendArgs, client: &Client, out: Output) -> Result<()> {
    store(args.source, args.place, Position::End, client, out).await
}

async fn store(source: PathBuf, to: Destination, position: Position, client: &Client, out: Output) -> Result<()> {
    let Destination { place, has_trailing_slash } = to;
    let target = format_place(&place);
    let from_stdin = is_dash(&source);
    let is_file = from_stdin || source.metadata().is_ok_and(|metadata| !metadata.is_dir());
    ensure!(!(has_trailing_slash && is_file), "{target}/ names a directory: add the file's name, as in {target}/NAME");

    let volume = client.volume(&place.volume).await?;
    let source = if from_stdin { Source::Stream(Box::new(io::stdin())) } else { Source::Path(source) };
    let stored = {
        // A bar would draw over what the user is typing.
        let bar = if from_stdin && io::stdin().is_terminal() { ProgressBar::hidden() } else { ProgressBar::new() };
        transfer::put(&volume, source, &place.path, position, bar.callback()).await?
    };

    let files = count(stored.totals.files, "file");
    let bytes = size(stored.totals.bytes);
    out.committed(stored.version, json!(stored), format_args!("stored {files}, {bytes}, in {target} as version"))
}

pub async fn get(args: GetArgs, client: &Client, out: Output) -> Result<()> {
    let GetArgs { place, dest, offset, length } = args;
    let view = client.volume(&place.volume).await?.at(place.revision.clone()).await?;
    let to_stdout = is_dash(&dest) || is_stdout(&dest);
    let sink = if is_dash(&dest) {
        // The data goes to a copy of the descriptor, because `Stdout` is line-buffered and would scan it for newlines.
        let stdout = io::stdout().as_fd().try_clone_to_owned().context("cannot write to stdout")?;
        Sink::Stream(Box::new(File::from(stdout)))
    } else {
        Sink::Path(dest)
    };

    let totals = {
        // A bar would draw over the data on the terminal.
        let bar = if to_stdout && io::stdout().is_terminal() { ProgressBar::hidden() } else { ProgressBar::new() };
        transfer::get(&view, &place.path, sink, Part { offset, length }, bar.callback()).await?
    };

    if to_stdout {
        return Ok(());
    }
    out.note(format_args!(
        "got {}, {}, from {}",
        count(totals.files, "file"),
        size(totals.bytes),
        format_place(&place)
    ));
    out.result(&json!({"version": view.version(), "files": totals.files, "bytes": totals.bytes}), "")
}

/// Whether `path` is the same file as stdout, as `/dev/stdout` is. A printed result would then end up in the data.
fn is_stdout(path: &Path) -> bool {
    let identity = |stat: rustix::fs::Stat| (stat.st_dev, stat.st_ino);
    rustix::fs::stat(path).is_ok_and(|stat| rustix::fs::fstat(io::stdout()).map(identity) == Ok(identity(stat)))
}

/// One line of `ls`.
struct ListedEntry {
    /// The entry's name, or with `--recursive` its path below the listed directory.
    name: Vec<u8>,
    attributes: Attributes,
}

pub async fn ls(args: LsArgs, client: &Client, out: Output) -> Result<()> {
    let LsArgs { place, long, recursive } = args;
    let view = client.volume(&place.volume).await?.at(place.revision).await?;
    let attributes = view.stat(&place.path).await?;
    let entries = match attributes.kind {
        Kind::Directory if recursive => transfer::walk(&view, attributes.inode)
            .map_ok(|found| ListedEntry { name: found.path, attributes: found.attributes })
            .boxed(),
        Kind::Directory => view
            .entries(attributes.inode)
            .map_ok(|entry| ListedEntry { name: entry.name.to_vec(), attributes: entry.attributes })
            .boxed(),
        _ => {
            let name = place.path.rsplit(|byte| *byte == b'/').next().unwrap_or_default();
            stream::iter([Ok(ListedEntry { name: name.to_vec(), attributes })]).boxed()
        }
    };

    let to_json = |entry: &ListedEntry| {
        let mut json = json_attributes(&entry.attributes);
        json["name"] = json_name(&entry.name);
        json
    };
    let to_line =
        |entry: &ListedEntry| if long { long_line(&entry.name, &entry.attributes) } else { escaped(&entry.name) };
    out.list(entries, to_json, to_line).await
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
    out.committed(version, json!({}), format_args!("removed {} in version", format_place(&place)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_place_is_shown_with_every_byte_of_its_path() {
        assert_eq!(format_place(&Place::parse(b"data@3/a\n\xff").unwrap()), r"data@3/a\n\xff");
        assert_eq!(format_place(&Place::parse(b"data/").unwrap()), "data");
    }
}
