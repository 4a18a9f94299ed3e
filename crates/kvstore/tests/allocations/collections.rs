//! What collections take, and what a write to one costs.

use std::sync::atomic::Ordering::Relaxed;

use psmr_kvstore::{Command, KvStore, Layout, Reply};
use psmr_runtime::admin;
use psmr_runtime::testing::{PATIENCE, TestCluster};

use crate::costs::{Store, counted, exec, redis, run, store};
use crate::{ALLOCATED_BYTES, HELD_BYTES, take_turn};

/// What adds the element `N` to the key `K`. And the bytes that Redis 8.8 takes for an element of one large
/// collection, and for a collection of ten, by its `used_memory`.
const ADDS: [(&str, f64, f64); 7] = [
    ("hset K field:N value:N", 53.4, 369.0),
    ("rpush K element:N", 17.1, 241.0),
    ("lpush K N", 5.0, 113.0),
    ("sadd K member:N", 36.8, 241.0),
    ("sadd K N", 36.8, 97.0),
    ("zadd K N member:N", 74.1, 273.0),
    ("xadd K * temperature N", 15.8, 4385.0),
];

fn line(form: &str, key: &str, number: usize) -> String {
    form.replace('K', key).replace('N', &(1_000_000 + number).to_string())
}

/// Returns the bytes that each key takes.
fn fill(store: &mut Store, form: &str, keys: usize, elements: usize) -> f64 {
    let before = HELD_BYTES.load(Relaxed);
    for number in 0..keys * elements {
        let time_ms = 1_800_000_000_000 + number as u64 / 500;
        run(store, time_ms, redis(&line(form, &format!("key:{}", number / elements), number)));
    }
    (HELD_BYTES.load(Relaxed) - before) as f64 / keys as f64
}

#[test]
fn a_collection_takes_at_most_half_more_than_in_redis_or_than_its_charge() {
    let _turn = take_turn();
    for (form, element_bytes, small_bytes) in ADDS {
        for (keys, elements, redis_bytes) in
            [(1, 30_000, 3e4 * element_bytes), (2000, 10, small_bytes)]
        {
            let mut store = store(Layout::Partitioned);
            let bytes = fill(&mut store, form, keys, elements);
            let Ok(Ok(Reply::Usage { used, .. })) = store.execute(Command::Usage) else { panic!() };
            let ratios = [redis_bytes, used as f64 / keys as f64].map(|other| bytes / other);
            println!(
                "{form}, {keys} of {elements}: {:.1} bytes an element, {ratios:.2?}",
                bytes / elements as f64
            );
            assert!(ratios.iter().all(|&ratio| ratio <= 1.5));
        }
    }
}

#[test]
fn a_write_copies_no_collection_whoever_shares_it() {
    let _turn = take_turn();
    for (form, ..) in ADDS {
        let [few, many] = [2000, 20_000].map(|elements| {
            let mut store = store(Layout::Partitioned);
            fill(&mut store, form, 1, elements);
            let mut cost = |command: fn(&str) -> Command, numbers: std::ops::Range<usize>| {
                let commands =
                    Vec::from_iter(numbers.map(|it| command(&line(form, "key:0", elements + it))));
                counted(&ALLOCATED_BYTES, || {
                    commands.into_iter().for_each(|it| _ = run(&mut store, 0, it))
                }) / 100
            };
            [
                cost(redis, 0..100),
                cost(|add| exec(&[add, "expire key:0 99"]), 100..200),
                // A snapshot shares a collection just as a copy does.
                cost(|add| exec(&["copy key:0 copy replace", add, "rename copy other"]), 200..300),
            ]
        });
        assert!(
            many[0] < 1000 && many.iter().zip(few).all(|(&many, few)| many < 2 * few + 200),
            "{form}: {few:?} {many:?}"
        );
    }
}

#[test]
fn collections_outlast_a_restart_and_a_backup() {
    let _turn = take_turn();
    let start = || TestCluster::start_with("log_bytes = '4MiB'", vec![KvStore::default(); 3]);
    let (mut nodes, folder) = (start(), tempfile::tempdir().unwrap());
    let client = nodes.client();
    let mut lines = vec![format!("rpush large{}", format!(" {:x<1000}", "").repeat(1000)); 10];
    for (index, (form, ..)) in ADDS.iter().enumerate() {
        lines.extend((0..3).map(|number| line(form, &format!("small{index}"), number)));
    }
    lines.extend(
        ["xgroup create small6 g 0", "xreadgroup group g c streams small6 >"].map(String::from),
    );
    lines.iter().for_each(|line| _ = client.call(redis(line)).unwrap().unwrap());
    let everything = |nodes: &TestCluster<KvStore>| {
        let reads = [
            "llen large",
            "hgetall small0",
            "lrange small2 0 -1",
            "smembers small3",
            "zrank small5 member:1000002",
        ];
        let reads = [Command::Usage, exec(&reads), redis("xinfo stream small6 full")];
        reads.map(|it| nodes.client().call(it).unwrap().unwrap())
    };
    let (before, path) = (everything(&nodes), folder.path().join("backup"));
    assert!(format!("{before:?}").contains(":10000\\r"));
    admin::backup(nodes.cluster(), &path, PATIENCE, drop).unwrap();
    let restored = start();
    admin::restore(restored.cluster(), &path, PATIENCE, drop).unwrap();
    nodes.restart_all();
    nodes.wait_ready();
    assert_eq!([everything(&restored), everything(&nodes)], [before.clone(), before]);
    nodes.assert_replicas_agree();
}
