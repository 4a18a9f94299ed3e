//! Replies that are too long to be sent at once.

use std::io::{self, Read};
use std::ops::Range;

use psmr_local::Role;

use crate::differential::Redis;
use crate::support::{Running, wait_until};
use crate::wire::{Connection, Reply, encode};

const ELEMENT_BYTES: usize = 64 << 10;

/// Gives each type 5 MiB and more, in elements of many lengths.
const FILL: &str = "for n = ARGV[1], ARGV[2] do
    local text = n .. string.rep('.', n % 1000)
    redis.call('rpush', 'list', text, n)
    redis.call('hset', 'hash', text, text)
    redis.call('sadd', 'set', text)
    redis.call('zadd', 'zset', n / 8, text)
    redis.call('xadd', 'stream', n .. '-1', 'f', text)
    redis.call('set', 'key' .. text, text)
end";

/// Sets the elements with the numbers from one to another.
const SET: &str = "for n = ARGV[1], ARGV[2] do
    redis.call('lset', KEYS[1], n, string.rep(string.format('%08d', n), ARGV[3] / 8))
end";

fn element(number: usize) -> Reply {
    Reply::Bulk(format!("{number:08}").repeat(ELEMENT_BYTES / 8).into())
}

/// Makes a list of so many elements, by scripts that may run twice.
fn fill_list(client: &mut Connection, key: &str, len: usize) {
    client.ask(&format!("rpush {key}{}", " -".repeat(len)));
    for first in (0..len).step_by(32) {
        let numbers = [first, len.min(first + 32) - 1, ELEMENT_BYTES].map(|it| it.to_string());
        wait_until("the script has run", || {
            client.send(&encode(["eval", SET, "1", key, &numbers[0], &numbers[1], &numbers[2]]));
            client.read().to_string() == "$-1"
        });
    }
}

/// Leaves a reply after its first line.
fn begin_reading(running: &Running, key: &str) -> Connection {
    let mut client = running.connect(0);
    client.send(&encode(["lrange", key, "0", "-1"]));
    assert!(client.read_line().starts_with('*'));
    client
}

#[track_caller]
fn assert_elements(client: &mut Connection, numbers: Range<usize>) {
    numbers.for_each(|number| assert!(client.read() == element(number), "element {number}"));
}

/// Without the order of its items.
fn sorted(reply: Reply) -> Reply {
    let (Reply::Array(mut items) | Reply::Set(mut items) | Reply::Map(mut items)) = reply else {
        panic!("{reply:.200}")
    };
    items.sort();
    Reply::Array(items)
}

#[test]
fn long_replies_are_those_of_redis() {
    let running = Running::redis();
    let Some(redis) = Redis::beside(&running) else { return };
    let (mut ours, mut theirs) = (running.connect(0), redis.connect());
    for first in (1..12_000).step_by(500) {
        for client in [&mut ours, &mut theirs] {
            client.send(&encode([
                "eval",
                FILL,
                "0",
                &first.to_string(),
                &(first + 499).to_string(),
            ]));
            assert_eq!(client.read().to_string(), "$-1");
        }
    }
    let keys = (1..12_000).map(|number| format!(" key{number}{}", ".".repeat(number % 1000)));
    let ordered = [
        "lrange list 3 -2",
        "zrange zset 0 -1",
        "zrevrange zset 5 -1 withscores",
        "zrangebyscore zset 2 +inf withscores limit 7 11000",
        "xrange stream - +",
        "xrevrange stream + - count 11111",
        "eval return(redis.call('lrange','list',0,-1)) 0",
        &format!("mget absent list{}", String::from_iter(keys)),
    ];
    let unordered =
        ["hgetall hash", "hkeys hash", "hvals hash", "smembers set", "sunion set absent", "keys *"];
    for protocol in ["hello 2", "hello 3"] {
        let mut both = |line: &str| [&mut ours, &mut theirs].map(|client| client.call(line));
        both(protocol);
        for line in ordered {
            let [ours, theirs] = both(line);
            assert!(ours == theirs, "{line:.50}");
        }
        for line in unordered {
            let [ours, theirs] = both(line);
            assert_eq!(std::mem::discriminant(&ours), std::mem::discriminant(&theirs), "{line}");
            assert!(sorted(ours) == sorted(theirs), "{line}");
        }
    }
    let Reply::Bulk(payload) = ours.call("dump list") else { panic!("no payload") };
    theirs.send(&encode([&b"restore"[..], b"copy", b"0", &payload]));
    assert_eq!(theirs.read().to_string(), "+OK");
    assert!(theirs.call("lrange copy 0 -1") == ours.call("lrange list 0 -1"));
    running.assert_replicas_agree();
}

