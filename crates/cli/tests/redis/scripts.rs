//! Scripts in a cluster. The crate `psmr-lua` tests the language and its libraries.

use std::process::Command;
use std::thread;

use psmr_kvstore::redis::limits::{
    EVALUATED_SCRIPTS_BYTES_MAX, LOADED_SCRIPTS_BYTES_MAX, SCRIPT_BYTES_MAX,
};
use psmr_runtime::Storage;

use crate::differential::Redis;
use crate::doors::assert_starts;
use crate::support::{PROGRAM, Run, Running, installed, small_logs};
use crate::wire::{Connection, encode};

const RELEASE: &str = "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) else return 0 end";

/// The reply to a `command`, a `script`, and the words that `rest` has between spaces.
#[track_caller]
fn ask(client: &mut Connection, command: &str, script: &str, rest: &str) -> String {
    client.send(&encode(command.split(' ').chain([script]).chain(rest.split_whitespace())));
    client.read().to_string()
}

/// Each has `|` between its words. The differential test has scripts call the store's commands.
const COMPARED: &[&str] = &[
    "eval|return 1|x",
    "eval|return 1|-1",
    "eval|return 1|2|a",
    "eval|return (|0",
    "eval|return {KEYS, ARGV, false, {map = {a = {double = 1.5}}}, {set = {}}}|2|a|b|c",
    "eval|redis.setresp(3) redis.call('hset', 'h', 'f', 1) return {redis.call('hgetall', 'h'), false}|0",
    "eval|return redis.call('nonsense')|0",
    "eval|return redis.call('get')|0",
    "eval|return redis.call('pubsub', 'nonsense')|0",
    "eval|return redis.call('multi')|0",
    "eval|return {redis.pcall('blpop', 'l', 0), redis.pcall('blmpop', 0, 1, 'l', 'left')}|0",
    "eval|return redis.call('XREAD', 'count', 1, 'block', 0, 'streams', 's', 0)|0",
    "eval|return redis.call('xread', 'streams', 'block', 0)|0",
    "eval|redis.setresp(3) redis.call('zadd', 'z', 0.5, 'm') return redis.call('zpopmin', 'z', 1)|0",
    "eval|redis.setresp(3) redis.call('sadd', 'set', 'm') return redis.call('smembers', 'set').set.m|0",
    "eval|return redis.call('eval', 'return 1', 0)|0",
    "eval|return redis.call('script', 'load', 'return 1')|0",
    "eval|return {redis.call('ping'), redis.call('ping', 1), redis.call('echo', 'x'), #redis.call('time')}|0",
    "eval|return {redis.pcall('ping', 1, 2), redis.pcall('echo'), redis.pcall('select', 16)}|0",
    "eval|return {redis.call('publish', 'channel', 1), redis.acl_check_cmd('set', 'a', 1)}|0",
    "eval|return redis.acl_check_cmd('nonsense')|0",
    "eval|#!lua flags=no-writes\nreturn redis.call('del', 'a')|0",
    "eval_ro|#!lua\nreturn 1|0",
    "eval_ro|#!lua flags=no-writes\nreturn redis.call('get', 'a')|0",
    "eval_ro|return redis.call('publish', 'channel', 1)|0",
    "evalsha|short|x",
    "evalsha|e0e1f9fabfc9d4800c877a703b823ac0578ff8db|0",
    "script|exists|e0e1f9fabfc9d4800c877a703b823ac0578ff8db|x",
    "script|load|return 1",
    "script|load|return (",
    "script|exists|E0E1F9FABFC9D4800C877A703B823AC0578FF8DB",
    "multi",
    "evalsha_ro|e0e1f9fabfc9d4800c877a703b823ac0578ff8db|0",
    "script|flush|sync",
    "evalsha|e0e1f9fabfc9d4800c877a703b823ac0578ff8db|0",
    "eval|redis.call('set', 'a', 'x') return redis.call('incr', 'a')|0",
    "eval|return redis.call('getdel', KEYS[1])|1|a",
    "exec",
    "script|flush|x",
    "script|kill",
    "script|debug|no",
    "script|debug|x",
    "script|exists",
    "script|nonsense",
    "script",
];

#[test]
fn the_commands_on_scripts_agree_with_redis() {
    let running = Running::redis();
    let Some(redis) = Redis::beside(&running) else { return };
    for protocol in [2, 3] {
        let mut clients = [running.connect(0), redis.connect()];
        clients.iter_mut().for_each(|client| drop(client.ask(&format!("hello {protocol}"))));
        for command in COMPARED {
            let [ours, theirs] = clients.each_mut().map(|client| {
                client.send(&encode(command.split('|')));
                client.read().to_string()
            });
            assert_eq!(ours, theirs, "{command}");
        }
    }
}

#[test]
fn every_node_knows_a_script_also_after_a_restart() {
    let mut running = Running::redis_with(|options| {
        small_logs(options);
        options.storage = Storage::Disk;
    });
    let (mut first, mut second) = (running.connect(0), running.connect(1));
    let loaded = ask(&mut first, "script load", RELEASE, "");
    let evaluated = ask(&mut first, "eval", "return redis.sha1hex(ARGV[1])", "0 return(7)");
    assert_eq!(ask(&mut first, "eval", "return(7)", "0"), ":7");
    assert_eq!(second.pipeline(["set lock mine", "flushall", "set lock mine"]), ["+OK"; 3]);
    assert_eq!(ask(&mut second, "evalsha", &loaded, "1 lock other"), ":0");

    // These make a checkpoint, from which the nodes then start.
    for _ in 0..100 {
        assert_eq!(first.ask(&format!("set filler {}", "x".repeat(10_000))), "+OK");
    }
    running.kill(&["a", "b", "c"]);
    running.restart(&["a", "b", "c"]);
    running.wait_ready();
    let mut third = running.connect(2);
    assert_eq!(ask(&mut third, "evalsha", &loaded.to_uppercase(), "1 lock mine"), ":1");
    assert_eq!(ask(&mut third, "evalsha_ro", &evaluated, "0"), ":7");
    assert_eq!(third.ask("script flush"), "+OK");
    assert_starts(&ask(&mut running.connect(0), "evalsha", &loaded, "1 lock mine"), "-NOSCRIPT");
    running.assert_replicas_agree();
}

