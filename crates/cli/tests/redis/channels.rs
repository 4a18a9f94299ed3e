//! Publishers and subscribers on different nodes.

use std::io::Read;
use std::{mem, thread};

use fastrand::Rng;

use crate::differential::Redis;
use crate::doors::assert_starts;
use crate::support::{Running, wait_until};
use crate::wire::{Connection, encode};

/// Each `C` becomes one of a few channels, and each `P` a pattern.
const OF_SUBSCRIBERS: &str = "subscribe C,subscribe C C C,subscribe,psubscribe P,psubscribe P P,\
    ssubscribe C C,unsubscribe,unsubscribe C,unsubscribe C C,punsubscribe,punsubscribe P,\
    sunsubscribe,sunsubscribe C,ping,ping C,ping C C,get C,get,client id C,echo C,nonsense C,\
    hello 3 setname,reset";
const OF_PUBLISHERS: &str = "publish C C,publish C P,spublish C C,publish C,pubsub numsub C C,\
    pubsub numsub,pubsub numpat,pubsub numpat C,pubsub channels,pubsub channels P,\
    pubsub channels P P,pubsub shardchannels P,pubsub shardnumsub C,pubsub,\
    multi;set C 1;publish C C;spublish C P;pubsub numpat;exec,multi;publish C C;discard";

fn draw(rng: &mut Rng, forms: &str) -> Vec<String> {
    let form = rng.choice(Vec::from_iter(forms.split(','))).unwrap();
    let mut word = |word| match word {
        "C" => rng.choice(["news", "new", "sport", "n*"]).unwrap(),
        "P" => rng.choice(["n*", "*", "ne[w]", "sport"]).unwrap(),
        word => word,
    };
    form.split(';').map(|line| Vec::from_iter(line.split(' ').map(&mut word)).join(" ")).collect()
}

/// The messages that a subscriber has yet to read, and then the replies to `lines`.
fn exchange(subscriber: &mut Connection, lines: &[String]) -> [Vec<String>; 2] {
    [&[][..], lines].map(|lines| {
        let lines = lines.iter().map(String::as_str).chain(["subscribe end", "unsubscribe end"]);
        subscriber.send(&Vec::from_iter(lines.flat_map(|line| encode(line.split(' ')))));
        let frames = std::iter::repeat_with(|| subscriber.read().to_string());
        let mut frames = Vec::from_iter(frames.take_while(|it| !it.contains("unsubscribe, end")));
        // Redis goes through patterns and subscriptions in the order of its hash tables.
        let words =
            frames.drain(..).flat_map(|it| Vec::from_iter(it.split(", :").map(String::from)));
        let mut words = Vec::from_iter(words);
        words.sort();
        words
    })
}

#[test]
fn replies_and_messages_agree_with_redis() {
    let running = Running::redis();
    let Some(redis) = Redis::beside(&running) else { return };
    let pair = |node| [running.connect(node), redis.connect()];
    let (mut subscribers, mut publishers) = ([0, 1, 2, 0].map(pair), [1, 2].map(pair));
    let (mut rng, mut messages) = (Rng::with_seed(1), 0);
    for step in 0..1500 {
        if rng.bool() {
            let (lines, pair) = (draw(&mut rng, OF_PUBLISHERS), &mut publishers[step % 2]);
            let [ours, theirs] = pair.each_mut().map(|publisher| {
                let replies = publisher.pipeline(&lines).concat();
                let mut names =
                    Vec::from_iter(replies.split(['[', ']', ',', ' ']).map(String::from));
                if lines[0].contains("channels") {
                    names.sort();
                }
                names
            });
            assert_eq!(ours, theirs, "{lines:?}");
        } else {
            let (lines, index) = (draw(&mut rng, OF_SUBSCRIBERS), rng.usize(..4));
            let [ours, theirs] = subscribers[index].each_mut().map(|it| exchange(it, &lines));
            assert_eq!(ours, theirs, "{lines:?}");
            messages += ours[0].iter().filter(|frame| frame.contains("message")).count();
            if index % 2 == 1 && (step < 20 || lines[0] == "reset") {
                subscribers[index].iter_mut().for_each(|it| _ = it.call("hello 3"));
            }
        }
    }
    assert!(messages > 200, "{messages}");
    running.assert_replicas_agree();
}

#[test]
fn a_pipeline_keeps_its_order_across_changes_of_subscription() {
    let running = Running::one_node();
    let mut client = running.connect(0);
    client.call("hello 3");
    let lines = ["publish c 1", "subscribe c", "pubsub numsub c", "unsubscribe", "publish c 2"];
    let replies = [":0", ">[subscribe, c, :1]", "[c, :1]", ">[unsubscribe, c, :0]", ":0"];
    assert_eq!(client.pipeline(lines), replies);

    let refusal = "-ERR Command not allowed inside a transaction";
    assert_eq!(client.pipeline(["multi", "subscribe c", "discard"]), ["+OK", refusal, "+OK"]);
    assert_starts(&client.ask(&format!("subscribe {}", "c".repeat(5000))), "-ERR the key has");
}

