//! Each checker rejects a history that breaks its property, and accepts its nearest neighbour.

use std::time::Duration;

use psmr_runtime::{Error, Reason, Service, Standalone};

use super::Property::{
    EqualReplicas, ExactlyOnce, KeyOrder, Linearizability, NotDone, PipelineOrder,
};
use super::*;
use crate::coverage::{Coverage, Reached};
use crate::instrumented::{CallId, Circumstances};
use crate::random::ms;
use crate::workload::probe::{Command, Kind, Probe, Reply};

const PARTITIONS: usize = 2;
const UNKNOWN: Error = Error::Unknown(Reason::Stopped);
const NOT_DONE: Error = Error::NotDone(Reason::Stopped);

/// Writes a history, with two replicas that run whatever they are told to.
struct HistoryBuilder {
    history: History<Probe>,
    replicas: [Standalone<Probe>; 2],
    now: Duration,
}

impl HistoryBuilder {
    fn new() -> Self {
        let replicas = [(); 2].map(|()| Standalone::new(Probe::default(), 1, PARTITIONS));
        Self { history: History::new(), replicas, now: Duration::ZERO }
    }

    fn call(&mut self, proxy: u64, kind: Kind, keys: &[u64]) -> CallId {
        let id = self.history.next_id();
        let command = Command { kind, id: id as u64, keys: keys.into(), padding: String::new() };
        let access = Probe::default().access(&command);
        self.history.submit((proxy, None), command, access, self.now);
        id
    }

    fn run(&mut self, node: usize, call: CallId) -> Reply {
        let reply = self.replicas[node].execute(self.history.calls[call].command.clone()).unwrap();
        self.history.execute(
            call,
            (0, node, 0),
            Circumstances { time_us: None, version: 1 },
            Some(reply.clone()),
            self.now,
        );
        reply
    }

    fn end(&mut self, call: CallId, outcome: Result<Reply, Error>) {
        self.history.finish(call, outcome, self.now);
    }

    fn answer(&mut self, node: usize, call: CallId) {
        let reply = self.run(node, call);
        self.end(call, Ok(reply));
    }

    /// A call that `node` answers at once.
    fn serve(&mut self, node: usize, proxy: u64, kind: Kind, keys: &[u64]) -> CallId {
        let call = self.call(proxy, kind, keys);
        self.answer(node, call);
        call
    }
}

fn violated(tell: impl FnOnce(&mut HistoryBuilder)) -> Vec<Property> {
    let mut story = HistoryBuilder::new();
    tell(&mut story);
    let violations = check_history(&story.history, &Probe::default(), PARTITIONS);
    violations.into_iter().map(|violation| violation.property).collect()
}

#[test]
fn a_read_may_miss_a_write_only_if_they_overlap() {
    let overlapping = violated(|story| {
        let read = story.call(1, Kind::Read, &[0]);
        story.serve(0, 0, Kind::Append, &[0]);
        story.answer(1, read);
    });
    let stale = violated(|story| {
        story.serve(0, 0, Kind::Append, &[0]);
        story.serve(1, 1, Kind::Read, &[0]);
    });
    assert_eq!((overlapping, stale), (vec![], vec![Linearizability]));
}

#[test]
fn a_read_may_not_see_a_write_that_comes_after_its_reply() {
    let from_the_future = violated(|story| {
        let read = story.call(1, Kind::Read, &[0]);
        story.run(0, read);
        let write = story.call(0, Kind::Append, &[0]);
        let [_, seen] = [write, read].map(|call| {
            story.replicas[1].execute(story.history.calls[call].command.clone()).unwrap()
        });
        story.end(read, Ok(seen));
        story.answer(0, write);
    });
    assert_eq!(from_the_future, [Linearizability]);
}

