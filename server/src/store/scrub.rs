//! Finding damaged copies before a reader does. They are dropped, and repair fetches them again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use blobweave_core::format::{self, SCRUB_FILE};
use blobweave_proto::v1::ScrubReply;
use blobweave_proto::{Error, ErrorKind, Result};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use super::Store;
use super::index::{self, Entry};
use super::record::{HEADER_BYTES, Header, Key, SegmentId, record_bytes};

/// `format:u8  key  checksum:u32`: the last value that the background pass has checked. It has no key between passes.
pub const FILE: &str = "scrub";
const STEP_BYTES: u64 = 4 << 20;
const STEP_VALUES: usize = 256;
/// The background pass works this often, in 64 parts at least.
const TICK: (Duration, Duration) = (Duration::from_millis(10), Duration::from_secs(1));
/// How often it records its progress and looks for lost files, at least.
const CHECKPOINT: Duration = Duration::from_secs(300);

#[derive(Default)]
pub struct Scrubs {
    /// Copies found damaged or missing since the start, by whoever read them.
    pub damaged: AtomicU64,
    /// One pass at full speed at a time.
    turn: Mutex<()>,
}

/// A walk through the index, in the order of its keys.
#[derive(Default)]
struct Pass {
    after: Option<Key>,
    /// How much it may still read.
    credit_bytes: u64,
    checked_values: u64,
    /// The last failure that says nothing against its value. The walk goes on past it.
    failure: Option<Error>,
}

impl Store {
    pub(super) async fn scrub(self: &Arc<Self>) -> Result<ScrubReply> {
        let _turn = self.scrubs.turn.lock().await;
        let before = self.scrubs.damaged.load(Relaxed);
        let lost = self.blocking(Self::check_files).await?;
        let pass = self.walk(Pass { credit_bytes: u64::MAX, checked_values: lost, ..Pass::default() }).await?;
        let damaged_values = self.scrubs.damaged.load(Relaxed) - before;
        pass.failure.map_or(Ok(ScrubReply { checked_values: pass.checked_values, damaged_values }), Err)
    }

    /// Reads all that the store holds about once in each `interval`.
    pub(super) async fn scrub_in_background(self: Arc<Self>, interval: Duration) -> Result<()> {
        let tick = (interval / 64).clamp(TICK.0, TICK.1);
        let mut recorded = self.blocking(|store| Ok(store.scrubbed_to())).await?;
        let (mut pass, mut checkpoint) = (Pass { after: recorded, ..Pass::default() }, Instant::now());
        // A small store earns less than a byte in a tick.
        let mut earned = 0.0;
        loop {
            sleep(tick).await;
            let stored_bytes = self.space.stored_bytes();
            earned += stored_bytes as f64 * tick.div_duration_f64(interval.max(tick));
            pass.credit_bytes = pass.credit_bytes.saturating_add(earned as u64).min(stored_bytes);
            earned = earned.fract();
            pass = self.walk(pass).await?;
            if checkpoint.elapsed() >= CHECKPOINT.min(interval / 16) {
                let after = pass.after;
                let upkeep = self.blocking(move |store| {
                    store.check_files()?;
                    if after == recorded { Ok(()) } else { store.record_scrub(after) }
                });
                match upkeep.await {
                    Ok(()) => recorded = after,
                    Err(error) => pass.failure = Some(error),
                }
                if let Some(error) = pass.failure.take() {
                    self.check_sound()?;
                    tracing::warn!("the scrub goes on after a failure: {error:#}");
                }
                checkpoint = Instant::now();
            }
        }
    }

    /// Goes on until the pass ends or its credit does.
    async fn walk(self: &Arc<Self>, mut pass: Pass) -> Result<Pass> {
        let mut more = true;
        while more {
            (more, pass) = self.blocking(move |store| Ok((store.scrub_step(&mut pass)?, pass))).await?;
        }
        Ok(pass)
    }

