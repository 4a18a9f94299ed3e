//! Commands that wait, with their clients on different nodes.

use std::net::Shutdown;

use crate::differential::Redis;
use crate::doors::assert_starts;
use crate::support::{PATIENCE, Running, wait_until};
use crate::wire::{Connection, encode};

fn blocked_clients(observer: &mut Connection) -> usize {
    let info = observer.ask("info clients");
    let (_, rest) = info.split_once("blocked_clients:").unwrap();
    rest.split('\\').next().unwrap().parse().unwrap()
}

/// Sends `line`, and returns once the `observer` of the same server sees one more client blocked.
fn block(client: &mut Connection, observer: &mut Connection, line: &str) {
    let before = blocked_clients(observer);
    client.send(&encode(line.split(' ')));
    wait_until("the client is blocked", || blocked_clients(observer) > before);
}

fn blocked(running: &Running, node: usize, line: &str) -> Connection {
    let mut client = running.connect(node);
    block(&mut client, &mut running.connect(node), line);
    client
}

/// What comes before, what blocks, and what another client then does. `T` is the timeout.
#[rustfmt::skip]
const SCENES: &[(&str, &str, &str)] = &[
    ("ping", "blpop a b c T", "rpush b 1 2;lrange b 0 -1"),
    ("ping", "brpop a a T", "set a x;del a;multi;rpush a 0;del a;exec;rpush a 1 2"),
    ("select 7", "blpop a T", "rpush a 1;move a 7"),
    ("select 7", "blpop a T", "rpush a 1;swapdb 0 7"),
    ("ping", "blpop a T", "flushall;rpush b 1;rename b a"),
    ("ping", "brpoplpush a b T", "rpush a 1 2"),
    ("set b x", "blmove a b left right T", "rpush a 1"),
    ("ping", "blmpop T 2 a b right count 2", "rpush b 1 2 3"),
    ("ping", "bzpopmin a b T", "zadd b 2 x 1.5 y"),
    ("ping", "bzpopmax a T", "zadd b 1 x 2 y;zunionstore a 1 b"),
    ("ping", "bzmpop T 1 a max count 5", "zadd a 1 x 2 y"),
    ("xadd a 5-1 f v", "xread block T streams a b $ $", "xadd a 6-1 f w"),
    ("ping", "xread count 1 block T streams a 7", "xadd a 6-1 f v;xadd a 8-1 f w"),
    ("xgroup create a g $ mkstream", "xreadgroup group g c block T streams a >", "xadd a 1-1 f v"),
];

#[test]
fn replies_agree_with_redis_after_a_wait_and_after_a_timeout() {
    let running = Running::redis();
    let Some(redis) = Redis::beside(&running) else { return };
    for (protocol, (before, line, after)) in
        ["2", "3"].iter().flat_map(|it| SCENES.iter().map(move |scene| (it, scene)))
    {
        let ours = [0, 0, 1].map(|node| running.connect(node));
        let theirs = [(); 3].map(|()| redis.connect());
        let [ours, theirs] = [ours, theirs].map(|[mut client, mut observer, mut other]| {
            client.pipeline([&format!("hello {protocol}"), "flushall", before]);
            let timeout = if line.starts_with('x') { "1" } else { "0.01" };
            let timed_out = client.ask(&line.replace('T', timeout));
            block(&mut client, &mut observer, &line.replace('T', "0"));
            client.send(b"echo behind\r\n");
            other.pipeline(after.split(';'));
            let replies = [client.read(), client.read()].map(|reply| reply.to_string());
            (timed_out, replies, client.pipeline(["type a", "type b"]))
        });
        assert_eq!(ours, theirs, "{line} in RESP{protocol}");
    }
    running.assert_replicas_agree();
}

#[test]
fn elements_go_to_the_waiters_of_all_nodes_in_their_order_of_arrival() {
    let running = Running::redis();
    let mut waiters =
        Vec::from_iter((0..12).map(|it| blocked(&running, it * 5 % 3, "blpop q other 0")));
    let mut producer = running.connect(0);
    for (number, waiter) in waiters.iter_mut().enumerate() {
        producer.call(&format!("rpush q {number}"));
        assert_eq!(waiter.read().to_string(), format!("[q, {number}]"));
    }
}

