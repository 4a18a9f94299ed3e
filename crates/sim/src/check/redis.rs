//! What Redis clients have seen, judged without a look inside the nodes.
//!
//! They append numbers to *lists*, each number in one command only, and take locks that expire.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::channels::ChannelHistory;
use super::queues::QueueHistory;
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
    pub(crate) connection: u64,
    /// Of its connection's appends, those before this number were sent before it.
    pub(crate) after: usize,
    pub(crate) sent_at: Duration,
    pub(crate) answered_at: Duration,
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
    /// In the order of their replies.
    pub(crate) reads: Vec<Read>,
    pub(crate) leases: Vec<Lease>,
    pub(crate) queues: QueueHistory,
    pub(crate) channel: ChannelHistory,
}

impl RedisHistory {
    /// A cluster that `was_replaced` has lost its lists and locks.
    pub(crate) fn check(&self, was_replaced: bool) -> Vec<Verdict> {
        let each_read = |check: fn(&Self, &Read) -> Verdict| {
            self.reads.iter().try_for_each(|read| check(self, read))
        };
        let mut verdicts =
            [Self::check_once, Self::check_not_done, Self::check_order].map(each_read).to_vec();
        verdicts.push(self.queues.check(was_replaced));
        if !was_replaced {
            verdicts.extend([
                each_read(Self::check_complete),
                self.check_pipelines(),
                self.check_leases(),
                self.channel.check(),
            ]);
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

    /// A connection that has seen an append must from then on see its sender's earlier ones, in any list.
    /// It sees its own earlier ones too, and none of its later ones.
    fn check_pipelines(&self) -> Verdict {
        // By reading and then by appending connection: the numbers before this must show.
        let mut due: BTreeMap<u64, BTreeMap<u64, usize>> = BTreeMap::new();
        for read in &self.reads {
            let (due, seen) =
                (due.entry(read.connection).or_default(), BTreeSet::from_iter(&read.numbers));
            for (number, append) in
                self.appends.iter().enumerate().filter(|(_, it)| it.list == read.list)
            {
                let Answer::Done(done_at) = append.outcome else { continue };
                let is_own = append.connection == read.connection;
                let is_due = due.get(&append.connection).is_some_and(|&end| number < end)
                    || is_own && number < read.after && done_at <= read.answered_at;
                let is_early = is_own && number >= read.after;
                if if seen.contains(&number) { is_early } else { is_due } {
                    let at = read.answered_at;
                    return Property::PipelineOrder.violated(format_args!(
                        "a read answered at {at:?} is out of order with Redis write {number}"
                    ));
                }
            }
            for &number in &read.numbers {
                let end = due.entry(self.appends[number].connection).or_default();
                *end = (number + 1).max(*end);
            }
        }
        Ok(())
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

    /// By connection 1, while every append is under way.
    fn read_of(list: usize, numbers: &[usize]) -> Read {
        let (sent_at, answered_at, numbers) = (ms(0), ms(2), numbers.into());
        Read { list, connection: 1, after: 0, sent_at, answered_at, numbers }
    }

    #[test]
    fn a_pipeline_must_show_in_order_across_lists() {
        let judge = |connection, reads: Vec<Read>| {
            let append = |list| Append { list, connection, outcome: Answer::Done(ms(1)) };
            violated(&RedisHistory {
                appends: [0, 1].map(append).into(),
                reads,
                ..Default::default()
            })
        };
        assert_eq!(judge(0, vec![read_of(0, &[]), read_of(1, &[1])]), []);
        assert_eq!(judge(0, vec![read_of(1, &[1]), read_of(0, &[])]), [Property::PipelineOrder]);

        let own = |list, numbers| judge(1, vec![Read { after: 1, ..read_of(list, numbers) }]);
        assert_eq!([own(0, &[0]), own(1, &[])], [[], []]);
        assert_eq!([own(0, &[]), own(1, &[1])], [[Property::PipelineOrder]; 2]);
    }

    #[test]
    fn a_list_must_hold_each_acknowledged_number_once_and_in_order() {
        let read = |numbers: &[usize]| {
            let outcomes = [Answer::Done(ms(1)), Answer::Unknown, Answer::NotDone];
            violated(&RedisHistory {
                appends: outcomes.map(|outcome| Append { list: 0, connection: 0, outcome }).into(),
                reads: vec![Read { sent_at: ms(2), ..read_of(0, numbers) }],
                ..Default::default()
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
