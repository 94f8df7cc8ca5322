//! Finding a volume, and the version that a revision names.

use blobweave_core::format::DecodeError;
use blobweave_core::id::Version;
use blobweave_core::limits;
use blobweave_core::options::VolumeOptions;
use blobweave_proto::convert::timestamp;
use blobweave_proto::v1::revision::By;
use blobweave_proto::{ErrorKind, Result, v1 as proto};

use super::branch::Chain;
use super::failure::{Failure, Outcome, refusal};
use super::files::Files;
use super::keys::{self, Table};
use super::record::{Id, Logged, Volume};
use crate::rows::Rows;

impl Volume {
    /// By id, even if it is retired.
    pub fn load(rows: &dyn Rows, id: u64) -> Outcome<Self> {
        let gone = || refusal(ErrorKind::VolumeNotFound, "the volume has been deleted");
        Table::Volume.of(id).get(rows)?.ok_or_else(gone)
    }

    pub fn load_live(rows: &dyn Rows, id: u64) -> Outcome<Self> {
        let volume = Self::load(rows, id)?;
        volume.check_live().map(|()| volume)
    }

    pub fn named(rows: &dyn Rows, name: &str) -> Outcome<Self> {
        limits::check_label("volume", name)?;
        let unknown = || {
            refusal(ErrorKind::VolumeNotFound, format!("there is no volume {name} (`blobweave volume ls` lists them)"))
        };
        Self::load(rows, Table::Name.key().bytes(name.as_bytes()).get::<Id>(rows)?.ok_or_else(unknown)?.id)
    }

