//! Rows that remember a failed read.
//!
//! A read fails on one member and not on the others. Whatever a command then makes of the error, even a refusal, must
//! not be kept, or that member would diverge.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::OnceLock;

use blobweave_proto::{Error, ErrorKind, Result};
use bytes::Bytes;

use crate::rows::{Row, Rows, Scan};

pub struct CheckedRows<'a> {
    rows: &'a dyn Rows,
    first_failure: OnceLock<Error>,
}

impl<'a> CheckedRows<'a> {
    pub fn new(rows: &'a dyn Rows) -> Self {
        Self { rows, first_failure: OnceLock::new() }
    }

    /// Fails if any read has failed.
    pub fn check(&self) -> Result<()> {
        self.first_failure.get().cloned().map_or(Ok(()), Err)
    }

    /// A database may panic on a damaged file, which is a failed read too.
    fn checked<T>(&self, read: impl FnOnce() -> Result<T>) -> Result<T> {
        let panicked = |_| Err(Error::new(ErrorKind::Internal, "the database panicked in a read: check the disk"));
        catch_unwind(AssertUnwindSafe(read)).unwrap_or_else(panicked).inspect_err(|error| {
            self.first_failure.get_or_init(|| error.clone());
        })
    }
}

impl Rows for CheckedRows<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.checked(|| self.rows.get(key))
    }

    fn seek(&self, range: Range<&[u8]>, from: &[u8]) -> Result<Option<Row>> {
        self.checked(|| self.rows.seek(range, from))
    }

    fn scan(&self, from: &[u8], to: &[u8]) -> Scan<'_> {
        match self.checked(|| Ok(self.rows.scan(from, to))) {
            Ok(mut scan) => Box::new(std::iter::from_fn(move || self.checked(|| scan.next().transpose()).transpose())),
            Err(error) => Box::new(std::iter::once(Err(error))),
        }
    }
}
