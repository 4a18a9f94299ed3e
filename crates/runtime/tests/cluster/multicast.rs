//! The guarantees of atomic multicast.

use std::collections::{BTreeSet, VecDeque};
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;
use std::{iter, thread};

use psmr_runtime::multicast::{
    Delivery, Endpoint, MESSAGE_BYTES_MAX, Multicast, MulticastError, Receiver,
};
use psmr_runtime::testing::{PATIENCE, TestCluster};
use psmr_runtime::{ClientOptions, Cluster};

const GROUPS: usize = 4;
const SENDERS: u8 = 3;
const MESSAGES: u8 = 200;

fn connect(cluster: &Cluster, service: Multicast) -> Endpoint {
    let options = ClientOptions::default().with_timeout(PATIENCE).with_window(8);
    Endpoint::connect(cluster, service, options).unwrap()
}

fn drain(receiver: &mut Receiver) -> Vec<Delivery> {
    iter::from_fn(|| receiver.deliver(Duration::ZERO).unwrap()).collect()
}

/// Where a sender's message of this number goes: to any of the 15 sets of groups.
fn destinations(sender: u8, number: u8) -> Vec<usize> {
    let set = fastrand::Rng::with_seed(u16::from_be_bytes([sender, number]).into()).u8(1..16);
    (0..GROUPS).filter(|group| set >> group & 1 == 1).collect()
}

fn numbers_to(group: usize, sender: u8) -> impl Iterator<Item = u8> {
    (0..MESSAGES).filter(move |&number| destinations(sender, number).contains(&group))
}

/// Whether one order of all messages fits every sequence: some message is always first in all its groups.
fn have_one_order(sequences: Vec<Vec<Delivery>>) -> bool {
    let mut queues = Vec::from_iter(sequences.into_iter().map(VecDeque::from));
    loop {
        let leads = |delivery: &&Delivery| {
            let first = |&group: &usize| queues[group].front().map(|first| &first.message);
            delivery.groups.iter().all(|group| first(group) == Some(&delivery.message))
        };
        match queues.iter().filter_map(VecDeque::front).find(leads).cloned() {
            Some(next) => next.groups.iter().for_each(|&group| drop(queues[group].pop_front())),
            None => return queues.iter().all(VecDeque::is_empty),
        }
    }
}

#[test]
fn groups_deliver_each_message_once_and_in_one_order_while_nodes_crash() {
    let service = Multicast::default();
    let mut nodes = TestCluster::start_with("workers = 3", [service; 3]);
    let senders = Vec::from_iter((0..SENDERS).map(|_| connect(nodes.cluster(), service)));
    let listener = connect(nodes.cluster(), service);
    let listen = |group| {
        let mut receiver = listener.receiver(group, 0).unwrap();
        let count = (0..SENDERS).flat_map(|sender| numbers_to(group, sender)).count();
        move || Vec::from_iter((0..count).map(|_| receiver.deliver(PATIENCE).unwrap().unwrap()))
    };
    let listeners = Vec::from_iter((0..GROUPS).map(|group| thread::spawn(listen(group))));

    for (victim, numbers) in [("a", 0..MESSAGES / 2), ("b", MESSAGES / 2..MESSAGES)] {
        let send = |number| {
            let each = (0..).zip(&senders);
            each.map(move |(id, sender)| sender.multicast(&destinations(id, number), [id, number]))
        };
        let mut receipts = VecDeque::from_iter(numbers.flat_map(send));
        receipts.drain(..20).for_each(|receipt| receipt.wait().unwrap());
        nodes.stop(victim);
        receipts.into_iter().for_each(|receipt| receipt.wait().unwrap());
        nodes.restart(victim);
        nodes.wait_ready();
    }
    let sequences = Vec::from_iter(listeners.into_iter().map(|thread| thread.join().unwrap()));

    nodes.restart_all();
    for (group, sequence) in sequences.iter().enumerate() {
        assert_eq!(drain(&mut senders[0].receiver(group, 0).unwrap()), *sequence);
        assert!(sequence.iter().zip(0..).all(|(delivery, position)| delivery.position == position));
        for sender in 0..SENDERS {
            let own = sequence.iter().filter(|delivery| delivery.message[0] == sender);
            assert!(own.map(|delivery| delivery.message[1]).eq(numbers_to(group, sender)));
        }
    }
    assert!(have_one_order(sequences.clone()));
    let mut reversed = sequences;
    reversed[0].reverse();
    assert!(!have_one_order(reversed));
    nodes.assert_replicas_agree();
}