#[test]
fn a_script_is_atomic_over_keys_that_it_does_not_declare() {
    let running = Running::redis();
    let count = "local seen = redis.call('incr', KEYS[1]) \
                 for i = 1, 16 do assert(redis.call('incr', ARGV[1] .. i) == seen) end \
                 return redis.call('dbsize')";
    thread::scope(|scope| {
        for mut client in [0, 1, 2].map(|node| running.connect(node)) {
            scope.spawn(move || {
                (0..100)
                    .for_each(|_| assert_eq!(ask(&mut client, "eval", count, "1 n job:"), ":17"))
            });
        }
    });
    let read = "return redis.call('mget', 'job:1', 'job:16')";
    assert_eq!(ask(&mut running.connect(0), "eval_ro", read, "0"), "[300, 300]");
    running.assert_replicas_agree();
}

#[test]
fn evaluated_scripts_make_room_and_loaded_ones_stay() {
    let running = Running::one_node();
    let mut client = running.connect(0);
    let longest = |number: usize| {
        let code = format!("return redis.sha1hex(ARGV[1] or '{number}')");
        code.clone() + &" ".repeat(SCRIPT_BYTES_MAX - code.len())
    };
    assert_starts(&ask(&mut client, "eval", &(longest(0) + " "), "0"), "-ERR the script has");
    let loaded = ask(&mut client, "script load", "return(1)", "");
    let evaluated = ask(
        &mut client,
        "eval",
        "return(redis.sha1hex(ARGV[1]))",
        "0 return(redis.sha1hex(ARGV[1]))",
    );
    let exists = format!("script exists {loaded} {evaluated}");
    assert_eq!(client.ask(&exists), "[:1, :1]");
    for number in 0..EVALUATED_SCRIPTS_BYTES_MAX / SCRIPT_BYTES_MAX {
        assert_eq!(ask(&mut client, "eval", &longest(number), "0").len(), 40);
    }
    assert_eq!(client.ask(&exists), "[:1, :0]");

    let count = LOADED_SCRIPTS_BYTES_MAX / SCRIPT_BYTES_MAX;
    (1..count).for_each(|number| {
        assert_eq!(ask(&mut client, "script load", &longest(number), "").len(), 40)
    });
    assert_starts(&ask(&mut client, "script load", &longest(count), ""), "-ERR the loaded scripts");
    assert_eq!(client.ask("script flush async"), "+OK");
    assert_eq!(ask(&mut client, "script load", &longest(count), "").len(), 40);
}

#[test]
fn replicas_agree_on_what_scripts_make_of_addresses_time_and_chance() {
    let mut running = Running::redis();
    let script = "local keyed, seen = {}, {math.random(), gcinfo(), unpack(redis.call('time'))} \
                  for i = 1, 20 do keyed[{}] = i end \
                  for key, i in pairs(keyed) do seen[#seen + 1] = tostring(key) .. i end \
                  redis.call('append', KEYS[1], table.concat(seen)) return math.random(1e9)";
    let mut client = running.connect(0);
    let first = ask(&mut client, "eval", script, "1 seen");
    running.kill(&["c"]);
    running.restart(&["c"]);
    running.wait_ready();
    assert_ne!(ask(&mut client, "eval", script, "1 seen"), first);
    running.assert_replicas_agree();
}

#[test]
fn a_script_selects_a_database_for_itself_and_is_seen_by_watches() {
    let running = Running::redis();
    let (mut client, mut watcher) = (running.connect(0), running.connect(1));
    assert_eq!(watcher.pipeline(["select 2", "watch key"]), ["+OK"; 2]);
    assert_eq!(client.ask("multi"), "+OK");
    assert_eq!(
        ask(&mut client, "eval", "redis.call('select', 2) redis.call('set', 'key', 1)", "0"),
        "+QUEUED"
    );
    assert_eq!(client.pipeline(["get key", "exec"])[1], "[$-1, $-1]");
    assert_eq!(watcher.pipeline(["multi", "del key", "exec", "get key"])[2..], ["*-1", "1"]);
}

#[test]
fn a_node_has_the_addresses_for_scripts_from_its_start_or_does_not_start() {
    let Some(mut limit) = installed("prlimit") else { return };
    let mut running = Running::one_node();
    let pid = running.local.pid("a").unwrap().to_string();
    // Less than it takes to map one heap.
    limit.args(["--as=4294967296", "--pid", &pid]).succeeds();
    assert_eq!(ask(&mut running.connect(0), "eval", "return 1", "0"), ":1");

    running.kill(&["a"]);
    let mut node = Command::new("prlimit");
    node.args(["--as=4294967296", PROGRAM, "node", "--name", "a", "--config"]);
    node.arg(running.local.config()).fails(2, "cannot map the heaps for scripts");
}
