//! The runtime's promises to a service and its clients, on real threads and sockets.

mod faulty_service;
mod feeds;
mod multicast;
mod pieces;
mod probe;
mod rebalance;
mod timers;
mod waiting;

use std::pin::pin;
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Wake};
use std::time::Duration;

use probe::{Command, Probe, start, start_each};
use psmr_runtime::testing::{PATIENCE, TestCluster};
use psmr_runtime::{Client, ClientOptions, Error, Pipeline, Reason, admin};

/// Sends a long mix of commands without waiting, and compares each reply with a plain model's.
fn pipelined_commands_keep_each_keys_order(nodes: &TestCluster<Probe>) {
    let options = ClientOptions::default().with_timeout(PATIENCE).with_window(500);
    let mut pipeline = Pipeline::connect(nodes.cluster(), Probe::default(), options).unwrap();
    let (mut rng, mut lists) = (fastrand::Rng::with_seed(7), vec![Vec::new(); 40]);
    let mut expected: Vec<Option<Vec<u64>>> = Vec::new();
    let mut answered = 0;
    while answered < 5000 {
        while expected.len() < 5000 && pipeline.has_room() {
            let (number, key) = (expected.len() as u64, rng.u64(..38));
            let mut append = |&key: &u64| {
                lists[key as usize].push(number);
                lists[key as usize].len() as u64
            };
            let (command, reply) = match rng.u8(..20) {
                0 => (Command::AppendWidely(key, number), Some(append(&key)).and(None)),
                kind @ 1..12 => {
                    let keys: Vec<u64> = (key..).take(1 + usize::from(kind / 5)).collect();
                    let lengths = keys.iter().map(append).collect();
                    (Command::Append(keys, number), Some(lengths))
                }
                _ => (Command::Read(key), Some(lists[key as usize].clone())),
            };
            pipeline.send(&command, number).unwrap();
            expected.push(reply);
        }
        let check = |tag, reply: Result<Vec<u64>, Error>| {
            let (reply, expected) = (reply.unwrap(), &expected[tag as usize]);
            assert!(expected.as_ref().is_none_or(|expected| *expected == reply), "command {tag}");
            answered += 1;
        };
        pipeline.poll(PATIENCE, check).unwrap();
    }
    nodes.assert_replicas_agree();
}

#[test]
fn each_keys_order_holds_across_streams_reads_and_detours() {
    pipelined_commands_keep_each_keys_order(&start(""));
}

#[test]
fn each_keys_order_holds_in_the_papers_modes() {
    pipelined_commands_keep_each_keys_order(&start(
        "reads = 'ordered'\nreplies = 'all'\nio = 'epoll'",
    ));
}

#[test]
fn a_command_on_everything_keeps_its_place_among_all_others() {
    let nodes = start("");
    let client = nodes.client();
    let pair = |n| (client.submit(Command::AppendShared(n)), client.submit(Command::ReadShared));
    let calls: Vec<_> = (0..50).map(pair).collect();
    for (count, (append, read)) in (1..).zip(calls) {
        assert_eq!(append.wait(), Ok(vec![count]));
        assert_eq!(read.wait(), Ok((0..count).collect()));
    }
}

#[test]
fn threads_share_a_client_through_a_small_window() {
    let nodes = start("");
    let options = ClientOptions::default().with_timeout(PATIENCE).with_window(2);
    let client = Client::connect(nodes.cluster(), Probe::default(), options).unwrap();
    std::thread::scope(|scope| {
        for key in 0..8 {
            let client = client.clone();
            scope.spawn(move || {
                (1..=50).for_each(|n| {
                    assert_eq!(client.call(Command::Append(vec![key], n)), Ok(vec![n]))
                });
            });
        }
    });
}

#[test]
fn a_call_wakes_whatever_polls_it() {
    struct Notify(mpsc::Sender<()>);
    impl Wake for Notify {
        fn wake(self: Arc<Self>) {
            let _ = self.0.send(());
        }
    }
    let nodes = start("");
    let client = nodes.client();
    let (sender, woken) = mpsc::channel();
    let waker = Arc::new(Notify(sender)).into();
    let mut task = pin!(async {
        client.submit(Command::Append(vec![1], 5)).await?;
        client.submit(Command::Read(1)).await
    });
    let reply = loop {
        match task.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(reply) => break reply,
            Poll::Pending => woken.recv_timeout(PATIENCE).unwrap(),
        }
    };
    assert_eq!(reply, Ok(vec![5]));
}

#[test]
fn reads_need_no_log_entry_unless_they_ask_for_the_time() {
    let nodes = start("");
    let client = nodes.client();
    let decided = || nodes.status().streams.iter().map(|stream| stream.decided).sum::<u64>();
    (0..20).for_each(|key| assert_eq!(client.call(Command::Read(key)), Ok(vec![])));
    let before = decided();
    assert!(before < 10, "{before} slots for 20 reads");
    let [first, second] = [(); 2].map(|()| client.call(Command::Time).unwrap());
    assert!(first[0] > 0 && first[1] != second[1]);
    assert!(decided() >= before + 2);
}

#[test]
fn a_wrong_declaration_is_an_error_that_leaves_the_replicas_equal() {
    let nodes = start("");
    let client = nodes.client();
    // Partitions 0 and 3 are in one group, and 1 is in another.
    for command in [Command::Stray(0, 3), Command::Stray(0, 1), Command::WriteInARead(0)] {
        assert_eq!(client.call(command), Err(Error::Unknown(Reason::Undeclared)));
    }
    assert_eq!(client.call(Command::Read(0)), Ok(vec![]));
    nodes.assert_replicas_agree();
}

#[test]
fn sizes_are_limited_and_large_replies_take_their_turn() {
    for settings in ["", "reads = 'ordered'"] {
        let nodes = start(settings);
        let client = nodes.client();
        let oversized = client.call(Command::Append(vec![1 << 60; 2_000_000], 0));
        assert!(matches!(oversized, Err(Error::NotDone(Reason::CommandTooLarge { .. }))));
        assert_eq!(
            client.call(Command::Large(0, 2_000_000)),
            Err(Error::Unknown(Reason::BadReply))
        );
        let calls: Vec<_> = (0..24).map(|_| client.submit(Command::Large(0, 100_000))).collect();
        calls.into_iter().for_each(|call| assert_eq!(call.wait().unwrap().len(), 100_000));
    }
}

#[test]
fn a_long_command_causes_no_election() {
    // Only group 1's coordinator is slow, so its followers are awake to miss it.
    let nodes = start_each("", [false, true, false].map(|sleeps| Probe { drift: 0, sleeps }));
    let ballots = || nodes.status().streams.iter().map(|stream| stream.ballot).collect::<Vec<_>>();
    let before = ballots();
    assert_eq!(nodes.client().call(Command::Sleep(1, Duration::from_millis(1500))), Ok(vec![]));
    assert!(admin::check(nodes.cluster(), PATIENCE).unwrap().complete());
    assert_eq!(ballots(), before);
}

#[test]
fn a_client_notices_a_cluster_that_has_formed_anew() {
    let mut nodes = start("");
    let client = nodes.client();
    client.call(Command::Append(vec![1], 1)).unwrap();
    nodes.restart_all();
    assert_eq!(client.call(Command::Read(1)), Err(Error::NotDone(Reason::ClusterReplaced)));
    assert_eq!(nodes.client().call(Command::Read(1)), Ok(vec![]));
}