#[test]
fn all_readers_of_a_stream_get_an_entry_and_one_of_a_group() {
    let running = Running::redis();
    let mut producer = running.connect(0);
    producer.call("xgroup create s g $ mkstream");
    let readers = [0, 0, 0, 1, 2].map(|node| blocked(&running, node, "xread block 0 streams s $"));
    let [mut first, mut second] =
        [2, 1].map(|node| blocked(&running, node, "xreadgroup group g c block 0 streams s >"));
    producer.call("xadd s 1-1 f v");
    for mut reader in readers {
        assert_eq!(reader.read().to_string(), "[[s, [[1-1, [f, v]]]]]");
    }
    assert_eq!(first.read().to_string(), "[[s, [[1-1, [f, v]]]]]");
    producer.call("xgroup destroy s g");
    assert_starts(&second.read().to_string(), "-NOGROUP");
}

#[test]
fn a_waiter_that_is_gone_takes_nothing_and_holds_nobody_up() {
    let mut running = Running::redis();
    let [mut half_closed, closed, _killed, mut last] =
        [0, 1, 2, 1].map(|node| blocked(&running, node, "blpop q 0"));
    half_closed.stream().shutdown(Shutdown::Write).unwrap();
    assert_eq!(half_closed.last_words(), "*-1\r\n");
    drop(closed);
    wait_until("one is left there", || blocked_clients(&mut running.connect(1)) == 1);
    running.kill(&["c"]);
    let mut producer = running.connect(0);
    wait_until("a push is done", || !producer.ask("rpush q 1").contains("not done"));
    assert_eq!(last.read().to_string(), "[q, 1]");
}

#[test]
fn no_element_is_lost_to_waiters_that_leave_as_it_comes() {
    let running = Running::redis();
    let (mut producer, mut received) = (running.connect(0), 0);
    for round in 0..200 {
        let mut waiter = blocked(&running, round % 3, &format!("blpop q{round} 0"));
        producer.send(&encode(["rpush", &format!("q{round}"), "x"]));
        if round % 2 == 0 {
            producer.read();
        }
        waiter.stream().shutdown(Shutdown::Write).unwrap();
        if round % 2 == 1 {
            producer.read();
        }
        let left = if waiter.last_words() == "*-1\r\n" { ":1" } else { ":0" };
        wait_until("it is in one place", || producer.ask(&format!("llen q{round}")) == left);
        received += usize::from(left == ":0");
    }
    assert!(received < 200);
}

#[test]
fn a_wait_outlasts_an_election_and_ends_when_its_node_stops() {
    let mut running = Running::redis();
    let keys = ["a", "b", "c", "d"];
    let waiters = keys.map(|key| blocked(&running, 2, &format!("blpop {key} 0")));
    let last = blocked(&running, 2, "blpop never 0");
    running.kill(&["a"]);
    let mut producer = running.connect(1);
    for (key, mut waiter) in keys.into_iter().zip(waiters) {
        wait_until("a push is done", || {
            !producer.ask(&format!("rpush {key} 1")).contains("not done")
        });
        assert_eq!(waiter.read().to_string(), format!("[{key}, 1]"));
    }
    running.local.shut_down("c", PATIENCE).unwrap();
    assert_eq!(last.last_words(), "*-1\r\n");
}

#[test]
fn a_waiter_hears_when_its_node_has_no_quorum() {
    let mut running = Running::redis();
    let mut waiter = blocked(&running, 0, "blpop q 0");
    running.kill(&["b", "c"]);
    let reply = waiter.read().to_string();
    assert!(reply.starts_with("-TRYAGAIN") || reply.starts_with("-UNKNOWN"), "{reply}");
}

#[test]
fn a_script_wakes_a_waiter_also_for_a_key_that_it_has_not_declared() {
    let running = Running::redis();
    for keys in ["0", "1 {t}q", "1 {t}beside", "1 elsewhere"] {
        let mut waiter = blocked(&running, 0, "blpop {t}q 0");
        running.connect(1).call(&format!("eval redis.call('rpush',ARGV[1],1) {keys} {{t}}q"));
        assert_eq!(waiter.read().to_string(), "[{t}q, 1]");
    }
}