#[test]
fn a_message_follows_those_that_had_their_receipts() {
    let nodes = TestCluster::start(Multicast::default());
    let senders = [(); 2].map(|()| connect(nodes.cluster(), Multicast::default()));
    for number in 0..40 {
        let groups = [&[1][..], &[0, 1], &[1, 2, 1]][usize::from(number % 3)];
        senders[usize::from(number % 2)].multicast(groups, [number]).wait().unwrap();
    }
    let delivered = drain(&mut senders[0].receiver(1, 10).unwrap());
    assert!(delivered.iter().map(|delivery| delivery.message[0]).eq(10..40));
    let sets = BTreeSet::from_iter(delivered.into_iter().map(|delivery| delivery.groups));
    assert_eq!(sets, [vec![1], vec![0, 1], vec![1, 2]].into());
    assert_eq!(senders[0].receiver(1, u64::MAX).unwrap().deliver(Duration::ZERO), Ok(None));
}

#[test]
fn a_receiver_that_falls_behind_hears_what_it_missed_and_goes_on() {
    // Room for three messages of 28 bytes to one group.
    let service = Multicast::default().with_kept_bytes(300);
    let nodes = TestCluster::start(service);
    let endpoint = connect(nodes.cluster(), service);
    let mut receiver = endpoint.receiver(0, 0).unwrap();
    (0..10).for_each(|number| endpoint.multicast(&[0], [number; 28]).wait().unwrap());
    assert_eq!(receiver.deliver(PATIENCE), Err(MulticastError::Missed { from: 0, to: 7 }));
    assert!(drain(&mut receiver).iter().map(|delivery| delivery.message[0]).eq(7..10));

    endpoint.multicast(&[0], vec![1; MESSAGE_BYTES_MAX]).wait().unwrap();
    assert_eq!(receiver.deliver(PATIENCE).unwrap().unwrap().message.len(), MESSAGE_BYTES_MAX);
    assert_eq!(receiver.position(), 11);
}

#[test]
fn a_message_that_is_refused_reaches_no_group() {
    use MulticastError::{NoGroups, NoSuchGroup, TooLarge};
    let nodes = TestCluster::start_with("partitions = 4", [Multicast::default()]);
    let endpoint = connect(nodes.cluster(), Multicast::default());
    let (absent, bytes) = (NoSuchGroup { group: 4, groups: 4 }, MESSAGE_BYTES_MAX + 1);
    assert_eq!(endpoint.multicast(&[4, 0], "").wait(), Err(absent.clone()));
    assert_eq!(endpoint.receiver(4, 0).err(), Some(absent));
    assert_eq!(endpoint.multicast(&[0], vec![0; bytes]).wait(), Err(TooLarge { bytes }));
    let polled = pin!(endpoint.multicast(&[], "")).poll(&mut Context::from_waker(Waker::noop()));
    assert_eq!(polled, Poll::Ready(Err(NoGroups)));

    let executor = tokio::runtime::Builder::new_current_thread().build().unwrap();
    executor.block_on(endpoint.multicast(&[0], "sound")).unwrap();
    let delivered = drain(&mut endpoint.receiver(0, 0).unwrap());
    assert!(delivered.iter().map(|delivery| &delivery.message).eq([b"sound"]));
}
