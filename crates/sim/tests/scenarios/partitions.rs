//! Cut links and stalled disks.

use psmr_runtime::Error;
use psmr_runtime::{Replies, Storage};
use psmr_sim::{Crash, Reached, Threads};

use crate::registers::{read, write, write_with_ballast};
use crate::*;

#[test]
fn a_write_that_is_reported_as_not_done_never_appears() {
    tell(plain, |cluster| {
        isolate(cluster, node(A) | Threads::of_client(0));
        let sent = cluster.submit(0, write(&[0], 1));
        cluster.wait_until(|cluster| !cluster.stream(A, 0).is_coordinator());
        cluster.run(ms(10));
        let unsent = [write(&[2], 2), write(&[2, 3], 3)].map(|command| cluster.submit(0, command));

        assert!(matches!(cluster.wait_for(sent), Err(Error::Unknown(_))));
        for call in unsent {
            assert!(matches!(cluster.wait_for(call), Err(Error::NotDone(_))));
        }
        cluster.heal();
        cluster.run(ms(3000));
        assert_eq!(cluster.call(0, read(&[2, 3])), Ok(vec![0, 0]));
    });
}

#[test]
fn an_isolated_coordinator_cannot_remove_its_peers() {
    tell(plain, |cluster| {
        isolate(cluster, node(C) | Threads::of_client(0));
        let remove =
            |name| move |roster: psmr_runtime::step::Roster| roster.removing(name).unwrap();
        assert_eq!(cluster.propose(C, remove("n0")), Some(Ok(())), "it has not missed them yet");
        assert!(cluster.propose(C, remove("n1")).unwrap().is_err());
        cluster.run(ms(1));
        assert_eq!(cluster.stream(C, ALL).in_flight(), 1, "it has voted for the change");

        let stranded = cluster.submit(0, write(&[0, 1], 1));
        assert_eq!(cluster.call(1, write(&[0, 1], 2)), Ok(vec![0, 0]));
        assert!(cluster.wait_for(stranded).is_err());
        cluster.heal();
        cluster.run(ms(3000));
        assert_eq!(cluster.call(0, read(&[0, 1])), Ok(vec![2, 2]));
        assert_eq!(cluster.count(Reached::NewMembers), 0);
    });
}

#[test]
fn the_others_go_on_while_the_coordinators_sync_stalls() {
    tell(plain, |cluster| {
        cluster.slow_disk(node(A), ms(6000));
        let stalled_at = cluster.now();
        assert_eq!(cluster.call(0, write(&[0], 1)), Ok(vec![0]));
        assert!(cluster.count(Reached::SlowWrite) > 0 && cluster.now() < stalled_at + ms(10));

        cluster.wait_until(|cluster| cluster.coordinator(0).is_some_and(|node| node != A));
        assert_eq!(cluster.call(0, write(&[0, 1], 2)), Ok(vec![1, 0]));
        assert!(cluster.now() < stalled_at + ms(2000), "long before the sync ends");
        cluster.run(ms(6000));
    });
}

#[test]
fn a_replica_that_is_behind_in_one_stream_takes_a_snapshot_of_all() {
    tell(small_logs, |cluster| {
        cluster.cut(Threads::of_worker(A, 1), node(B) | node(C));
        cluster.wait_until(|cluster| !cluster.stream(A, 1).is_learning());
        outrun_small_logs(cluster);
        cluster.heal();
        cluster.wait_until(|cluster| cluster.count(Reached::Snapshot) == 1);
    });
}

