//! `log`, `diff`, `tag`, `clone` and `rollback`.

use std::future::ready;

use anyhow::{Result, ensure};
use blobweave_client::{Cause, Client, Difference, LogEntry, Place, Revision, Version, Volume};
use blobweave_core::place::escaped;
use clap::Args;
use futures::TryStreamExt;
use serde_json::{Value, json};

use crate::args::{place, whole_volume};
use crate::files::json_attributes;
use crate::output::{Output, json_name, row, table, time};
use crate::volume::{self, Settings};

#[derive(Debug, Args)]
pub struct LogArgs {
    /// VOLUME[@REV][/PATH]; the list ends at REV
    #[arg(value_parser = place())]
    pub place: Place,

    /// Begin at this version, tag or time [default: the oldest that is kept]
    #[arg(long, value_name = "REV")]
    from: Option<Revision>,

    /// Go on with each new version as it is committed; with --json, print one object a line
    #[arg(short, long)]
    follow: bool,
}

#[derive(Debug, Args)]
pub struct DiffArgs {
    /// VOLUME[@REV][/PATH]
    #[arg(value_parser = place())]
    pub old: Place,

    /// VOLUME[@REV][/PATH], in the same volume or another
    #[arg(value_parser = place())]
    pub new: Place,
}

#[derive(Debug, Args)]
pub struct TagArgs {
    /// The version to name, which is the newest without @REV
    #[arg(value_name = "VOLUME[@REV]", value_parser = whole_volume())]
    pub place: Place,

    /// Without a name, the tags are listed
    name: Option<String>,

    /// Delete the tag, so that its version may expire
    #[arg(short, long, requires = "name")]
    delete: bool,
}

#[derive(Debug, Args)]
pub struct CloneArgs {
    /// The version to begin at, which is the newest without @REV
    #[arg(value_name = "VOLUME[@REV]", value_parser = whole_volume())]
    pub place: Place,

    /// The new volume's name. It has the size and the options of its source, unless they are given
    #[arg(value_parser = volume::name)]
    new: String,

    #[command(flatten)]
    settings: Settings,
}

#[derive(Debug, Args)]
pub struct RollbackArgs {
    /// The version to return to
    #[arg(value_name = "VOLUME@REV", value_parser = whole_volume())]
    pub place: Place,
}

/// The number of the version that a revision names, unless it follows the newest.
async fn resolve(volume: &Volume, revision: Revision) -> Result<Option<Version>> {
    Ok(if revision == Revision::Head { None } else { volume.at(revision).await?.version() })
}

pub async fn log(LogArgs { place, from, follow }: LogArgs, client: &Client, out: Output) -> Result<()> {
    ensure!(
        !follow || place.revision == Revision::Head,
        "--follow has no last version: leave out @{0}, or begin there with --from {0}",
        place.revision
    );
    let volume = client.volume(&place.volume).await?;
    let first = match from {
        // A follower that comes back names the next version, which need not exist yet.
        Some(Revision::Number(first)) => first,
        from => resolve(&volume, from.unwrap_or_default()).await?.unwrap_or(0),
    };
    if follow {
        let mut entries = volume.follow(&place.path, first);
        while let Some(entry) = entries.try_next().await? {
            out.result(&json_entry(&entry), entry_line(&entry))?;
        }
        return Ok(());
    }
    let last = resolve(&volume, place.revision).await?.unwrap_or(Version::MAX);
    let entries = volume.log(&place.path, first).try_take_while(|entry| ready(Ok(entry.version <= last)));
    out.list(entries, json_entry, entry_line).await
}

fn json_entry(entry: &LogEntry) -> Value {
    let LogEntry { version, time, cause, restored, tags, paths, more_paths, .. } = entry;
    let paths: Vec<_> = paths.iter().map(|path| json_name(path)).collect();
    json!({
        "version": version, "time": time, "cause": cause, "restored": restored, "tags": tags, "paths": paths,
        "morePaths": more_paths,
    })
}

