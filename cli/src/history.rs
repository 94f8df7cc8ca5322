//! The commands on a volume's history: `log`, `diff`, `tag`, `clone` and `rollback`.

use std::future::ready;

use anyhow::{Result, ensure};
use blobweave_client::{Cause, Client, Difference, LogEntry, Place, Revision, Version, Volume};
use blobweave_core::place::escaped;
use clap::Args;
use futures::TryStreamExt;
use serde_json::{Value, json};

use crate::files::json_attributes;
use crate::output::{Output, json_name, row, table, time};
use crate::value_parsers::{place, whole_volume};
use crate::volume::{self, NewVolumeArgs};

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
    #[arg(value_parser = volume::parse_name)]
    new: String,

    #[command(flatten)]
    settings: NewVolumeArgs,
}

#[derive(Debug, Args)]
pub struct RollbackArgs {
    /// The version to return to
    #[arg(value_name = "VOLUME@REV", value_parser = whole_volume())]
    pub place: Place,
}

/// The version that `revision` names. It is `None` for the head, which is no fixed version.
async fn resolve_version(volume: &Volume, revision: Revision) -> Result<Option<Version>> {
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
        // A number is not looked up. A follower that reconnects names the next version, which need not exist yet.
        Some(Revision::Number(first)) => first,
        from => resolve_version(&volume, from.unwrap_or_default()).await?.unwrap_or(0),
    };

    if follow {
        let mut entries = volume.follow(&place.path, first);
        while let Some(entry) = entries.try_next().await? {
            out.result(&log_entry_json(&entry), log_entry_line(&entry))?;
        }
        return Ok(());
    }

    let last = resolve_version(&volume, place.revision).await?.unwrap_or(Version::MAX);
    let entries = volume.log(&place.path, first).try_take_while(|entry| ready(Ok(entry.version <= last)));
    out.list(entries, log_entry_json, log_entry_line).await
}

fn log_entry_json(entry: &LogEntry) -> Value {
    let LogEntry { version, time, cause, restored, tags, paths, more_paths, .. } = entry;
    let paths: Vec<_> = paths.iter().map(|path| json_name(path)).collect();
    json!({
        "version": version, "time": time, "cause": cause, "restored": restored, "tags": tags, "paths": paths,
        "morePaths": more_paths,
    })
}

fn log_entry_line(entry: &LogEntry) -> String {
    let cause = match entry.cause {
        Cause::Rollback => format!("rollback to {}", entry.restored.unwrap_or_default()),
        Cause::Recovery => format!("recovery to {}", entry.restored.unwrap_or_default()),
        cause => json!(cause).as_str().unwrap_or_default().to_owned(),
    };
    let mut paths: Vec<_> = entry.paths.iter().map(|path| format_path(path)).collect();
    if entry.more_paths {
        paths.push("...".to_owned());
    }
    let tags = if entry.tags.is_empty() { String::new() } else { format!("[{}] ", entry.tags.join(", ")) };
    // The time has all nine decimals, so that it names exactly this version when it is used as a REV.
    format!("{:<6} {:.9}  {cause:<8} {tags}{}", entry.version, entry.time, paths.join(", ")).trim_end().to_owned()
}

/// Escapes a path. The root, whose path is empty, is shown as `.`.
fn format_path(path: &[u8]) -> String {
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
    let to_json = |difference: &Difference| {
        let Difference { path, old, new, ranges, .. } = difference;
        let old = old.as_ref().map(json_attributes);
        let new = new.as_ref().map(json_attributes);
        json!({"path": json_name(path), "change": change(difference), "old": old, "new": new, "ranges": ranges})
    };
    let to_line = |difference: &Difference| {
        // A difference has no path of its own when two files are compared.
        let path = format_path(if difference.path.is_empty() { &new.path } else { &difference.path });
        let ranges: String = difference.ranges.iter().map(|range| format!("  {range:?}")).collect();
        format!("{:<7}  {path}{ranges}", change(difference))
    };
    out.list(differences, to_json, to_line).await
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
            let only_version = resolve_version(&volume, place.revision).await?;
            let mut tags = volume.tags().await?;
            if let Some(version) = only_version {
                tags.retain(|tag| tag.version == version);
            }
            out.result(&tags, table(tags.iter().map(|tag| row![tag.name, tag.version, time(tag.created)])))
        }
    }
}

pub async fn clone(CloneArgs { place, new, settings }: CloneArgs, client: &Client, out: Output) -> Result<()> {
    let source = client.volume(&place.volume).await?;
    let info = source.clone_to(place.revision.clone(), settings.into_new_volume(&new)).await?.info().await?;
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
