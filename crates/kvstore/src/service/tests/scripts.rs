//! Scripts at their limits, which may take longer than a door waits, and the groups that they need.

use super::{Resp, Store, Words, words};
use crate::Settings;

/// `rest` has the number of keys and what follows, between spaces.
fn eval(script: &str, rest: &str) -> Words {
    [vec!["eval".into(), script.into()], words(rest)].concat()
}

#[track_caller]
fn assert_says(reply: Resp, text: &str) {
    let reply = format!("{reply:?}");
    assert!(reply.contains(text), "{reply}");
}

#[test]
fn a_script_that_passes_a_limit_has_no_effect() {
    let mut store = Store::new(Settings::default().with_memory_limit(1 << 20));
    for (excess, error) in [
        ("pcall(function() while true do end end)", "steps"),
        ("local s = 'x' while true do s = s .. s .. s .. s end", "268435456 bytes of memory"),
        ("redis.pcall('set', 'large', ('x'):rep(2^20))", "OOM"),
    ] {
        let script = format!("redis.call('rpush', KEYS[1], 1) {excess}");
        assert_says(store.run(&eval(&script, "1 key")), error);
        assert_eq!(store.used(), 0);
    }
    // An error of its own undoes nothing, as in Redis.
    assert_says(store.run(&eval("redis.call('set', 'key', 1) error('own')", "0")), "own");
    assert_ne!(store.used(), 0);
}

#[test]
fn the_scripts_of_a_transaction_share_its_steps() {
    let mut store = Store::new(Settings::default());
    let script =
        eval("redis.call('append', KEYS[1], 'x') for i = 1, 1e8 do end return 'done'", "1 k");
    assert_says(store.run(&script), "done");
    let used = store.used();
    assert_says(store.exec(Vec::new(), &vec![script; 3]), "steps");
    assert_eq!(store.used(), used);
}

/// Lua's part and the commands' are each within the limit. It would stop all groups if it came to its end.
#[test]
fn a_script_ends_once_it_has_used_its_steps_together_with_its_commands() {
    let mut store = Store::new(Settings::default());
    let in_lua = "for i = 1, 15000 do redis.log(0, '') end";
    let in_commands = "for i = 1, ARGV[1] do redis.call('dump', KEYS[1]) end";
    store.run(&words("setrange k 1000000 x"));
    for work in [[in_lua, in_commands], [in_commands, in_lua]] {
        let script = format!("{} redis.call('keys', '*') return 'done'", work.join(" "));
        assert_says(store.run(&eval(&script, "1 k 1")), "done");
        let widened = store.state.widened();
        assert_says(store.run(&eval(&script, "1 k 50")), "steps");
        assert_eq!(store.state.widened(), widened);
    }
}

#[test]
fn compiling_counts_once_for_each_script_of_a_transaction() {
    let mut store = Store::new(Settings::default());
    // Lua takes quadratic time to compile it.
    let costly =
        |number| eval(&format!("return 'done {number}'{}", " or ARGV[1]".repeat(6000)), "0");
    assert_says(store.exec(Vec::new(), &vec![costly(0); 100]), "done 0");
    assert_says(store.exec(Vec::new(), &Vec::from_iter((0..100).map(costly))), "steps");
}

#[test]
fn only_a_new_script_or_another_partition_stops_all_groups() {
    let mut store = Store::new(Settings::default());
    let script = "for _, key in ipairs(ARGV) do redis.call('incr', key) end return 'done'";
    for (rest, widened) in [("1 {a} {a}1", 1), ("1 {a} {a}1 {a}2", 1), ("1 {a} {a}1 b c d e", 2)] {
        assert_says(store.run(&eval(script, rest)), "done");
        assert_eq!(store.state.widened(), widened, "{rest}");
    }
    assert_says(store.run(&words("get {a}1")), "3");
}
