//! Each bad history stands beside a good one that differs in one place.

use std::ops::Range;
use std::time::Duration;

use super::*;
use crate::faults::history::Action::{self, Read, Replace, Swap, Write};
use crate::faults::history::Outcome::{Found, Nonsense, NotDone, Unknown, Written};
use crate::faults::history::{Keys, Request};

const FIRST: Keys = Keys(0b01);
const BOTH: Keys = Keys(0b11);

fn record(seconds: Range<u64>, keys: Keys, action: Action, outcome: Outcome) -> Record {
    let [called, returned] = [seconds.start, seconds.end].map(Duration::from_secs);
    let request = Request { family: 0, keys, action };
    Record { client: 0, called, returned, place: None, request, outcome }
}

fn found(first: Value, second: Value) -> Outcome {
    Found([first, second, ABSENT, ABSENT])
}

fn read_back(left: Outcome) -> Vec<Record> {
    vec![record(1000..1001, Keys::ALL, Read, left)]
}

/// The property that `history` violates, if it leaves `left` in the store.
fn judge(history: &[Record], left: Outcome) -> Option<Property> {
    Checker::new(0).check(history.to_vec(), read_back(left)).err().map(|found| found.property)
}

#[test]
fn a_lost_write_is_rejected() {
    let history =
        |last| [record(0..1, FIRST, Write(1), Written), record(2..3, FIRST, Write(2), last)];
    assert_eq!(judge(&history(Written), found(2, 0)), None);
    assert_eq!(judge(&history(Unknown), found(1, 0)), None);
    assert_eq!(judge(&history(Written), found(1, 0)), Some(Property::Durability));
    assert_eq!(judge(&history(Unknown), found(0, 0)), Some(Property::Durability));
}

#[test]
fn a_write_that_is_lost_in_a_later_round_is_rejected() {
    let mut checker = Checker::new(0);
    let history =
        vec![record(0..1, BOTH, Write(1), Written), record(2..3, FIRST, Write(2), Unknown)];
    checker.check(history, read_back(found(1, 1))).unwrap();
    assert_eq!(checker.families(&[]), [0]);

    let mut later = |left| checker.check(Vec::new(), read_back(left)).map_err(|v| v.property);
    assert_eq!(later(found(1, 0)), Err(Property::Durability));
    assert_eq!(later(found(2, 1)), Ok(()));
    assert_eq!(later(found(1, 1)), Err(Property::Durability));
}

#[test]
fn a_stale_read_is_rejected() {
    let history = |read| {
        let writes =
            [record(0..1, FIRST, Write(1), Written), record(2..4, FIRST, Write(2), Written)];
        [&writes[..], &[record(read..6, FIRST, Read, found(1, 0))]].concat()
    };
    assert_eq!(judge(&history(3), found(2, 0)), None);
    assert_eq!(judge(&history(5), found(2, 0)), Some(Property::Linearizability));
}

#[test]
fn a_repeated_command_is_rejected() {
    let history = |between, last| {
        [
            record(0..1, FIRST, Write(1), Unknown),
            record(2..3, FIRST, Swap(2), found(between, 0)),
            record(4..5, FIRST, Read, found(last, 0)),
        ]
    };
    assert_eq!(judge(&history(1, 2), found(2, 0)), None);
    assert_eq!(judge(&history(0, 1), found(1, 0)), None);
    assert_eq!(judge(&history(1, 1), found(1, 0)), Some(Property::Linearizability));

    let finds_itself = [record(0..1, FIRST, Swap(1), found(1, 0))];
    assert_eq!(judge(&finds_itself, found(1, 0)), Some(Property::Linearizability));
}

#[test]
fn a_write_that_was_not_done_must_not_appear() {
    let history = |outcome| [record(0..1, FIRST, Write(1), outcome)];
    assert_eq!(judge(&history(NotDone), found(0, 0)), None);
    assert_eq!(judge(&history(Unknown), found(1, 0)), None);
    assert_eq!(judge(&history(NotDone), found(1, 0)), Some(Property::NotDone));
}

#[test]
fn half_of_a_write_to_two_keys_is_rejected() {
    let history = |seen| [record(0..9, BOTH, Write(1), Written), record(1..2, BOTH, Read, seen)];
    assert_eq!(judge(&history(found(0, 0)), found(1, 1)), None);
    assert_eq!(judge(&history(found(1, 0)), found(1, 1)), Some(Property::Linearizability));
}

#[test]
fn a_pipeline_that_runs_out_of_order_is_rejected() {
    let history = |places: [Option<usize>; 2], seen| {
        let write = |key: usize| Record {
            place: places[key],
            ..record(0..9, Keys(1 << key), Write(key as u64 + 1), Written)
        };
        [write(0), write(1), record(1..2, BOTH, Read, seen)]
    };
    assert_eq!(judge(&history([None; 2], found(0, 2)), found(1, 2)), None);
    assert_eq!(judge(&history([Some(0), Some(1)], found(1, 0)), found(1, 2)), None);
    let overtaken = history([Some(0), Some(1)], found(0, 2));
    assert_eq!(judge(&overtaken, found(1, 2)), Some(Property::PipelineOrder));
}

#[test]
fn two_replacements_of_one_value_are_rejected() {
    let replace = |value, seen| record(0..1, BOTH, Replace { expected: [0; 4], value }, seen);
    let history = |seen| [replace(1, found(0, 0)), replace(2, seen)];
    assert_eq!(judge(&history(found(1, 1)), found(1, 1)), None);
    assert_eq!(judge(&history(found(0, 0)), found(1, 1)), Some(Property::Linearizability));
    assert_eq!(judge(&history(Unknown), found(2, 2)), Some(Property::Durability));
}

#[test]
fn a_value_from_the_future_or_from_nowhere_is_rejected() {
    let early = [record(0..1, FIRST, Read, found(1, 0)), record(2..3, FIRST, Write(1), Unknown)];
    assert_eq!(judge(&early, found(1, 0)), Some(Property::Linearizability));
    assert_eq!(judge(&early[1..], found(7, 0)), Some(Property::Replies));

    let garbled = [record(0..1, FIRST, Read, Nonsense("?".into()))];
    assert_eq!(judge(&garbled, found(0, 0)), Some(Property::Replies));
}

#[test]
fn many_unknown_outcomes_do_not_keep_a_lost_write_from_being_found() {
    let unknown = (1..400).map(|value| record(value..value + 1, BOTH, Write(value), Unknown));
    let history: Vec<_> = unknown.chain([record(500..501, BOTH, Write(500), Written)]).collect();
    assert_eq!(judge(&history, found(200, 200)), None);
    assert_eq!(judge(&history, found(0, 0)), Some(Property::Durability));
}

#[test]
fn only_so_many_families_are_remembered() {
    let mut reads = vec![read_back(found(0, 0)).remove(0); SETTLED_MAX + 10];
    reads.iter_mut().zip(0..).for_each(|(read, family)| read.request.family = family);
    let mut checker = Checker::new(0);
    checker.check(Vec::new(), reads).unwrap();

    let (retired, kept) = (checker.retire(), checker.families(&[]));
    assert_eq!((retired.len(), kept.len()), (10, SETTLED_MAX));
    assert!(retired.iter().all(|family| !kept.contains(family)));
}
