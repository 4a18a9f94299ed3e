//! What Redis clients have seen, judged without a look inside the nodes.
//!
//! They append numbers to *lists*, each number in one command only, and take locks that expire.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::{Property, Verdict};
use crate::random::ms;

/// How far wrong clocks may move a deadline.
const SHIFT_MAX: Duration = ms(1000);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Answer {
    /// With the time of the reply.
    Done(Duration),
    NotDone,
    Unknown,
}

pub(crate) struct Append {
    pub(crate) list: usize,
    /// Names the connection that it was last sent on.
    pub(crate) connection: u64,
    pub(crate) outcome: Answer,
}

pub(crate) struct Read {
    pub(crate) list: usize,
    pub(crate) sent_at: Duration,
    pub(crate) numbers: Vec<usize>,
}

/// A lock that was granted.
pub(crate) struct Lease {
    pub(crate) lock: usize,
    pub(crate) sent_at: Duration,
    pub(crate) granted_at: Duration,
    pub(crate) span: Duration,
}

#[derive(Default)]
pub(crate) struct RedisHistory {
    /// By number.
    pub(crate) appends: Vec<Append>,
    pub(crate) reads: Vec<Read>,
    pub(crate) leases: Vec<Lease>,
}

impl RedisHistory {
    /// A cluster that `was_replaced` has lost its lists and locks.
    pub(crate) fn check(&self, was_replaced: bool) -> Vec<Verdict> {
        let each_read = |check: fn(&Self, &Read) -> Verdict| {
            self.reads.iter().try_for_each(|read| check(self, read))
        };
        let mut verdicts =
            [Self::check_once, Self::check_not_done, Self::check_order].map(each_read).to_vec();
        if !was_replaced {
            verdicts.extend([each_read(Self::check_complete), self.check_leases()]);
        }
        verdicts
    }

    fn check_once(&self, read: &Read) -> Verdict {
        let mut seen = BTreeSet::new();
        read.numbers.iter().find(|&number| !seen.insert(number)).map_or(Ok(()), |number| {
            Property::ExactlyOnce.violated(format_args!("Redis write {number} ran twice"))
        })
    }

    fn check_not_done(&self, read: &Read) -> Verdict {
        let is_denied = |number: &&usize| self.appends[**number].outcome == Answer::NotDone;
        read.numbers.iter().find(is_denied).map_or(Ok(()), |number| {
            Property::NotDone.violated(format_args!("Redis write {number} ran, and was not to"))
        })
    }

    fn check_order(&self, read: &Read) -> Verdict {
        let mut latest = BTreeMap::new();
        for &number in &read.numbers {
            if let Some(later) = latest.insert(self.appends[number].connection, number)
                && later > number
            {
                return Property::KeyOrder
                    .violated(format_args!("Redis write {later} ran before {number}"));
            }
        }
        Ok(())
    }

    fn check_complete(&self, read: &Read) -> Verdict {
        let seen = BTreeSet::from_iter(&read.numbers);
        let is_missed = |(number, append): &(usize, &Append)| {
            matches!(append.outcome, Answer::Done(at) if at < read.sent_at)
                && append.list == read.list
                && !seen.contains(number)
        };
        self.appends.iter().enumerate().find(is_missed).map_or(Ok(()), |(number, _)| {
            let at = read.sent_at;
            Property::Linearizability
                .violated(format_args!("a read sent at {at:?} misses Redis write {number}"))
        })
    }

    fn check_leases(&self) -> Verdict {
        for (index, one) in self.leases.iter().enumerate() {
            let overlaps = |other: &&Lease| {
                other.lock == one.lock && !one.may_precede(other) && !other.may_precede(one)
            };
            if let Some(other) = self.leases[..index].iter().find(overlaps) {
                return Property::Time.violated(format_args!(
                    "lock {} was asked for at {:?}, for {:?}, and granted again at {:?}",
                    one.lock, other.sent_at, other.span, one.granted_at
                ));
            }
        }
        Ok(())
    }
}

impl Lease {
    /// Whether it may have expired when `next` was granted.
    fn may_precede(&self, next: &Self) -> bool {
        self.sent_at + self.span.saturating_sub(SHIFT_MAX) <= next.granted_at
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn violated(history: &RedisHistory) -> Vec<Property> {
        history.check(false).into_iter().filter_map(|it| Some(it.err()?.property)).collect()
    }

    #[test]
    fn a_list_must_hold_each_acknowledged_number_once_and_in_order() {
        let read = |numbers: &[usize]| {
            let outcomes = [Answer::Done(ms(1)), Answer::Unknown, Answer::NotDone];
            violated(&RedisHistory {
                appends: outcomes.map(|outcome| Append { list: 0, connection: 0, outcome }).into(),
                reads: vec![Read { list: 0, sent_at: ms(2), numbers: numbers.into() }],
                leases: Vec::new(),
            })
        };
        assert_eq!([read(&[0]), read(&[0, 1])], [[], []]);
        assert_eq!(read(&[0, 1, 1]), [Property::ExactlyOnce]);
        assert_eq!(read(&[0, 2]), [Property::NotDone]);
        assert_eq!(read(&[1, 0]), [Property::KeyOrder]);
        assert_eq!(read(&[1]), [Property::Linearizability]);
    }

    #[test]
    fn a_lock_must_not_be_granted_again_early() {
        let granted_again = |at| {
            let lease = |at| Lease { lock: 0, sent_at: ms(at), granted_at: ms(at), span: ms(4000) };
            violated(&RedisHistory { leases: vec![lease(0), lease(at)], ..Default::default() })
        };
        assert_eq!(granted_again(2900), [Property::Time]);
        assert_eq!(granted_again(3100), []);
    }
}