    fn scrub_step(&self, pass: &mut Pass) -> Result<bool> {
        let values = self.view(|rows| index::list_all(rows, pass.after, STEP_VALUES))?;
        if values.is_empty() {
            pass.after = None;
            return Ok(false);
        }
        let mut read_bytes = 0;
        for (key, entry) in values {
            if entry.is_cold() {
                pass.after = Some(key);
                continue;
            }
            let bytes = record_bytes(entry.stored_bytes);
            let Some(credit_bytes) = pass.credit_bytes.checked_sub(bytes) else { return Ok(false) };
            match self.check_record(&key, &entry) {
                Ok(()) => pass.checked_values += 1,
                Err(error) => pass.failure = Some(error),
            }
            self.check_sound()?;
            (pass.after, pass.credit_bytes, read_bytes) = (Some(key), credit_bytes, read_bytes + bytes);
            if read_bytes >= STEP_BYTES {
                break;
            }
        }
        Ok(true)
    }

    /// Reads a value past the cache, and drops it if it is bad.
    fn check_record(&self, key: &Key, entry: &Entry) -> Result<()> {
        match self.read_page(key, entry) {
            Err(error) if error.kind() == ErrorKind::Corrupt => {
                return self.drop_unreadable(key, entry, &error).map(drop);
            }
            outcome => outcome?,
        };
        // Reads do not need the header, but a rebuild of the index would lose the value without it.
        let Ok(header) = self.segments.read(entry.position.segment, entry.position.offset, HEADER_BYTES) else {
            return Ok(());
        };
        if !matches!(Header::decode(&header, self.id, entry.position), Ok(Some(_))) {
            self.scrubs.damaged.fetch_add(1, Relaxed);
            tracing::warn!("rewriting {} of group {}, whose record has a damaged header", key.name, key.group);
            match self.move_values(vec![(*key, *entry)]) {
                // It can still be read, and the next pass tries again.
                Err(error) if error.kind() == ErrorKind::NoSpace => {}
                outcome => outcome?,
            }
        }
        Ok(())
    }

    /// Drops what was in segments that are missing or were cut short. Gives how many values it looked at.
    pub(super) fn check_files(&self) -> Result<u64> {
        // A descriptor that stays open reads a deleted file as if nothing had happened.
        self.segments.close_all();
        let segments = self.state.lock().index.segments().clone();
        let (mut short, mut any_live) = (BTreeMap::new(), false);
        for (segment, usage) in segments {
            let length = self.segments.length(segment)?;
            if length < usage.bytes {
                short.insert(segment, length);
                any_live |= usage.live_bytes > 0;
            }
        }
        let unsealed = self.state.lock().unsealed.clone();
        if short.keys().any(|segment| unsealed.contains(segment)) {
            // Or puts would go on into a file that has no name, and those since the look above did.
            self.seal()?;
            any_live = true;
        }
        let mut lost = 0;
        let mut after = None;
        while any_live {
            let values = self.view(|rows| index::list_all(rows, after, 16 * STEP_VALUES))?;
            (after, any_live) = (values.last().map(|(key, _)| *key), !values.is_empty());
            for (key, entry) in values {
                let end = entry.position.offset + record_bytes(entry.stored_bytes);
                if short.get(&entry.position.segment).is_some_and(|length| *length < end) {
                    self.check_record(&key, &entry)?;
                    lost += 1;
                }
            }
        }
        short.into_keys().try_for_each(|segment| self.shorten(segment)).map(|()| lost)
    }

    /// Has the index count no more of a sealed segment than there is.
    fn shorten(&self, segment: SegmentId) -> Result<()> {
        let length = self.segments.length(segment)?;
        let index = &mut self.state.lock().index;
        if let Some(usage) = index.segments().get(&segment).copied().filter(|usage| usage.bytes > length) {
            self.edit(index, |edit| {
                edit.advance(segment, length);
                Ok(())
            })?;
            self.space.release(usage.bytes - length);
        }
        Ok(())
    }

    /// With no sound record of it, the pass begins anew.
    pub(super) fn scrubbed_to(&self) -> Option<Key> {
        let bytes = self.dir.disk.read(FILE).ok()??;
        let (fields, checksum) = bytes.split_last_chunk()?;
        let key = fields
            .strip_prefix(&[SCRUB_FILE.version])
            .filter(|_| format::checksum(&[fields]).to_le_bytes() == *checksum)?;
        Key::decode(key).ok()
    }

    pub(super) fn record_scrub(&self, after: Option<Key>) -> Result<()> {
        let mut bytes = vec![SCRUB_FILE.version];
        bytes.extend(after.iter().flat_map(Key::encode));
        bytes.extend(format::checksum(&[&bytes]).to_le_bytes());
        self.dir.disk.replace(FILE, &bytes)
    }
}