#[test]
fn a_read_of_two_keys_needs_one_moment_for_both() {
    let torn = violated(|story| {
        let read = story.call(1, Kind::Read, &[0, 1]);
        story.serve(0, 0, Kind::Append, &[0]);
        let second = story.serve(0, 0, Kind::Append, &[1]);
        story.run(1, second);
        story.answer(1, read);
    });
    assert_eq!(torn, [Linearizability]);
}

#[test]
fn a_write_may_neither_miss_an_earlier_one_nor_run_after_its_reply() {
    let lost = violated(|story| {
        story.serve(0, 0, Kind::Append, &[0]);
        story.serve(1, 1, Kind::Append, &[0]);
    });
    let late = violated(|story| {
        let write = story.call(0, Kind::Append, &[0]);
        let guess = story.replicas[1].execute(story.history.calls[write].command.clone());
        story.end(write, Ok(guess.unwrap()));
        story.run(0, write);
    });
    assert_eq!([lost, late], [[Linearizability]; 2]);
}

#[test]
fn replicas_run_writes_on_one_key_in_one_order() {
    let crossed = |keys: [u64; 2]| {
        violated(|story| {
            let [one, other] = keys.map(|key| story.serve(0, key, Kind::Append, &[key]));
            story.run(1, other);
            story.run(1, one);
        })
    };
    assert_eq!((crossed([0, 1]), crossed([0, 0])), (vec![], vec![EqualReplicas]));
}

#[test]
fn a_write_runs_once_and_a_read_at_least_once() {
    let twice = |kind| {
        violated(|story| {
            let call = story.serve(0, 0, kind, &[0]);
            story.run(0, call);
        })
    };
    let never = violated(|story| {
        let call = story.call(0, Kind::Append, &[0]);
        story.end(call, Ok(Reply::default()));
    });
    assert_eq!(twice(Kind::Read), []);
    assert!(twice(Kind::Append).contains(&ExactlyOnce) && never.contains(&ExactlyOnce));
}

#[test]
fn a_write_that_was_given_up_may_run_only_if_its_outcome_is_unknown() {
    let runs_after = |error| {
        violated(|story| {
            let write = story.call(0, Kind::Append, &[0]);
            story.end(write, Err(error));
            story.run(0, write);
        })
    };
    assert_eq!((runs_after(UNKNOWN), runs_after(NOT_DONE)), (vec![], vec![NotDone]));
}

#[test]
fn only_calls_of_one_client_on_one_key_keep_their_order() {
    let swapped = |first, (proxy, second, key)| {
        violated(|story| {
            let earlier = story.call(0, first, &[0]);
            story.serve(0, proxy, second, &[key]);
            story.answer(0, earlier);
        })
    };
    assert_eq!(swapped(Kind::Append, (1, Kind::Append, 0)), []);
    assert_eq!(swapped(Kind::Append, (0, Kind::Append, 1)), []);
    assert_eq!(swapped(Kind::Append, (0, Kind::Append, 0)), [KeyOrder]);
    assert_eq!(swapped(Kind::Append, (0, Kind::Read, 0)), [KeyOrder]);
    assert_eq!(swapped(Kind::Read, (0, Kind::Append, 0)), [KeyOrder]);
    assert_eq!(swapped(Kind::AppendAll, (0, Kind::Append, 1)), [KeyOrder]);
}

#[test]
fn a_clients_second_read_may_not_see_less_than_its_first() {
    let backwards = violated(|story| {
        let [first, second] = [(); 2].map(|()| story.call(0, Kind::Read, &[0]));
        story.serve(0, 1, Kind::Append, &[0]);
        story.answer(0, first);
        story.answer(1, second);
    });
    assert_eq!(backwards, [KeyOrder]);
}

#[test]
fn a_write_of_unknown_outcome_may_not_run_after_a_later_read() {
    let overtaken = violated(|story| {
        let write = story.call(0, Kind::Append, &[0]);
        story.end(write, Err(UNKNOWN));
        story.serve(0, 0, Kind::Read, &[0]);
        story.run(0, write);
    });
    assert_eq!(overtaken, [KeyOrder]);
}

