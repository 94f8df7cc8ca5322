//! `credentials` and `grant`: TLS and access control without the operator.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use blobweave_client::internal::{Grant, GrantsExt};
use blobweave_client::{Client, Pem};
use blobweave_core::units::parse_duration;
use blobweave_rpc::tls::{Authority, Certificate, Identity, Role};
use clap::{ArgGroup, Args, Subcommand};
use serde_json::json;

use crate::output::{Output, row, table, time};

const REALM: &str = "blobweave";

#[derive(Debug, Subcommand)]
pub enum CredentialsCommand {
    /// Make a certificate authority in a new directory
    Authority {
        /// Where its certificate and its key go
        dir: PathBuf,

        /// For how long it is valid
        #[arg(long, value_name = "DURATION", default_value = "3650d", value_parser = parse_duration)]
        lifetime: Duration,
    },
    /// Write credentials to a directory, or renew those in it
    Issue(IssueArgs),
}

#[derive(Debug, Args)]
#[command(group = ArgGroup::new("role").required(true))]
pub struct IssueArgs {
    /// Where ca.crt, tls.crt and tls.key go
    dir: PathBuf,

    /// The authority's directory
    #[arg(long, value_name = "DIR")]
    authority: PathBuf,

    /// For version managers and stores
    #[arg(long, group = "role")]
    member: bool,

    /// For a client that may do anything
    #[arg(long, group = "role")]
    admin: bool,

    /// For a client that may do what this grant says
    #[arg(long, group = "role", value_name = "NAME")]
    grant: Option<String>,

    /// A DNS name that tells apart the clusters of one authority
    #[arg(long, default_value = REALM)]
    realm: String,

    /// For how long they are valid
    #[arg(long, value_name = "DURATION", default_value = "90d", value_parser = parse_duration)]
    lifetime: Duration,
}

#[derive(Debug, Subcommand)]
pub enum GrantCommand {
    /// Let the holders of `credentials issue --grant NAME` use some volumes of one tenant; again, it replaces the list
    Add {
        /// The grant's name
        name: String,

        /// The volumes that it opens
        #[arg(required = true)]
        volumes: Vec<String>,

        /// Refuse writes
        #[arg(long)]
        read_only: bool,
    },
    /// List the grants
    Ls,
    /// Revoke a grant
    Rm {
        /// The grant's name
        name: String,
    },
}

/// Each file is replaced whole, and only its owner can read it.
fn write(dir: &Path, pem: &Pem) -> Result<()> {
    let write_all = || {
        fs::create_dir_all(dir)?;
        for (name, text) in pem.files() {
            let mut file = tempfile::NamedTempFile::new_in(dir)?;
            file.write_all(text.as_bytes())?;
            file.persist(dir.join(name))?.sync_all()?;
        }
        fs::File::open(dir)?.sync_all()
    };
    write_all().with_context(|| format!("cannot write to {}", dir.display()))
}

fn read(dir: &Path) -> Result<(Authority, String)> {
    let pem = Pem::from_files(|name| fs::read(dir.join(name)).ok())?;
    Ok((Authority::from_pem(&pem.cert, &pem.key)?, pem.ca))
}

pub fn run(command: CredentialsCommand, out: Output) -> Result<()> {
    let (dir, pem) = match command {
        CredentialsCommand::Authority { dir, lifetime } => {
            let is_used = Pem::FILES.iter().any(|name| dir.join(name).exists());
            ensure!(!is_used, "{} holds credentials already: name a new directory", dir.display());
            let authority = Authority::generate(REALM, lifetime)?;
            let cert = authority.cert_pem().to_owned();
            (dir, Pem { ca: cert.clone(), cert, key: authority.key_pem().to_owned() })
        }
        CredentialsCommand::Issue(IssueArgs { dir, authority, member, grant, realm, lifetime, .. }) => {
            ensure!(read(&dir).is_err(), "{} holds an authority: name another directory", dir.display());
            let (authority, ca) = read(&authority).with_context(|| {
                format!("{} is no authority (`blobweave credentials authority` makes one)", authority.display())
            })?;
            let role = grant.map_or(if member { Role::Member } else { Role::Admin }, Role::Access);
            let (cert, key) = authority.issue(&Identity { realm, role }, lifetime)?;
            (dir, Pem { ca, cert, key })
        }
    };
    write(&dir, &pem)?;
    let expires = Certificate::parse(&pem.cert)?.expires();
    out.result(&json!({"expires": expires}), format_args!("{} is valid until {}", dir.display(), time(expires)))
}

pub async fn grant(command: GrantCommand, client: &Client, out: Output) -> Result<()> {
    match command {
        GrantCommand::Add { name, volumes, read_only } => {
            let mut tenants = Vec::new();
            for volume in &volumes {
                tenants.push(client.volume(volume).await?.info().await?.tenant);
            }
            tenants.dedup();
            ensure!(tenants.len() == 1, "the volumes are of tenants {}: make a grant for each", tenants.join(", "));
            let grant = Grant { name, tenant: tenants.concat(), volumes, read_only };
            client.grant(&grant).await?;
            out.result(&grant, format_args!("granted {}", grant.name))
        }
        GrantCommand::Ls => {
            let grants = client.grants().await?;
            let mode = |grant: &Grant| if grant.read_only { "read-only" } else { "read-write" };
            let rows = grants.iter().map(|it| row![it.name, it.tenant, mode(it), it.volumes.join(", ")]);
            out.result(&grants, table(std::iter::once(row!["NAME", "TENANT", "MODE", "VOLUMES"]).chain(rows)))
        }
        GrantCommand::Rm { name } => {
            let exists = client.grants().await?.iter().any(|grant| grant.name == name);
            ensure!(exists, "there is no grant {name}: `blobweave grant ls` lists them");
            client.revoke(&name).await?;
            out.result(&json!({"name": name}), format_args!("revoked {name}"))
        }
    }
}