#[test]
fn streams_that_each_lose_another_replica_leave_one_that_has_missed_nothing() {
    fn two_replicas(cluster: &mut Cluster) {
        small_logs(cluster);
        cluster.nodes[C].replica = false;
    }
    let story = |cluster: &mut Scenario| {
        // Just after the replicas have gossiped, since an audit would stop both replicas before they drift apart.
        cluster.run(ms(1000));
        isolate(cluster, Threads::of_worker(A, 1));
        isolate(cluster, Threads::of_worker(B, 0));
        let commands = [0, 1].repeat(8).into_iter().map(|it| write_with_ballast(&[it], 1, 30_000));
        let calls: Vec<_> = commands.map(|command| cluster.submit(0, command)).collect();
        cluster.run(ms(2000));
        let answered = calls.iter().filter(|&&call| cluster.outcome(call).is_some()).count();
        assert!(answered >= 2, "both groups serve, at least until their logs are full");
    };
    tell(two_replicas, story);
    catch(Bug::UnfencedTrim, Property::Progress, two_replicas, story);
}

#[test]
fn a_coordinator_that_has_slept_through_an_election_serves_no_read() {
    let story = |cluster: &mut Scenario| {
        isolate(cluster, node(A) | Threads::of_client(0));
        cluster.pause(node(A));
        assert_eq!(cluster.call(1, write(&[0], 1)), Ok(vec![0]));
        cluster.resume(node(A));
        cluster.submit(0, read(&[0]));
        cluster.run(ms(10));
        assert!(cluster.stream(A, 0).is_coordinator());
    };
    tell(plain, story);
    catch(Bug::UnconfirmedRead, Property::Linearizability, plain, story);
}

#[test]
fn a_read_sees_a_write_that_a_follower_has_answered_before_the_coordinator_knew() {
    fn followers_answer(cluster: &mut Cluster) {
        (cluster.storage, cluster.replies) = (Storage::Memory, Replies::All);
    }
    let story = |cluster: &mut Scenario| {
        // Far enough for the cut to catch the votes.
        cluster.link(node(A), node(B) | node(C), ms(1), 1 << 30);
        let before = cluster.stream(A, 0).decided();
        let written = cluster.submit(0, write(&[0], 1));
        cluster.wait_until(|it| [B, C].iter().any(|&node| it.stream(node, 0).decided() > before));
        cluster.cut(node(A), node(B) | node(C));
        assert_eq!(cluster.wait_for(written), Ok(vec![0]));
        cluster.submit(1, read(&[0]));
        cluster.run(ms(2));
        assert_eq!(cluster.stream(A, 0).decided(), before);

        // The votes and the read's confirmation then reach the coordinator in one turn.
        cluster.heal();
        cluster.pause(node(A));
        cluster.run(ms(20));
        cluster.resume(node(A));
    };
    tell(followers_answer, story);
    catch(Bug::DecidedAsReadIndex, Property::Linearizability, followers_answer, story);
}

#[test]
fn clients_that_outrun_a_stalled_stream_are_paused_and_lose_nothing() {
    tell(plain, |cluster| {
        cluster.pause(node(B) | node(C));
        let calls = [0, 1].map(|client| {
            let large = |value| write_with_ballast(&[2 * client as u64], value, 500_000);
            Vec::from_iter((1..=14).map(|value| cluster.submit(client, large(value))))
        });
        cluster.wait_until(|cluster| cluster.count(Reached::PausedClient) > 0);
        cluster.heal();
        for (before, call) in calls.into_iter().flat_map(|calls| (0..).zip(calls)) {
            assert_eq!(cluster.wait_for(call), Ok(vec![before]));
        }
    });
}

#[test]
fn the_logs_stay_bounded_while_a_replica_is_down() {
    tell(small_logs, |cluster| {
        cluster.crash(C, Crash::Kill);
        for value in 0..300 {
            cluster.call(0, write_with_ballast(&[value % 2], value, 6000)).unwrap();
        }
        cluster.crash(A, Crash::Kill);
        cluster.start(A);
        for (node, id) in [(A, 0), (A, 1), (B, 0), (B, 1)] {
            let stream = cluster.stream(node, id);
            assert!(stream.first() > stream.decided() / 2, "on the disk of A, in the memory of B");
        }
    });
}
