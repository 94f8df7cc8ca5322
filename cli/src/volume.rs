//! `volume` and its subcommands.

use anyhow::{Context, Result};
use blobweave_client::{Client, NewVolume, Place, Revision, Space, Tag, VolumeInfo};
use blobweave_core::limits::check_label;
use blobweave_core::units::parse_size;
use clap::{Args, Subcommand};
use serde_json::json;

use crate::args::whole_volume;
use crate::output::{Output, row, size, table, time};

#[derive(Debug, Subcommand)]
pub enum VolumeCommand {
    /// Create an empty volume
    Create {
        /// The volume's name
        #[arg(value_parser = name)]
        name: String,

        #[command(flatten)]
        settings: Settings,

        /// The scope of access and of deduplication [default: default]
        #[arg(long)]
        tenant: Option<String>,
    },
    /// List the volumes
    Ls,
    /// Show a volume's options, its tags, and where its bytes go
    Show {
        /// The volume's name
        #[arg(value_parser = name)]
        name: String,
    },
    /// Wait until a version is safe on disk, with what mounts have not committed yet, and print its number
    Sync {
        /// The version to wait for, which is the newest without @REV
        #[arg(value_name = "VOLUME[@REV]", value_parser = whole_volume())]
        place: Place,
    },
    /// Set the most that a volume may hold
    Resize {
        /// The volume's name
        #[arg(value_parser = name)]
        name: String,

        /// 0 lifts the limit
        #[arg(value_name = "SIZE", value_parser = parse_size, required_unless_present = "size")]
        to: Option<u64>,

        /// The same as SIZE
        #[arg(long, value_parser = parse_size, conflicts_with = "to")]
        size: Option<u64>,
    },
    /// Delete a volume with all its versions and tags; its clones stay
    Rm {
        /// The volume's name
        #[arg(value_parser = name)]
        name: String,
    },
}

/// What a new volume or a clone is given.
#[derive(Debug, Args)]
pub struct Settings {
    /// The most that its files may hold, without holes and history
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,

    /// A volume option, such as replicas=2, compression=zstd or keepFor=7d
    #[arg(short = 'o', long = "option", value_name = "KEY=VALUE", value_parser = option)]
    options: Vec<(String, String)>,
}

impl Settings {
    pub fn for_volume(self, name: &str) -> NewVolume {
        NewVolume::new(name).size(self.size.unwrap_or(0)).options(self.options.into_iter().collect())
    }
}

pub fn name(text: &str) -> Result<String> {
    check_label("volume", text)?;
    Ok(text.to_owned())
}

pub fn option(text: &str) -> Result<(String, String)> {
    let (key, value) = text.split_once('=').context("write KEY=VALUE, like compression=zstd")?;
    Ok((key.trim().to_owned(), value.to_owned()))
}

pub async fn run(command: VolumeCommand, client: &Client, out: Output) -> Result<()> {
    match command {
        VolumeCommand::Create { name, settings, tenant } => {
            let new = settings.for_volume(&name).tenant(tenant.unwrap_or_default());
            let info = client.create_volume(new).await?.info().await?;
            out.committed(info.version, json!(info), format_args!("created volume {name}"))
        }
        VolumeCommand::Ls => {
            let volumes = client.volumes().await?;
            let rows = volumes.iter().map(|volume| {
                let name = format!("{}{}", volume.name, if volume.retired { " (tags only)" } else { "" });
                let (used, claim) = (size(volume.used_bytes), volume.claim.as_deref().unwrap_or_default());
                row![name, volume.version, used, limit(volume), volume.tenant, time(volume.created), claim]
            });
            let heading = row!["NAME", "VERSION", "USED", "SIZE", "TENANT", "CREATED", "CLAIM"];
            out.result(&volumes, table(std::iter::once(heading).chain(rows)))
        }
        VolumeCommand::Show { name } => {
            let volume = client.volume(&name).await?;
            let (info, space, tags) = tokio::try_join!(volume.info(), volume.space(), volume.tags())?;
            let mut json = json!(info);
            if let (Some(json), Some(space)) = (json.as_object_mut(), json!(space).as_object_mut()) {
                json.append(space);
            }
            json["tags"] = json!(tags);
            out.result(&json, describe(&info, &space, &tags))
        }
        VolumeCommand::Sync { place } => {
            let volume = client.volume(&place.volume).await?;
            if place.revision == Revision::Head {
                volume.flush_mounts().await?;
            }
            let version = volume.at(place.revision).await?.version().context("the version is not known")?;
            volume.wait_until_safe(version).await?;
            out.committed(version, json!({}), format_args!("{} is safe on disk up to version", place.volume))
        }
        VolumeCommand::Resize { name, to, size } => {
            let info = client.volume(&name).await?.resize(to.or(size).context("give the new size")?).await?;
            out.result(&info, format_args!("the size of volume {name} is {}", limit(&info)))
        }
        VolumeCommand::Rm { name } => {
            client.volume(&name).await?.delete().await?;
            out.result(&json!({"name": name}), format_args!("deleted volume {name}"))
        }
    }
}

fn limit(volume: &VolumeInfo) -> String {
    volume.size_bytes.map_or("unlimited".to_owned(), |bytes| size(bytes).to_string())
}

fn describe(info: &VolumeInfo, space: &Space, tags: &[Tag]) -> String {
    let mut facts = vec![
        row!["name", info.name],
        row!["tenant", info.tenant],
        row!["created", time(info.created)],
        row!["version", info.version],
        row!["safe on disk", info.safe_version.map_or("none: its pool is ephemeral".to_owned(), |it| it.to_string())],
        row!["oldest untagged version", info.oldest_version],
        row!["size", limit(info)],
        row!["files and directories", info.inodes],
        row!["logical bytes", size(info.logical_bytes)],
        row!["without holes", size(info.used_bytes)],
        row!["saved by deduplication", size(space.deduplication_saved_bytes)],
        row!["saved by compression", size(space.compression_saved_bytes)],
        row!["stored, with history and copies", size(space.stored_bytes)],
    ];
    facts.extend(info.origin.iter().map(|origin| row!["cloned from", format!("{}@{}", origin.volume, origin.version)]));
    facts.extend(info.claim.iter().map(|claim| row!["made for claim", claim]));
    facts.extend(info.retired.then(|| row!["state", "deleted but for its tags"]));
    let options = info.options.iter().map(|(key, value)| row![key, value]);
    let mut parts = vec![table(facts), table(std::iter::once(row!["OPTION", "VALUE"]).chain(options))];
    if !tags.is_empty() {
        let alone = |tag: &Tag| size(space.tag_bytes.get(&tag.name).copied().unwrap_or(0));
        let rows = tags.iter().map(|tag| row![tag.name, tag.version, time(tag.created), alone(tag)]);
        parts.push(table(std::iter::once(row!["TAG", "VERSION", "CREATED", "HOLDS ALONE"]).chain(rows)));
    }
    parts.join("\n\n")
}
