//! `manager ls`, `add` and `rm`.

use anyhow::Result;
use blobweave_client::Config;
use blobweave_client::internal::Member;
use clap::Subcommand;

use crate::output::{Output, row, table};

#[derive(Debug, Subcommand)]
pub enum ManagerCommand {
    /// List the version managers and their ids
    Ls,
    /// Make a fresh version manager a member, and wait until it votes
    Add {
        /// Where the other version managers and clients reach it
        #[arg(value_name = "HOST:PORT")]
        address: String,
    },
    /// Remove a version manager, which may be down or the leader
    Rm {
        /// The member, as `blobweave manager ls` shows it
        #[arg(value_name = "ID|HOST:PORT")]
        member: String,
    },
}

pub async fn run(command: ManagerCommand, config: &Config, out: Output) -> Result<()> {
    let (member, done) = match command {
        ManagerCommand::Ls => {
            let members = blobweave_client::internal::managers(config).await?;
            let rows = members.iter().map(|member| row![member.id, member.address, state(member)]);
            return out.result(&members, table(std::iter::once(row!["ID", "ADDRESS", "STATE"]).chain(rows)));
        }
        ManagerCommand::Add { address } => (blobweave_client::internal::add_manager(config, &address).await?, "added"),
        ManagerCommand::Rm { member } => {
            (blobweave_client::internal::remove_manager(config, &member).await?, "removed")
        }
    };
    out.result(&member, format_args!("{done} version manager {} at {}", member.id, member.address))
}

fn state(member: &Member) -> &'static str {
    match member {
        Member { up: false, .. } => "down",
        Member { voter: false, .. } => "catching up",
        Member { leader: true, .. } => "leader",
        _ => "up",
    }
}
