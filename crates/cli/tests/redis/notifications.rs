//! Keyspace notifications.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::differential::Redis;
use crate::doors::assert_starts;
use crate::random;
use crate::support::{Run, Running};
use crate::wire::{Connection, Reply, encode};

/// Adds the next event to those of its channel.
fn note(subscriber: &mut Connection, events: &mut BTreeMap<String, Vec<String>>) {
    let message = subscriber.read();
    let [_, _, channel, event] = message.items() else { panic!("{message}") };
    events.entry(channel.to_string()).or_default().push(event.to_string());
}

#[test]
fn each_key_has_the_events_that_it_has_in_redis() {
    let running = Running::redis();
    let Some(redis) = Redis::beside(&running) else { return };
    let mut subscribers = [running.connect(0), redis.connect()];
    let mut clients = [running.connect(1), redis.connect()];
    clients.iter_mut().for_each(|it| _ = it.call("config set notify-keyspace-events KAn"));
    subscribers.iter_mut().for_each(|it| _ = it.call("psubscribe __keyspace@*"));
    let (mut rng, mut total) = (Rng::with_seed(1), 0);
    for round in 0..4000 {
        let mut burst = random::commands(&mut rng, "2", true);
        // Redis keeps a key that is set with a past deadline, until it comes upon it.
        burst.retain(|words| !words.iter().any(|word| word.to_ascii_lowercase().ends_with(b"xat")));
        burst.extend(["discard", "select 0", &format!("set end {round}")].map(random::words));
        let replies = clients.each_mut().map(|client| {
            client.send(&Vec::from_iter(burst.iter().flat_map(encode)));
            Vec::from_iter(burst.iter().map(|_| client.read()))
        });
        let (mut ours, mut theirs) = (BTreeMap::new(), BTreeMap::<_, Vec<String>>::new());
        while !theirs.get("__keyspace@0__:end").is_some_and(|it| it.contains(&"set".into())) {
            note(&mut subscribers[1], &mut theirs);
        }
        let count = theirs.values().map(Vec::len).sum();
        (0..count).for_each(|_| note(&mut subscribers[0], &mut ours));
        let story = burst.iter().zip(&replies[1]).map(|(words, reply): (_, &Reply)| {
            format!("{} -> {reply}", words.join(&b' ').escape_ascii())
        });
        assert_eq!(ours, theirs, "{:#?}", Vec::from_iter(story));
        total += count;
    }
    assert!(total > 2500, "{total}");
    running.assert_replicas_agree();
}

#[test]
fn the_setting_holds_on_all_nodes_and_for_those_who_have_subscribed_before() {
    let running = Running::redis();
    let [mut subscriber, mut client, mut other] = [0, 1, 2].map(|node| running.connect(node));
    subscriber.call("psubscribe *");
    let mut next = || subscriber.read().to_string();
    for _ in 0..2 {
        let lines = ["set unseen 1", "config set notify-keyspace-events Ex$", "flushall"];
        assert_eq!(client.pipeline(lines), ["+OK"; 3]);
        assert_eq!(other.ask("config get notify-keyspace-events"), "[notify-keyspace-events, $xE]");
        running.psmr("kv insert native 1").succeeds();
        assert_eq!(next(), "[pmessage, *, __keyevent@0__:set, native]");

        assert_eq!(other.pipeline(["select 3", "set brief 1 px 1"]), ["+OK"; 2]);
        assert_eq!(next(), "[pmessage, *, __keyevent@3__:set, brief]");
        assert_eq!(next(), "[pmessage, *, __keyevent@3__:expired, brief]");
        assert_eq!(client.ask("config set notify-keyspace-events "), "+OK");
    }
    assert_starts(&client.ask("config set notify-keyspace-events Km"), "-ERR CONFIG SET failed");
    assert_starts(&client.ask("config set maxmemory 1"), "-ERR Unknown option");
}
