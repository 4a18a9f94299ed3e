//! Nothing in a log's files, and nothing in its records, panics the node that reads them.

#![no_main]

mod contents;
mod pages;

use arbitrary::Arbitrary;
use libfuzzer_sys::fuzz_target;
use psmr_fuzz::{Edit, Subject};
use psmr_storage::LogOptions;

const SMALL_SEGMENTS: LogOptions = LogOptions { segment_bytes: 16 << 10 };

/// Each with its slot.
type Records = Vec<(u64, Vec<u8>)>;

#[derive(Arbitrary, Debug)]
enum Case<'a> {
    Contents { subject: Subject, edits: Vec<(u8, Edit<'a>)> },
    Pages { reseal: bool, changes: Vec<(u8, pages::Change<'a>)> },
}

fuzz_target!(
    init: {
        assert!(Subject::ALL.into_iter().all(|subject| contents::replay(subject, &[])));
        pages::assert_that_resealing_works();
    },
    |case: Case<'_>| match case {
        Case::Contents { subject, edits } => _ = contents::replay(subject, &edits),
        Case::Pages { reseal, changes } => pages::recover(&changes, reseal),
    }
);
