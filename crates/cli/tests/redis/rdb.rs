//! `psmr import` and `psmr export`, `DUMP` and `RESTORE`, with Redis 7.0 on the other side.

use std::fs;
use std::path::{Path, PathBuf};

use psmr_runtime::Storage;

use crate::differential::Redis;
use crate::doors::assert_starts;
use crate::files::with_changed_piece;
use crate::support::{Run, Running};
use crate::wire::{Connection, Reply, encode};

/// Gives a server a key in each encoding.
const FILL: &[u8] = include_bytes!("../../../rdb/tests/files/fill.lua");

/// What a server has saved after that.
fn sample(release: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../rdb/tests/files/samples/{release}.rdb"))
}

#[track_caller]
fn call(client: &mut Connection, words: &[&[u8]]) -> Reply {
    client.send(&encode(words));
    client.read()
}

fn keys(client: &mut Connection) -> Vec<String> {
    let mut keys = Vec::from_iter(client.call("keys *").items().iter().map(Reply::to_string));
    keys.sort();
    keys
}

/// All that commands show of a key, in an order that both sides share.
fn describe(client: &mut Connection, key: &str) -> Vec<String> {
    let mut shown = match &*client.ask(&format!("type {key}")) {
        "+string" => vec![client.ask(&format!("get {key}"))],
        "+list" => vec![client.ask(&format!("lrange {key} 0 -1"))],
        "+zset" => vec![client.ask(&format!("zrange {key} 0 -1 withscores"))],
        "+set" => {
            client.call(&format!("smembers {key}")).items().iter().map(Reply::to_string).collect()
        }
        "+hash" => {
            let fields = client.call(&format!("hgetall {key}"));
            fields.items().chunks(2).map(|pair| format!("{} {}", pair[0], pair[1])).collect()
        }
        _ => {
            let info = client.call(&format!("xinfo stream {key} full count 0"));
            let fields =
                info.items().chunks(2).filter(|pair| !pair[0].to_string().starts_with("radix"));
            fields.map(|pair| format!("{} {}", pair[0], pair[1])).collect()
        }
    };
    shown.sort();
    shown.push(client.ask(&format!("pexpiretime {key}")));
    shown
}

#[track_caller]
fn assert_same(ours: &mut Connection, theirs: &mut Connection) {
    for database in ["select 3", "select 0"] {
        assert_eq!([ours.ask(database), theirs.ask(database)], ["+OK"; 2]);
        assert_eq!(keys(ours), keys(theirs));
        assert!(!keys(ours).is_empty());
        for key in keys(ours) {
            assert!(describe(ours, &key) == describe(theirs, &key), "{key}");
        }
    }
}

/// A Redis that has run the script, without the key that it could not load from us.
fn filled(redis: &Redis) -> Connection {
    let mut client = redis.connect();
    assert_eq!(call(&mut client, &[b"eval", FILL, b"0"]).to_string(), "$-1");
    assert_eq!(client.ask("del stream:disputed"), ":1");
    client
}

#[test]
fn data_goes_from_redis_into_a_cluster_and_back() {
    let running = Running::redis_with(|options| options.storage = Storage::Disk);
    let Some(redis) = Redis::beside(&running) else { return };
    let (mut ours, mut theirs) = (running.connect(1), filled(&redis));
    // Far more than a command or a reply holds.
    let grow = "for i = 1, 40000 do redis.call('rpush', 'huge', ('%1d'):format(i):rep(200)) end";
    call(&mut theirs, &[b"eval", grow.as_bytes(), b"0"]);
    let ends = ["llen huge", "lindex huge 0", "lindex huge 20000", "lindex huge -1"];
    let expected = theirs.pipeline(ends);
    assert_eq!(theirs.ask("save"), "+OK");
    assert!(running.psmr("import").arg(redis.file()).succeeds().starts_with("imported 43 keys"));
    running.psmr("import").arg(redis.file()).fails(1, "the cluster holds keys");
    running.assert_replicas_agree();

    assert!(running.psmr("export out.rdb").succeeds().starts_with("wrote 43 keys"));
    running.psmr("export out.rdb").fails(2, "exists already");
    assert_eq!(ours.pipeline(ends), expected);
    assert_eq!([ours.ask("del huge"), theirs.ask("del huge")], [":1"; 2]);
    assert_same(&mut ours, &mut theirs);

    fs::copy(running.home.path().join("out.rdb"), redis.file()).unwrap();
    assert_eq!(theirs.pipeline(["flushall", "debug reload nosave"]), ["+OK"; 2]);
    assert_eq!(theirs.pipeline(ends), expected);
    assert_eq!(theirs.ask("del huge"), ":1");
    assert_same(&mut ours, &mut theirs);
}

