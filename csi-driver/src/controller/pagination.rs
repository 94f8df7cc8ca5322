//! Cuts a sorted listing into the replies of `ListVolumes` and `ListSnapshots`.
//!
//! A token is the last id of the previous reply, so it stays valid whatever is created or deleted between two calls.

use crate::error::{Error, Result};

/// Collects the entries of one reply from entries that are pushed in the order of their ids.
pub(super) struct Paginator<Id, Entry> {
    /// The id in the request's token. Entries up to and including it are skipped.
    start_after: Option<Id>,
    max_entries: usize,
    entries: Vec<Entry>,
    /// The id of the last of `entries`.
    last_id: Option<Id>,
    /// An entry did not fit, so the reply needs a token.
    has_more: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct ListReply<Entry> {
    pub entries: Vec<Entry>,
    /// Empty in the last reply of a listing.
    pub next_token: String,
}

impl<Id: Ord + ToString, Entry> Paginator<Id, Entry> {
    /// A `max_entries` of 0 means no limit, and an empty `token` starts the listing.
    pub fn new(max_entries: i32, token: &str, parse_id: fn(&str) -> Option<Id>) -> Result<Self> {
        let max_entries = match usize::try_from(max_entries) {
            Ok(0) => usize::MAX,
            Ok(limit) => limit,
            Err(_) => return Err(Error::Invalid(format!("max_entries cannot be negative, as {max_entries} is"))),
        };
        let start_after = match token {
            "" => None,
            token => Some(parse_id(token).ok_or_else(|| Error::InvalidToken(token.into()))?),
        };
        Ok(Self { start_after, max_entries, entries: Vec::new(), last_id: None, has_more: false })
    }

    pub fn start_after(&self) -> Option<&Id> {
        self.start_after.as_ref()
    }

    /// Whether further entries can no longer change the reply.
    pub fn is_complete(&self) -> bool {
        self.has_more
    }

    pub fn push(&mut self, id: Id, entry: Entry) {
        if self.start_after.as_ref().is_some_and(|start_after| id <= *start_after) {
            return;
        }
        if self.entries.len() < self.max_entries {
            self.entries.push(entry);
            self.last_id = Some(id);
        } else {
            self.has_more = true;
        }
    }

    pub fn finish(self) -> ListReply<Entry> {
        let next_token = match self.last_id {
            Some(last_id) if self.has_more => last_id.to_string(),
            _ => String::new(),
        };
        ListReply { entries: self.entries, next_token }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(max_entries: i32, token: &str) -> Result<ListReply<u32>> {
        let mut paginator = Paginator::new(max_entries, token, |token| token.parse().ok())?;
        for id in [10, 20, 30, 40] {
            paginator.push(id, id);
        }
        Ok(paginator.finish())
    }

    fn reply(entries: &[u32], next_token: &str) -> ListReply<u32> {
        ListReply { entries: entries.to_vec(), next_token: next_token.into() }
    }

    #[test]
    fn a_listing_continues_after_its_token_even_if_that_entry_is_deleted() {
        assert_eq!(list(0, "").unwrap(), reply(&[10, 20, 30, 40], ""));
        assert_eq!(list(2, "").unwrap(), reply(&[10, 20], "20"));
        assert_eq!(list(2, "20").unwrap(), reply(&[30, 40], ""));
        assert_eq!(list(1, "25").unwrap(), reply(&[30], "30"));
        assert!(matches!(list(1, "x"), Err(Error::InvalidToken(_))));
        assert!(matches!(list(-1, ""), Err(Error::Invalid(_))));
    }
}
