//! The limits on what one request may ask. Those on connections are in `connections`.

use std::iter;

use psmr_kvstore::limits::{KEY_BYTES_MAX, VALUE_BYTES_MAX};
use psmr_kvstore::redis::limits::{
    ARGUMENT_BYTES, CURSORS_MAX, LINE_BYTES_MAX, REQUEST_BYTES_MAX, SCAN_COUNT_MAX,
};

use crate::doors::assert_starts;
use crate::support::Running;
use crate::wire::encode;

#[test]
fn a_request_may_be_as_long_as_the_limit_and_no_longer() {
    let running = Running::one_node();
    let rest = REQUEST_BYTES_MAX - VALUE_BYTES_MAX - "msetab".len() - 5 * ARGUMENT_BYTES;
    let mset = |len| encode(["mset", "a", &"x".repeat(VALUE_BYTES_MAX), "b", &"x".repeat(len)]);
    let mut client = running.connect(0);
    client.send(&mset(rest));
    assert_eq!(client.read().to_string(), "+OK");
    client.send(&mset(rest + 1));
    assert_starts(&client.last_words(), "-ERR Protocol error: the request is over the limit");

    let line = |len: usize| format!("ping{}\n", " ".repeat(len - 4));
    let mut client = running.connect(0);
    client.send([line(LINE_BYTES_MAX - 1), line(LINE_BYTES_MAX)].concat().as_bytes());
    assert_eq!(client.last_words(), "+PONG\r\n-ERR Protocol error: too big inline request\r\n");
}

#[test]
fn keys_and_values_have_the_stores_limits() {
    let running = Running::one_node();
    let mut client = running.connect(0);
    let (key, value) = ("k".repeat(KEY_BYTES_MAX), "v".repeat(VALUE_BYTES_MAX));
    for (line, reply) in [
        (format!("set {key} {value}"), "+OK"),
        (format!("set {key}k v"), "-ERR the key has 4097 bytes"),
        (format!("incr {key}k"), "-ERR the key has 4097 bytes"),
        (format!("set k {value}v"), "-ERR the value has 16777217 bytes"),
        (format!("append {key} v"), "-ERR string exceeds maximum allowed size"),
        ("setrange left 4095 x".into(), ":4096"),
        ("lcs left left len".into(), ":4096"),
        ("setrange right 4096 x".into(), ":4097"),
        ("lcs left right len".into(), "-ERR the product of the lengths is over the limit"),
    ] {
        assert_starts(&client.ask(&line), reply);
    }
}

#[test]
fn a_transaction_that_asks_too_much_has_no_effect() {
    let running = Running::one_node();
    let mut client = running.connect(0);
    let value = "v".repeat(VALUE_BYTES_MAX);
    let grow = format!("setrange k {} x\ndel k", VALUE_BYTES_MAX - 1);
    for (steps, count, reply) in [
        (format!("set k {value}"), 2, "-EXECABORT"),
        (grow, 17, "-ERR the command writes more than"),
        ("incrbyfloat k 1".into(), 17_000, "-ERR the command would hold up the store"),
    ] {
        let steps = iter::repeat_n(&*steps, count).flat_map(str::lines);
        let lines = iter::once("multi").chain(steps).chain(["exec"]);
        assert_starts(client.pipeline(lines).last().unwrap(), reply);
        assert_eq!(client.ask("dbsize"), ":0");
    }
}

#[test]
fn a_scan_looks_at_only_so_many_keys_and_starts_again_from_a_forgotten_cursor() {
    let running = Running::one_node();
    let mut client = running.connect(0);
    client.pipeline((0..=SCAN_COUNT_MAX).map(|key| format!("set {key:05} v")));
    let page = client.call("scan 0 count 1000000");
    assert_eq!(page.items()[1].items().len(), SCAN_COUNT_MAX);

    let resume = format!("scan {} count 1", page.items()[0]);
    client.pipeline(iter::repeat_n("scan 0 count 1", CURSORS_MAX - 1));
    assert_eq!(client.ask(&resume), "[0, [10000]]");
    client.ask("scan 0 count 1");
    assert_eq!(client.call(&resume).items()[1].to_string(), "[00000]");
}