#[test]
fn the_files_of_other_releases_are_imported() {
    let running = Running::one_node();
    let mut client = running.connect(0);
    for release in ["redis-6.2", "redis-8.8", "valkey-9.1"] {
        running.psmr("import").arg(sample(release)).succeeds();
        let replies = client.pipeline([
            "dbsize",
            "xlen stream:groups",
            "zscore zset:small member7",
            "flushall",
        ]);
        assert_eq!(replies, [":42", ":248", "inf", "+OK"], "{release}");
    }
}

#[test]
fn an_import_that_is_refused_changes_nothing() {
    let running = Running::one_node();
    let (mut client, whole) = (running.connect(0), fs::read(sample("redis-7.0")).unwrap());
    let records = &whole[..whole.len() - 9];
    let ending_with = |more: &[u8]| [records, more, &[255], &[0; 8]].concat();
    let long_key = [&[0, 0x53, 0x88][..], &[b'k'; 5000], &[0]].concat();
    for (file, status, cause) in [
        (ending_with(&[245]), 1, "it holds a library of functions"),
        (
            ending_with(&[24, 1, b'h']),
            1,
            "deadlines on its fields, which psmr does not support (at the key \"h\"",
        ),
        (ending_with(&[254, 16, 0, 1, b'k', 0]), 1, "more than 16 databases"),
        (ending_with(&long_key), 1, "the key has 5000 bytes"),
        (ending_with(&[0, 1, b'k', 0, 0, 1, b'k', 0]), 2, "it has a key twice"),
        (ending_with(&[2, 1, b's', 2, 0, 0]), 2, "an element twice"),
        ([records, &[255], &[1; 8]].concat(), 2, "checksum"),
        (records.into(), 2, "cut short"),
        (b"key,value\n".into(), 2, "not an RDB file"),
    ] {
        fs::write(running.home.path().join("file"), file).unwrap();
        running.psmr("import file").fails(status, cause);
        assert_eq!(client.ask("dbsize"), ":0");
    }
    running.psmr("limit 100KiB").succeeds();
    running.psmr("import").arg(sample("redis-7.0")).fails(1, "memory limit");
    running.psmr("import --limit 1MiB").arg(sample("redis-7.0")).succeeds();
    assert!(running.psmr("limit").succeeds().contains("limit 1048576 bytes"));
}

#[test]
fn an_import_follows_one_that_was_interrupted() {
    let running = Running::one_node();
    let mut client = running.connect(0);
    assert_eq!(client.ask("set kept 1"), "+OK");
    running.psmr("backup file").succeeds();
    assert_eq!(client.ask("flushall"), "+OK");
    let broken =
        with_changed_piece(&running.home.path().join("file"), "kept", |piece, _| piece.clear());
    fs::write(running.home.path().join("broken"), broken).unwrap();
    running.psmr("restore broken").fails(1, "does not decode");
    running.psmr("import").arg(sample("redis-7.0")).succeeds();
    assert_eq!(running.connect(0).ask("dbsize"), ":42");
}

#[test]
fn an_export_is_one_cut_in_either_layout() {
    for layout in ["partitioned", "shared"] {
        let running = Running::redis_with(|options| {
            options.extra_lines.push(format!("kv.layout = '{layout}'"))
        });
        let mut client = running.connect(0);
        let write = |round: u32| String::from_iter((0..64).map(|key| format!(" k{key} {round}")));
        assert_eq!(client.ask("set timed 1 pxat 4102444800000"), "+OK");
        assert_eq!(client.ask(&format!("mset{}", write(0))), "+OK");
        let mut export =
            running.psmr("export out.rdb").stdout(std::process::Stdio::null()).spawn().unwrap();
        for round in (1..).take_while(|_| export.try_wait().unwrap().is_none()) {
            assert_eq!(client.ask(&format!("mset{}", write(round))), "+OK");
        }
        assert!(export.wait().unwrap().success());
        assert_eq!(client.ask("flushall"), "+OK");
        if layout == "shared" {
            running.psmr("import").arg(sample("redis-7.0")).fails(1, "needs `layout");
        }
        running.psmr("import out.rdb").succeeds();
        let mut client = running.connect(1);
        let values = client.pipeline((0..64).map(|key| format!("get k{key}")));
        assert!(values[0] != "$-1" && values.iter().all(|value| *value == values[0]), "{values:?}");
        assert_eq!(client.ask("pexpiretime timed"), ":4102444800000");
    }
}

