//! Searches for an order of one family's commands, with porcupine-rs.

use std::collections::HashMap;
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

impl Model for Store {
    type State = Values;
    /// With what it found, if that is known.
    type Op = (Request, Option<Values>);
    type Metadata = ();

    fn init() -> Values {
        [ABSENT; FAMILY_KEYS]
    }

    fn step(values: &Values, (request, found): &Self::Op) -> (bool, Values) {
        (found.is_none_or(|found| request.keys.agree(&found, values)), request.apply(*values))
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
        Some(Operation::<Store> {
            client_id: None,
            call_time: record.called.as_nanos() as i64,
            return_time: returned.as_nanos() as i64,
            op: (record.request, record.found().copied()),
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
