//! Searches for an order of one family's commands, with porcupine-rs.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};

use crate::faults::history::{ABSENT, FAMILY_KEYS, Outcome, Record, Request, Value, Values};

/// The search takes milliseconds, since a family has few commands and few of them overlap.
const SEARCH_MAX: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Linearizable,
    Illegal,
    Undecided,
}

/// One family of a store that is not replicated.
#[derive(Clone)]
struct Store;

/// Where a request stands in a pipeline, which is named by its client and its time.
#[derive(Clone, Copy, Debug)]
struct Place {
    client: usize,
    called: Duration,
    index: usize,
}

impl Model for Store {
    /// With the pipeline and the index of each client's last pipelined request.
    type State = (Values, BTreeMap<usize, (Duration, usize)>);
    /// With what it found, if that is known.
    type Op = (Request, Option<Values>, Option<Place>);
    type Metadata = ();

    fn init() -> Self::State {
        ([ABSENT; FAMILY_KEYS], BTreeMap::new())
    }

    fn step(
        (values, latest): &Self::State,
        (request, found, place): &Self::Op,
    ) -> (bool, Self::State) {
        let mut latest = latest.clone();
        let is_overtaken = place.is_some_and(|Place { client, called, index }| {
            latest
                .insert(client, (called, index))
                .is_some_and(|last| last.0 == called && last.1 > index)
        });
        let fits = found.is_none_or(|found| request.keys.agree(&found, values));
        (fits && !is_overtaken, (request.apply(*values), latest))
    }
}

/// A write whose outcome is unknown would overlap all that follows, and each would double the search.
/// But values are unique: if one was found, its write was done by then, and if not, the write can be
/// left out without changing any reply.
pub(super) fn check(records: &[Record]) -> Verdict {
    let mut first_found: HashMap<Value, Duration> = HashMap::new();
    for record in records {
        for &value in record.found().into_iter().flatten() {
            let time = first_found.entry(value).or_insert(record.returned);
            *time = record.returned.min(*time);
        }
    }
    let operation = |record: &Record| {
        let returned = match record.outcome {
            Outcome::Written | Outcome::Found(_) => record.returned,
            Outcome::Unknown => record.called.max(*first_found.get(&record.request.value()?)?),
            Outcome::NotDone | Outcome::Nonsense(_) => return None,
        };
        let Record { client, called, .. } = *record;
        let place = record.place.map(|index| Place { client, called, index });
        Some(Operation::<Store> {
            client_id: None,
            call_time: record.called.as_nanos() as i64,
            return_time: returned.as_nanos() as i64,
            op: (record.request, record.found().copied(), place),
            metadata: None,
        })
    };
    match check_operations_timeout(
        &Vec::from_iter(records.iter().filter_map(operation)),
        SEARCH_MAX,
    ) {
        CheckResult::Ok => Verdict::Linearizable,
        CheckResult::Illegal => Verdict::Illegal,
        CheckResult::Unknown => Verdict::Undecided,
    }
}
