//! Judges histories, round by round, in memory that does not grow with the rounds.

mod linearizability;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap};

use self::linearizability::Verdict;
use super::history::{ABSENT, Family, Outcome, Record, Value, Values};
use super::report::{Property, Violation};

/// How many families of earlier rounds are read again after each round.
const SETTLED_MAX: usize = 256;

/// Remembers of earlier rounds only what some of their families must still hold.
#[derive(Debug)]
pub(super) struct Checker {
    settled: BTreeMap<Family, Settled>,
    random: fastrand::Rng,
}

/// A family that no client uses any more.
#[derive(Debug)]
struct Settled {
    values: Values,
    /// Of writes whose outcome is unknown, and which may yet take effect.
    late: Vec<Value>,
}

impl Checker {
    pub(super) fn new(seed: u64) -> Checker {
        Checker { settled: BTreeMap::new(), random: fastrand::Rng::with_seed(seed) }
    }

    /// The families that have to be read, once the clients have stopped, to check this `history`.
    pub(super) fn families(&self, history: &[Record]) -> Vec<Family> {
        let mut families: Vec<_> = history.iter().map(|record| record.request.family).collect();
        families.extend(self.settled.keys());
        families.sort_unstable();
        families.dedup();
        families
    }

    /// Checks a round's `history`, whose families are new, with an answered read of all keys of each
    /// of the [`families`](Self::families).
    pub(super) fn check(
        &mut self,
        history: Vec<Record>,
        read_back: Vec<Record>,
    ) -> Result<(), Violation> {
        let mut families: HashMap<Family, Vec<Record>> = HashMap::new();
        for record in history {
            families.entry(record.request.family).or_default().push(record);
        }
        for read in read_back {
            let family = read.request.family;
            let values = *read.found().ok_or_else(|| nonsense(&read))?;
            if let Some(settled) = self.settled.get_mut(&family) {
                settled.advance(values, &read)?;
                continue;
            }
            let mut records = families.remove(&family).unwrap_or_default();
            records.sort_by_key(|record| record.called);
            records.push(read);
            check_family(&records).map_err(|violation| violation.with_history(&records))?;
            self.settled.insert(family, Settled::after(&records, values));
        }
        assert!(families.is_empty(), "every family is read back");
        Ok(())
    }

    /// Forgets the families that are too many, and names them. They are chosen at random, so that
    /// some stay for many rounds.
    pub(super) fn retire(&mut self) -> Vec<Family> {
        let mut families: Vec<_> = self.settled.keys().copied().collect();
        self.random.shuffle(&mut families);
        families.truncate(families.len().saturating_sub(SETTLED_MAX));
        families.iter().for_each(|family| drop(self.settled.remove(family)));
        families
    }
}

impl Settled {
    fn after(records: &[Record], values: Values) -> Settled {
        let unknown = records.iter().filter(|record| record.outcome == Outcome::Unknown);
        let mut late: Vec<_> = unknown.filter_map(|record| record.request.value()).collect();
        // A write that has been seen has had its one turn.
        late.retain(|late| {
            !records.iter().filter_map(Record::found).any(|seen| seen.contains(late))
        });
        Settled { values, late }
    }

    fn advance(&mut self, values: Values, read: &Record) -> Result<(), Violation> {
        if !values.iter().zip(self.values).all(|(new, old)| *new == old || self.late.contains(new))
        {
            let earlier = self.values;
            return Err(Property::Durability
                .violated(format!("the keys held {earlier:?} after an earlier round: {read}")));
        }
        self.values = values;
        self.late.retain(|late| !values.contains(late));
        Ok(())
    }
}

/// `records` end with the read back.
fn check_family(records: &[Record]) -> Result<(), Violation> {
    check_sources(records)?;
    let (read_back, before) = records.split_last().expect("there is a read back");
    let family = read_back.request.family;
    let unordered =
        || Vec::from_iter(records.iter().map(|it| Record { place: None, ..it.clone() }));
    match linearizability::check(records) {
        Verdict::Linearizable => Ok(()),
        Verdict::Undecided => Err(Property::Linearizability
            .violated(format!("the search for an order of family {family} ran out of time"))),
        Verdict::Illegal if linearizability::check(&unordered()) == Verdict::Linearizable => {
            let cause = format!("only another order of its commands explains family {family}");
            Err(Property::PipelineOrder.violated(cause))
        }
        Verdict::Illegal if linearizability::check(before) == Verdict::Linearizable => {
            let cause = format!("the acknowledged writes cannot have left this: {read_back}");
            Err(Property::Durability.violated(cause))
        }
        Verdict::Illegal => Err(Property::Linearizability.violated(format!(
            "no order of the commands on family {family} explains their replies"
        ))),
    }
}

/// Every value that was found must come from a write that may have been done.
fn check_sources(records: &[Record]) -> Result<(), Violation> {
    let writers: HashMap<Value, &Record> =
        records.iter().filter_map(|record| Some((record.request.value()?, record))).collect();
    for record in records {
        if let Outcome::Nonsense(_) = record.outcome {
            return Err(nonsense(record));
        }
        for value in record.found().into_iter().flatten().filter(|&&value| value != ABSENT) {
            let writer = writers.get(value).ok_or_else(|| nonsense(record))?;
            if writer.outcome == Outcome::NotDone {
                return Err(Property::NotDone.violated(format!("{writer}; and yet {record}")));
            }
        }
    }
    Ok(())
}

fn nonsense(record: &Record) -> Violation {
    Property::Replies.violated(format!("no command on these keys can have caused this: {record}"))
}
