//! The `manager` commands, which list and change the members of the version managers' Raft group.

use anyhow::Result;
use blobweave_client::Config;
use blobweave_client::internal::{Member, add_manager, managers, remove_manager};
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
    let report = |member: Member, change: &str| {
        out.result(&member, format_args!("{change} version manager {} at {}", member.id, member.address))
    };
    match command {
        ManagerCommand::Ls => {
            let members = managers(config).await?;
            let rows = members.iter().map(|member| row![member.id, member.address, describe_state(member)]);
            out.result(&members, table(std::iter::once(row!["ID", "ADDRESS", "STATE"]).chain(rows)))
        }
        ManagerCommand::Add { address } => report(add_manager(config, &address).await?, "added"),
        ManagerCommand::Rm { member } => report(remove_manager(config, &member).await?, "removed"),
    }
}

fn describe_state(member: &Member) -> &'static str {
    match member {
        Member { up: false, .. } => "down",
        Member { voter: false, .. } => "catching up",
        Member { leader: true, .. } => "leader",
        _ => "up",
    }
}