#[test]
fn only_a_new_proxy_may_reach_a_new_cluster() {
    let moves = |proxy| {
        violated(|story| {
            story.serve(0, 0, Kind::Append, &[0]);
            let call = story.serve(1, proxy, Kind::Append, &[0]);
            story.history.calls[call].executions[0].cluster = 1;
        })
    };
    assert_eq!((moves(1), moves(0)), (vec![], vec![Property::Membership]));
}

#[test]
fn an_epoch_has_one_set_of_members() {
    let mut membership = Membership::default();
    let mut adopt = |place, acceptor| {
        let members = psmr_paxos::Members { acceptors: vec![acceptor], ..Default::default() };
        membership.check_members(0, place, &members).is_ok()
    };
    assert!(adopt((0, 0, 1), 7) && adopt((0, 0, 1), 7) && adopt((0, 0, 2), 8));
    assert!(!adopt((0, 0, 1), 8));
}

#[test]
fn an_incarnation_ends_with_its_storage() {
    let mut membership = Membership::default();
    membership.lose(7);
    assert_eq!([7, 8].map(|id| membership.check_incarnation(0, id).is_ok()), [false, true]);
}

#[test]
fn a_slot_holds_one_batch() {
    let mut agreement = Agreement::default();
    let mut decide =
        |node, place, batch: u8| agreement.check(node, place, &vec![batch].into()).is_ok();
    assert!(decide(0, (0, 0, 0), 1) && decide(1, (0, 0, 0), 1));
    assert!(decide(0, (1, 0, 0), 2) && decide(0, (0, 1, 0), 2) && decide(0, (0, 0, 1), 2));
    assert!(!decide(2, (0, 0, 0), 2));
}

#[test]
fn digests_are_all_equal() {
    assert!(replicas::check_digests(0, &[(0, 5), (1, 5), (2, 5)]).is_ok());
    assert!(replicas::check_digests(0, &[(0, 5), (1, 5), (2, 6)]).is_err());
}

#[test]
fn service_after_recovery_is_prompt_and_without_errors() {
    let served = |latency, outcome: Option<Result<Reply, Error>>, replaced| {
        let mut story = HistoryBuilder::new();
        let call = story.call(0, Kind::Read, &[0]);
        story.now = latency;
        outcome.into_iter().for_each(|outcome| story.end(call, outcome));
        progress::check_served(&story.history.calls, ms(20), replaced).is_ok()
    };
    let (reply, replaced) = (Ok(Reply::default()), Err(Error::NotDone(Reason::ClusterReplaced)));
    assert!(served(ms(20), Some(reply.clone()), false) && !served(ms(21), Some(reply), false));
    assert!(served(ms(1), Some(replaced.clone()), true) && !served(ms(1), Some(replaced), false));
    assert!(!served(ms(1), Some(Err(NOT_DONE)), true) && !served(ms(1), None, true));
}

#[test]
fn a_run_without_faults_has_no_second_election() {
    let mut coverage = Coverage::default();
    coverage.note(Reached::Reply);
    assert!(progress::check_stability(&coverage).is_ok());
    coverage.note(Reached::Reelection);
    assert!(progress::check_stability(&coverage).is_err());
}

#[test]
fn commands_on_different_keys_keep_their_order_only_within_a_sequence() {
    let swapped = |sequences: [Option<u32>; 2]| {
        violated(|story| {
            let calls = [0, 1].map(|key| story.call(0, Kind::Append, &[key]));
            calls.iter().for_each(|&call| story.history.calls[call].sequence = sequences[call]);
            calls.iter().rev().for_each(|&call| story.answer(0, call));
        })
    };
    assert_eq!([swapped([None, None]), swapped([Some(0), Some(1)])], [[], []]);
    assert_eq!(swapped([Some(0), Some(0)]), [PipelineOrder]);
}
