//! The `credentials` and `grant` commands, which set up TLS and access control where there is no operator to do it.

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

const DEFAULT_REALM: &str = "blobweave";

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
    #[arg(long, default_value = DEFAULT_REALM)]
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

/// Writes the three PEM files durably. Each is replaced atomically, and only its owner can read it.
fn write_pem(dir: &Path, pem: &Pem) -> Result<()> {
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

/// A certificate authority, as its directory holds it.
struct StoredAuthority {
    authority: Authority,
    /// The directory's `ca.crt`, which is copied into all credentials that the authority issues.
    ca_pem: String,
}

fn read_authority(dir: &Path) -> Result<StoredAuthority> {
    let pem = Pem::from_files(|name| fs::read(dir.join(name)).ok())?;
    Ok(StoredAuthority { authority: Authority::from_pem(&pem.cert, &pem.key)?, ca_pem: pem.ca })
}

pub fn run(command: CredentialsCommand, out: Output) -> Result<()> {
    match command {
        CredentialsCommand::Authority { dir, lifetime } => create_authority(&dir, lifetime, out),
        CredentialsCommand::Issue(args) => issue(args, out),
    }
}

fn create_authority(dir: &Path, lifetime: Duration, out: Output) -> Result<()> {
    let has_credentials = Pem::FILES.iter().any(|name| dir.join(name).exists());
    ensure!(!has_credentials, "{} holds credentials already: name a new directory", dir.display());

    let authority = Authority::generate(DEFAULT_REALM, lifetime)?;
    let cert = authority.cert_pem().to_owned();
    save_and_report(dir, &Pem { ca: cert.clone(), cert, key: authority.key_pem().to_owned() }, out)
}

fn issue(args: IssueArgs, out: Output) -> Result<()> {
    let IssueArgs { dir, authority: authority_dir, member, grant, realm, lifetime, .. } = args;
    // Renewing credentials overwrites them, but an authority's key must never be overwritten.
    ensure!(read_authority(&dir).is_err(), "{} holds an authority: name another directory", dir.display());
    let StoredAuthority { authority, ca_pem } = read_authority(&authority_dir).with_context(|| {
        format!("{} is no authority (`blobweave credentials authority` makes one)", authority_dir.display())
    })?;

    // clap has checked that exactly one role is given.
    let role = match grant {
        Some(grant) => Role::Access(grant),
        None if member => Role::Member,
        None => Role::Admin,
    };
    let (cert, key) = authority.issue(&Identity { realm, role }, lifetime)?;
    save_and_report(&dir, &Pem { ca: ca_pem, cert, key }, out)
}

fn save_and_report(dir: &Path, pem: &Pem, out: Output) -> Result<()> {
    write_pem(dir, pem)?;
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
            let rows = grants.iter().map(|grant| row![grant.name, grant.tenant, mode(grant), grant.volumes.join(", ")]);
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
