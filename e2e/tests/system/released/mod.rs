//! What releases have promised, which `e2e/released` records. With `GENERATE=1` these tests add to that record.

mod contents;
mod history;
mod interfaces;
mod record;
mod stored;