fn entry_line(entry: &LogEntry) -> String {
    let cause = match entry.cause {
        Cause::Rollback => format!("rollback to {}", entry.restored.unwrap_or_default()),
        Cause::Recovery => format!("recovery to {}", entry.restored.unwrap_or_default()),
        cause => json!(cause).as_str().unwrap_or_default().to_owned(),
    };
    let mut paths: Vec<_> = entry.paths.iter().map(|path| shown(path)).collect();
    paths.extend(entry.more_paths.then(|| "...".to_owned()));
    let tags = if entry.tags.is_empty() { String::new() } else { format!("[{}] ", entry.tags.join(", ")) };
    // With every digit, the time names this very version as a REV.
    format!("{:<6} {:.9}  {cause:<8} {tags}{}", entry.version, entry.time, paths.join(", ")).trim_end().to_owned()
}

fn shown(path: &[u8]) -> String {
    if path.is_empty() { ".".to_owned() } else { escaped(path) }
}

pub async fn diff(DiffArgs { old, new }: DiffArgs, client: &Client, out: Output) -> Result<()> {
    let old_view = client.volume(&old.volume).await?.at(old.revision).await?;
    let new_view = client.volume(&new.volume).await?.at(new.revision).await?;
    let differences = old_view.diff(&old.path, &new_view, &new.path).await?;
    let change = |difference: &Difference| match (&difference.old, &difference.new) {
        (None, _) => "added",
        (_, None) => "removed",
        _ => "changed",
    };
    let json = |difference: &Difference| {
        let Difference { path, old, new, ranges, .. } = difference;
        let (old, new) = (old.as_ref().map(json_attributes), new.as_ref().map(json_attributes));
        json!({"path": json_name(path), "change": change(difference), "old": old, "new": new, "ranges": ranges})
    };
    let line = |difference: &Difference| {
        let path = shown(if difference.path.is_empty() { &new.path } else { &difference.path });
        let ranges: String = difference.ranges.iter().map(|range| format!("  {range:?}")).collect();
        format!("{:<7}  {path}{ranges}", change(difference))
    };
    out.list(differences, json, line).await
}

pub async fn tag(TagArgs { place, name, delete }: TagArgs, client: &Client, out: Output) -> Result<()> {
    let volume = client.volume(&place.volume).await?;
    match name {
        Some(name) if delete => {
            ensure!(place.revision == Revision::Head, "a tag is deleted by its name: leave out @{}", place.revision);
            volume.untag(&name).await?;
            out.result(&json!({"name": name}), format_args!("deleted tag {name} of volume {place}"))
        }
        Some(name) => {
            let tag = volume.tag(place.revision, &name).await?;
            out.committed(tag.version, json!(tag), format_args!("{}@{name} is version", place.volume))
        }
        None => {
            let only = resolve(&volume, place.revision).await?;
            let mut tags = volume.tags().await?;
            tags.retain(|tag| only.is_none_or(|only| tag.version == only));
            out.result(&tags, table(tags.iter().map(|tag| row![tag.name, tag.version, time(tag.created)])))
        }
    }
}

pub async fn clone(CloneArgs { place, new, settings }: CloneArgs, client: &Client, out: Output) -> Result<()> {
    let source = client.volume(&place.volume).await?;
    let info = source.clone_to(place.revision.clone(), settings.for_volume(&new)).await?.info().await?;
    out.committed(info.version, json!(info), format_args!("{new} is a clone of {place}, and begins at version"))
}

pub async fn rollback(RollbackArgs { place }: RollbackArgs, client: &Client, out: Output) -> Result<()> {
    ensure!(
        place.revision != Revision::Head,
        "name the version to return to, as {place}@REV: `blobweave log {place}` lists them"
    );
    let version = client.volume(&place.volume).await?.rollback(place.revision.clone()).await?;
    out.committed(version, json!({}), format_args!("{place} is restored as version"))
}