#[test]
fn a_long_reply_has_its_place_in_a_pipeline_and_in_a_transaction() {
    let running = Running::redis();
    let mut client = running.connect(1);
    fill_list(&mut client, "list", 100);
    let whole = |numbers: Range<usize>| Reply::Array(numbers.map(element).collect());
    let lines =
        ["lrange list 0 -1", "ltrim list 1 -1", "lrange list 0 -1", "get other", "llen list"];
    let requests = Vec::from_iter(lines.iter().flat_map(|line| encode(line.split(' '))));
    let expected = |first: usize| {
        let line = |text: &str| Reply::Line(text.into());
        [
            whole(first..100),
            line("+OK"),
            whole(first + 1..100),
            line("$-1"),
            line(&format!(":{}", 99 - first)),
        ]
    };
    client.send(&requests);
    assert!([(); 5].map(|()| client.read()) == expected(0));

    client.send(&[&b"multi\r\n"[..], &requests, b"exec\r\nping\r\n"].concat());
    (0..6).for_each(|_| _ = client.read());
    assert!(client.read().items() == expected(1));
    assert_eq!(client.read().to_string(), "+PONG");

    client.send(b"client reply skip\r\nlrange list 0 -1\r\nllen list\r\n");
    assert_eq!(client.read().to_string(), ":98");
    running.assert_replicas_agree();
}

#[test]
fn a_message_never_comes_in_the_middle_of_a_reply() {
    let running = Running::one_node();
    let [mut client, mut publisher] = [0; 2].map(|node| running.connect(node));
    fill_list(&mut client, "list", 512);
    client.pipeline(["hello 3", "subscribe news"]);
    client.send(b"lrange list 0 -1\r\n");
    assert_eq!(client.read_line(), "*512");
    assert_eq!(publisher.ask("publish news hello"), ":1");
    assert_elements(&mut client, 0..512);
    assert_eq!(client.read().to_string(), ">[message, news, hello]");
}

#[test]
fn hundreds_of_mebibytes_take_no_memory_for_slow_readers_and_outlast_their_key() {
    const LEN: usize = (300 << 20) / ELEMENT_BYTES;
    let mut running = Running::redis_with(|options| {
        options.nodes = 1;
        options.extra_lines.push("kv.memory_limit = '512MiB'".into());
    });
    let mut client = running.connect(0);
    fill_list(&mut client, "list", LEN);
    let before = running.resident_bytes_peak("a");
    let mut readers = Vec::from_iter((0..20).map(|_| begin_reading(&running, "list")));
    assert_eq!(client.pipeline(["lset list -1 changed", "del list"]), ["+OK", ":1"]);
    assert_elements(&mut readers[0], 0..LEN);
    assert_eq!(readers[0].ask("exists list"), ":0");
    assert!(running.resident_bytes_peak("a") < before + (128 << 20));

    // The others give way, once a new reply needs their room.
    fill_list(&mut client, "list", LEN);
    wait_until("a new reader is served", || {
        let mut reader = running.connect(0);
        reader.send(b"lrange list 0 -1\r\n");
        let line = reader.read_line();
        assert!(line.starts_with('*') || line.contains("no replica has kept"), "{line}");
        line.starts_with('*')
    });
    assert_breaks_off(&mut readers[1], LEN);
    running.wait_for_log("a", "in the middle of a reply");
}

#[track_caller]
fn assert_breaks_off(client: &mut Connection, len: usize) {
    let bytes = (len * ELEMENT_BYTES) as u64;
    match io::copy(&mut client.stream().take(bytes), &mut io::sink()) {
        Ok(read) => assert!(read < bytes / 2),
        Err(error) => assert_eq!(error.kind(), io::ErrorKind::ConnectionReset),
    }
}

#[test]
fn a_long_reply_goes_on_while_any_replica_that_has_run_it_lives() {
    const LEN: usize = 1500;
    let mut running = Running::redis_with(|options| {
        (options.nodes, options.roles) = (4, vec![Role::Acceptor]);
    });
    fill_list(&mut running.connect(0), "list", LEN);
    let [mut reader, mut late] = [(); 2].map(|()| begin_reading(&running, "list"));
    assert_elements(&mut reader, 0..LEN / 3);
    running.kill(&["b"]);
    assert_elements(&mut reader, LEN / 3..2 * LEN / 3);
    running.pause("c");
    assert_elements(&mut reader, 2 * LEN / 3..LEN);
    running.kill(&["c", "d"]);
    assert_breaks_off(&mut late, LEN);
}
