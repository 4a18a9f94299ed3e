//! Commands across groups: how many rounds they take, what they wait for, and reads that are in no log.

use psmr_paxos::plant::Bug;
use psmr_sim::{Crash, Property, Reached, Threads};

use crate::registers::{read, write};
use crate::*;

const FAR: u64 = 1 << 30;

fn worker(index: usize) -> Threads {
    [A, B, C]
        .into_iter()
        .map(|node| Threads::of_worker(node, index))
        .reduce(|all, one| all | one)
        .unwrap()
}

/// How long `commands` take that client 0 sends together.
fn time_of(
    cluster: &mut Scenario,
    commands: impl IntoIterator<Item = registers::Command>,
) -> Duration {
    let start = cluster.now();
    let calls = Vec::from_iter(commands.into_iter().map(|command| cluster.submit(0, command)));
    calls.into_iter().for_each(|call| _ = cluster.wait_for(call).unwrap());
    cluster.now() - start
}

#[test]
fn a_marker_is_synced_while_its_batch_is() {
    tell(plain, |cluster| {
        cluster.slow_disk(!Threads::CLIENTS, ms(40));
        cluster.run(ms(500));
        let times = [0, 1, 2, 3, 4].map(|value| {
            cluster.run(ms(130));
            time_of(cluster, [write(&[0, 1], value)])
        });
        assert!(times.iter().min() < Some(&ms(60)), "{times:?}");
    });
}

#[test]
fn a_marker_whose_batch_is_lost_holds_its_group_up_only_until_the_election() {
    tell(plain, |cluster| {
        // Node C then coordinates stream 1 as well as `all`.
        cluster.pause(node(B));
        cluster.wait_until(|cluster| cluster.coordinator(1) == Some(C));
        cluster.resume(node(B));
        cluster.call(1, write(&[1], 1)).unwrap();
        cluster.run(ms(20));

        let slots = [1, ALL].map(|stream| cluster.stream(A, stream).decided());
        cluster.cut(Threads::of_worker(C, 0), node(A) | node(B));
        cluster.submit(0, write(&[0, 1], 2));
        cluster.wait_until(|cluster| cluster.stream(A, 1).decided() > slots[0]);
        assert_eq!(cluster.stream(A, ALL).decided(), slots[1], "only the marker has left node C");
        // Or its resend would fill the slot.
        cluster.pause(Threads::of_client(0));
        cluster.crash(C, Crash::Kill);

        assert_eq!(cluster.call(1, read(&[1])), Ok(vec![1]));
        // The one that answers may know of the empty batch before the other does.
        let decided = [A, B].map(|node| cluster.stream(node, ALL).decided());
        assert_eq!(decided.into_iter().max(), Some(slots[1] + 1));
    });
}

#[test]
fn a_read_of_both_groups_takes_no_slot() {
    tell(plain, |cluster| {
        cluster.call(0, write(&[0, 1], 5)).unwrap();
        cluster.run(ms(100));
        let slots =
            |cluster: &Scenario| [0, 1, ALL].map(|stream| cluster.stream(A, stream).decided());
        let before = slots(cluster);
        assert_eq!(cluster.call(1, read(&[0, 1])), Ok(vec![5, 5]));
        cluster.run(ms(100));
        assert_eq!(slots(cluster), before);
        assert!(cluster.count(Reached::UnloggedPiece) >= 2);
    });
}

/// Group 0 answers its piece, both registers are written in turn, and only then does group 1 get its own.
fn writes_between_the_pieces_of_a_read(cluster: &mut Scenario) {
    cluster.call(1, read(&[0, 1])).unwrap();
    cluster.link(Threads::of_client(1), worker(1), ms(50), FAR);
    let call = cluster.submit(1, read(&[0, 1]));
    cluster.run(ms(10));
    cluster.call(0, write(&[0], 1)).unwrap();
    cluster.call(0, write(&[1], 2)).unwrap();
    assert!(cluster.outcome(call).is_none());
    cluster.wait_for(call).unwrap();
}

#[test]
fn a_read_that_meets_a_write_starts_over() {
    tell(plain, writes_between_the_pieces_of_a_read);
    for bug in [Bug::UncheckedRead, Bug::IndexBeforeNote] {
        catch(bug, Property::Linearizability, plain, writes_between_the_pieces_of_a_read);
    }
}

#[test]
fn a_client_that_keeps_changing_lanes_waits_once() {
    tell(plain, |cluster| {
        cluster.link(Threads::of_client(0), !Threads::CLIENTS, ms(20), FAR);
        let mixed = || [write(&[0], 1), write(&[0, 1], 2), read(&[1]), write(&[1], 3)];
        time_of(cluster, mixed());
        let time = time_of(cluster, [(); 4].into_iter().flat_map(|()| mixed()));
        assert!(time < ms(3 * 40), "{time:?}");
    });
}

#[test]
fn a_sequence_that_waits_keeps_its_order_and_holds_up_no_other() {
    tell(plain, |cluster| {
        cluster.link(Threads::of_client(0), worker(1), ms(100), FAR);
        let slow = cluster.submit_in(0, 0, write(&[1], 1));
        cluster.run(ms(1));
        let behind = [write(&[0], 2), write(&[0, 1], 3)].map(|it| cluster.submit_in(0, 0, it));
        cluster.run(ms(1));
        for (command, found) in [(write(&[0], 4), vec![0]), (write(&[0, 3], 5), vec![4, 0])] {
            let other = cluster.submit_in(0, 1, command);
            assert_eq!(cluster.wait_for(other), Ok(found));
        }
        assert!(cluster.outcome(slow).is_none());
        assert_eq!(behind.map(|call| cluster.wait_for(call)), [Ok(vec![5]), Ok(vec![2, 1])]);
    });
}
