//! Databases other than the first.

use fastrand::Rng;
use psmr_kvstore::{Command, Reply};
use psmr_runtime::Storage;

use crate::differential::Redis;
use crate::doors::assert_starts;
use crate::support::{Running, small_logs};

/// Each `K` becomes one of a few keys, and each `D` a database or something else.
const FORMS: &str = "select D,select D,select D,set K D,set K D,set K D ex 9999,hset K D D,append K D,\
    get K,get K,mget K K,type K,del K,move K D,move K D,copy K K db D,copy K K db D replace,\
    persist K,swapdb D D,flushdb,dbsize,keys {t}1,multi,exec,exec";

fn used(running: &Running) -> u64 {
    let Ok(Reply::Usage { used, .. }) = running.client().call(Command::Usage).unwrap() else {
        panic!()
    };
    used
}

#[test]
fn replies_agree_with_redis_and_emptying_each_database_frees_everything() {
    let running = Running::redis();
    let Some(redis) = Redis::beside(&running) else { return };
    let (mut pair, mut rng) = ([running.connect(0), redis.connect()], Rng::with_seed(1));
    for _ in 0..150 {
        let forms =
            Vec::from_iter((0..40).map(|_| rng.choice(Vec::from_iter(FORMS.split(','))).unwrap()));
        let mut word = |word| match word {
            "K" => rng.choice(["a", "b", "c", "{t}1", "{t}2"]).unwrap(),
            "D" => rng.choice(["0", "0", "1", "1", "15", "15", "16", "x"]).unwrap(),
            word => word,
        };
        let lines =
            forms.iter().map(|form| Vec::from_iter(form.split(' ').map(&mut word)).join(" "));
        let lines = Vec::from_iter(lines.chain(["exec".into()]));
        let [ours, theirs] = pair.each_mut().map(|client| client.pipeline(&lines));
        assert_eq!(ours, theirs, "{lines:#?}");
    }
    running.assert_replicas_agree();
    pair[0].pipeline([
        "set a 1",
        "select 1",
        "flushdb",
        "select 0",
        "flushdb",
        "select 15",
        "flushdb",
    ]);
    assert_eq!(used(&running), 0);
}

#[test]
fn the_native_client_and_watches_see_one_database_each() {
    let running = Running::redis();
    let [mut first, mut second] = [0, 1].map(|node| running.connect(node));
    second.pipeline(["select 2", "set k second", "set brief 1 ex 9999"]);
    assert!(running.client().call(Command::read("k")).unwrap().is_err());
    assert_eq!(first.ask("info keyspace"), r"# Keyspace\r\ndb2:keys=2,expires=1,avg_ttl=0\r\n");
    assert!(second.ask("client info").contains(" db=2 "));

    second.call("watch k");
    first.call("set k first");
    assert_eq!(second.pipeline(["multi", "get k", "exec"])[2], "[second]");
    second.call("watch k");
    first.call("swapdb 0 2");
    assert_eq!(second.pipeline(["multi", "select 5", "exec", "get k"])[2..], ["*-1", "first"]);
}

#[test]
fn the_shared_layout_has_one_database() {
    let running = Running::redis_with(|it| it.extra_lines.push("kv.layout = 'shared'".into()));
    let replies = running.connect(0).pipeline(["select 1", "swapdb 0 1", "config get databases"]);
    let refusal = "-ERR DB index is out of range";
    assert_eq!(replies, [refusal, refusal, "[databases, 1]"]);
}

#[test]
fn large_databases_reach_a_new_replica_and_count_towards_the_limit() {
    let mut running = Running::redis_with(|options| {
        options.storage = Storage::Disk;
        options.extra_lines.push("kv.memory_limit = '16MiB'".into());
        small_logs(options);
    });
    let mut client = running.connect(0);
    for database in [0, 3, 9] {
        client.call(&format!("select {database}"));
        let lines = (0..5).map(|key| format!("setrange {{t}}{key} 1000000 {database}"));
        assert_eq!(client.pipeline(lines), [":1000001"; 5]);
    }
    assert_starts(&client.ask("setrange more 2000000 x"), "-OOM");
    running.kill(&["a"]);
    running.local.wipe("a").unwrap();
    running.restart(&["a"]);
    running.wait_ready();
    running.assert_replicas_agree();

    let (before, mut client) = (used(&running), running.connect(0));
    let lines = ["select 3", "flushdb", "select 9", "getrange {t}4 -1 -1", "dbsize"];
    assert_eq!(client.pipeline(lines)[3..], ["9", ":5"]);
    assert_eq!(used(&running), before / 3 * 2);
    assert_eq!(client.ask("setrange more 2000000 x"), ":2000001");
    running.assert_replicas_agree();
}