    pub fn all(rows: &dyn Rows) -> impl Iterator<Item = Result<Self>> + '_ {
        Table::Volume.key().scan(rows).map(|row| keys::decode(row?.1))
    }

    fn check_live(&self) -> Outcome<()> {
        if self.retired {
            let message =
                format!("volume {} has been deleted, and only its tags are left: name one of them", self.name);
            return Err(refusal(ErrorKind::VolumeNotFound, message));
        }
        Ok(())
    }

    pub fn parsed_options(&self) -> Result<VolumeOptions> {
        Ok(VolumeOptions::default().with(&self.options)?)
    }

    pub fn used_bytes(&self) -> u64 {
        self.tally.unwrap_or_default().used_bytes
    }

    /// The branch that a version is in. That of the newest also takes what is staged for the next.
    pub fn branch_at(&self, version: Version) -> Result<u64> {
        let span = self.spans.iter().rfind(|span| span.first <= version);
        Ok(span.ok_or(DecodeError::Corrupt("a version is in no branch"))?.branch)
    }

    pub fn chain(&self, rows: &dyn Rows, version: Version) -> Result<Chain> {
        Chain::load(rows, self.branch_at(version)?, version)
    }

    pub fn files<'a>(&'a self, rows: &'a dyn Rows, chain: &'a Chain) -> Files<'a> {
        Files { rows, chain, volume: &self.name }
    }

    pub fn tags<'a>(&self, rows: &'a dyn Rows) -> impl Iterator<Item = Result<proto::Tag>> + use<'a> {
        Table::Tag.of(self.id).scan(rows).map(|row| keys::decode(row?.1))
    }

    pub fn tag(&self, rows: &dyn Rows, name: &str) -> Outcome<proto::Tag> {
        limits::check_label("tag", name)?;
        let unknown = || {
            refusal(
                ErrorKind::VersionNotFound,
                format!("volume {0} has no tag {name} (`blobweave tag {0}` lists them)", self.name),
            )
        };
        Table::Tag.of(self.id).bytes(name.as_bytes()).get(rows)?.ok_or_else(unknown)
    }

    /// The names of a version's tags.
    pub fn tags_at(&self, rows: &dyn Rows, version: Version) -> Result<Vec<String>> {
        let prefix = Table::Tagged.of(self.id).number(version);
        prefix.scan(rows).map(|row| Ok(String::from_utf8_lossy(&row?.0[prefix.0.len()..]).into_owned())).collect()
    }

    /// Whether a version can be opened.
    pub fn offers(&self, rows: &dyn Rows, version: Version) -> Result<bool> {
        Ok(((self.oldest..=self.head).contains(&version) && !self.is_lost(version))
            || !self.tags_at(rows, version)?.is_empty())
    }

    /// Whether a version's rows are still whole, for those who opened it in time.
    pub fn keeps(&self, rows: &dyn Rows, version: Version) -> Result<bool> {
        Ok(((self.kept_from..=self.head).contains(&version) && !self.is_lost(version))
            || self.held.contains(&version)
            || self.offers(rows, version)?)
    }

    pub fn version(&self, rows: &dyn Rows, revision: Option<&proto::Revision>) -> Outcome<Version> {
        match revision.and_then(|revision| revision.by.as_ref()) {
            None => self.check_live().map(|()| self.head),
            Some(By::Tag(name)) => Ok(self.tag(rows, name)?.version),
            Some(&By::Number(version)) if self.offers(rows, version)? => Ok(version),
            Some(&By::Held(version)) if self.keeps(rows, version)? => Ok(version),
            Some(&(By::Number(version) | By::Held(version))) if version <= self.head && self.is_lost(version) => {
                let message =
                    format!("version {version} of volume {} was lost before it was flushed to disk", self.name);
                Err(refusal(ErrorKind::VersionNotFound, message))
            }
            Some(&(By::Number(version) | By::Held(version))) => Err(self.lacks(&format!("version {version}"))),
            Some(&By::Time(time)) => {
                let found = self.last_where(rows, |logged| logged.time <= time)?;
                match found {
                    // Only the version after it shows that it was still the newest at that time.
                    Some(version)
                        if self.offers(rows, version)?
                            && (version == self.head || self.logged(rows, version + 1)?.is_some()) =>
                    {
                        Ok(version)
                    }
                    _ => Err(self.lacks(&format!("version as of {}", timestamp(time)))),
                }
            }
        }
    }

    /// Like [`Volume::version`], for what would keep the version: being held by a reader is not enough for that.
    pub fn offered_version(&self, rows: &dyn Rows, revision: Option<&proto::Revision>) -> Outcome<Version> {
        let version = self.version(rows, revision)?;
        self.offers(rows, version)?.then_some(version).ok_or_else(|| self.lacks(&format!("version {version}")))
    }

    fn lacks(&self, what: &str) -> Failure {
        let kept = if self.retired {
            "only its tags".to_owned()
        } else {
            format!("{} to {}, and its tags", self.oldest, self.head)
        };
        refusal(
            ErrorKind::VersionNotFound,
            format!("volume {0} has no {what}: it keeps {kept} (see `blobweave log {0}`)", self.name),
        )
    }

    pub fn logged(&self, rows: &dyn Rows, version: Version) -> Result<Option<Logged>> {
        Table::Log.of(self.id).number(version).get(rows)
    }

    /// The newest logged version that passes a test which, once failed, no later version passes.
    pub fn last_where(&self, rows: &dyn Rows, passes: impl Fn(&Logged) -> bool) -> Result<Option<Version>> {
        let log = Table::Log.of(self.id);
        let (mut range, mut best) = (0..self.head + 1, None);
        while !range.is_empty() {
            let middle = range.start.midpoint(range.end);
            // The log has gaps where versions have expired.
            match log.scan_from(rows, &log.clone().number(middle)).next().transpose()? {
                Some((key, value)) if passes(&keys::decode(value.clone())?) => {
                    let version = keys::number_in(&key, 1)?;
                    (range.start, best) = (version + 1, Some(version));
                }
                _ => range.end = middle,
            }
        }
        Ok(best)
    }
}

impl From<Volume> for proto::Volume {
    fn from(volume: Volume) -> Self {
        let (safe, ephemeral, releasing) = (volume.flushed(), volume.ephemeral, false);
        let Volume {
            id, name, tenant, size_bytes, options, head, oldest, created, tally, origin, retired, claim, ..
        } = volume;
        Self {
            id,
            name,
            tenant,
            size_bytes,
            options,
            head,
            oldest,
            created,
            tally,
            origin,
            retired,
            releasing,
            safe,
            ephemeral,
            claim,
        }
    }
}