#[test]
fn payloads_go_both_ways() {
    let running = Running::redis();
    let Some(redis) = Redis::beside(&running) else { return };
    let (mut ours, mut theirs) = (running.connect(0), filled(&redis));
    let copy = |from: &mut Connection, to: &mut Connection| {
        for database in ["select 3", "select 0"] {
            assert_eq!([from.ask(database), to.ask(database), to.ask("flushdb")], ["+OK"; 3]);
            for key in keys(from) {
                let Reply::Bulk(payload) = from.call(&format!("dump {key}")) else {
                    panic!("{key}")
                };
                let at_ms =
                    from.call(&format!("pexpiretime {key}")).integer().unwrap().max(0).to_string();
                let words = [b"restore", key.as_bytes(), at_ms.as_bytes(), &payload, b"absttl"];
                assert_eq!(call(to, &words).to_string(), "+OK", "{key}");
            }
        }
    };
    copy(&mut theirs, &mut ours);
    assert_same(&mut ours, &mut theirs);
    copy(&mut ours, &mut theirs);
    assert_same(&mut ours, &mut theirs);
    running.assert_replicas_agree();
}

#[test]
fn restore_takes_and_refuses_what_redis_does() {
    let running = Running::redis();
    let Some(redis) = Redis::beside(&running) else { return };
    let mut clients = [running.connect(0), redis.connect()];
    assert_eq!(clients[1].ask("rpush list a b"), ":2");
    let Reply::Bulk(payload) = clients[1].call("dump list") else { panic!() };
    let commands = "dump absent|restore k 0 $|restore k 0 $|restore k x $|restore k x $ replace|restore k -1 $ replace|\
        restore k 0 short replace|restore k 0 0123456789abcdef replace|restore k 0 $ replace idletime 5|lrange k 0 -1|\
        restore k 0 $ idletime -1|restore k 0 $ idletime|restore k 0 $ freq 256|restore k 0 $ freq x|\
        restore k 0 $ freq 1 idletime 1|restore k 0 $ nonsense|restore k 1000000000 $ replace freq 1|persist k|\
        restore k 1 $ replace absttl|exists k|restore k 0";
    for command in commands.split('|') {
        let words = Vec::from_iter(
            command.split(' ').map(|it| if it == "$" { &payload } else { it.as_bytes() }),
        );
        let [ours, theirs] = clients.each_mut().map(|client| call(client, &words).to_string());
        assert_eq!(ours, theirs, "{command}");
    }
    // What Redis 8.8 has made of a hash whose field has a deadline.
    let lacking = b"\x19\0\xd8\xc3\x2c\xbb\x03\0\0\x17\x17\0\0\0\x03\0\x81\x66\x02\x81\x76\x02\xf4\0\xd8\xc3\x2c\xbb\x03\0\0\x09\xff\x0e\0\x80\x03\xc5\x0c\xfd\x83\xe5\x53";
    assert_starts(
        &call(&mut clients[0], &[b"restore", b"h", b"0", lacking]).to_string(),
        "-ERR Bad data format: it holds a hash with deadlines",
    );
}

#[test]
fn an_export_is_piped_into_an_import() {
    let (source, copy) = (Running::redis_with(|_| {}), Running::redis_with(|_| {}));
    source.psmr("import").arg(sample("redis-7.0")).succeeds();
    let mut export = source.psmr("export -").spawn().unwrap();
    copy.psmr("import -").stdin(export.stdout.take().unwrap()).succeeds();
    assert!(export.wait().unwrap().success());
    assert_same(&mut copy.connect(0), &mut source.connect(0));
}