#[test]
fn a_transaction_that_fails_publishes_nothing() {
    let running = Running::redis_with(|it| it.extra_lines.push("kv.memory_limit = 4096".into()));
    let (mut subscriber, mut publisher) = (running.connect(0), running.connect(1));
    subscriber.call("subscribe c");
    let replies = publisher.pipeline(["multi", "publish c 1", "setrange k 9000 v", "exec"]);
    assert_starts(&replies[3], "-OOM");
    assert_eq!(publisher.ask("publish c 2"), ":1");
    assert_eq!(subscriber.read().to_string(), "[message, c, 2]");
}

#[test]
fn a_subscriber_gets_every_message_in_order_while_the_other_nodes_are_killed() {
    let mut running = Running::redis_with(|options| options.storage = psmr_runtime::Storage::Disk);
    let (mut subscriber, mut publisher) = (running.connect(2), running.connect(2));
    subscriber.call("psubscribe c*");
    let mut next = || subscriber.read().items()[3].to_string().parse::<usize>().unwrap();
    for (round, victim) in ["a", "b", "a"].into_iter().enumerate() {
        let numbers = round * 2000..(round + 1) * 2000;
        let lines = numbers.clone().map(|number| format!("publish c{} {number}", number % 7));
        let (mut last, replies) = thread::scope(|scope| {
            let (replies, first) = (scope.spawn(|| publisher.pipeline(lines)), next());
            running.kill(&[victim]);
            (first, replies.join().unwrap())
        });
        // There are no errors unless the machine is so slow that an election takes seconds.
        for (number, reply) in numbers.zip(replies).filter(|(_, reply)| !reply.starts_with('-')) {
            while last < number {
                assert!(mem::replace(&mut last, next()) < last);
            }
            assert_eq!((last, &reply[..]), (number, ":1"));
        }
        running.restart(&[victim]);
        running.wait_ready();
    }
    running.assert_replicas_agree();
}

#[test]
fn subscribers_stop_counting_when_they_close_or_their_node_stands_still() {
    let mut running = Running::redis();
    let [mut publisher, mut closing, mut frozen] = [0, 1, 2].map(|node| running.connect(node));
    [&mut closing, &mut frozen].into_iter().for_each(|it| _ = it.call("subscribe c"));
    assert_eq!(publisher.ask("pubsub numsub c"), "[c, :2]");
    drop(closing);
    wait_until("one is left", || publisher.ask("pubsub numsub c") == "[c, :1]");

    running.pause("c");
    wait_until("none is left", || publisher.ask("pubsub numsub c") == "[c, :0]");
    assert_eq!(publisher.ask("publish c missed"), ":0");
    running.local.resume("c").unwrap();
    assert_eq!(frozen.last_words(), "");
    wait_until("the node takes subscribers again", || {
        running.connect(2).ask("subscribe c") == "[subscribe, c, :1]"
    });
}

#[test]
fn a_subscriber_that_does_not_read_is_disconnected_and_holds_nobody_up() {
    let running = Running::one_node();
    let [mut publisher, mut slow, mut quick] = [0; 3].map(|node| running.connect(node));
    [&mut slow, &mut quick].into_iter().for_each(|it| _ = it.call("subscribe c"));
    let (publish, mut sent) = (format!("publish c {}", "m".repeat(1 << 20)), 0);
    while publisher.ask(&publish) == ":2" {
        assert_eq!(quick.read().items().len(), 3);
        sent += 1;
        assert!(sent < 132);
    }
    assert!(sent >= 64);
    assert_eq!(quick.read().items().len(), 3);
    running.wait_for_log("a", "a subscriber with over");
    // It ends, with or without a reset.
    let _ = slow.stream().read_to_end(&mut Vec::new());
}

#[test]
fn a_script_publishes_once_wherever_its_keys_lie() {
    let running = Running::redis_with(|options| options.extra_lines.push("partitions = 4".into()));
    let (mut subscriber, mut publisher) = (running.connect(0), running.connect(1));
    subscriber.call("subscribe c");
    let script = "return(redis.call('publish','c',ARGV[1]))";
    for number in 0..16 {
        let keys = if number == 0 { "0".into() } else { format!("1 k{number}") };
        assert_eq!(publisher.ask(&format!("eval {script} {keys} {number}")), ":1");
        assert_eq!(subscriber.read().to_string(), format!("[message, c, {number}]"));
    }
}

#[test]
fn no_message_is_lost_or_reordered_while_the_users_change() {
    let running = Running::redis();
    let [mut subscriber, mut admin, mut publisher] = [0, 0, 1].map(|node| running.connect(node));
    subscriber.ask("subscribe news");
    std::thread::scope(|scope| {
        scope.spawn(|| (0..200).for_each(|round| _ = admin.ask(&format!("acl setuser u{round}"))));
        scope.spawn(|| {
            (0..1000).for_each(|number| _ = publisher.ask(&format!("publish news {number}")))
        });
        for number in 0..1000 {
            assert_eq!(subscriber.read().to_string(), format!("[message, news, {number}]"));
        }
    });
}
