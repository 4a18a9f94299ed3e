//! Cost follows the job. Each test counts allocations at one size and at ten times that, and no time.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use psmr_kvstore::limits::{VALUE_BYTES_MAX, WRITTEN_BYTES_MAX};
use psmr_kvstore::{
    Bytes, Command, Error, KvStore, Layout, Operation, Reply, Settings, Transaction,
};
use psmr_runtime::testing::{PATIENCE, TestCluster};
use psmr_runtime::{Standalone, admin};
use psmr_storage::snapshot::Decoder;

use crate::{ALLOCATED_BYTES, ALLOCATIONS, FREES, HELD_BYTES, take_turn};

const LAYOUTS: [Layout; 2] = [Layout::Partitioned, Layout::Shared];

pub(crate) type Store = Standalone<KvStore>;

pub(crate) fn store(layout: Layout) -> Store {
    Standalone::new(KvStore::new(Settings::default().with_layout(layout)), 2, 4)
}

fn words(line: &str) -> Vec<Bytes> {
    line.split(' ').map(Bytes::from).collect()
}

/// Only a door can make one, so it is decoded as from a log.
pub(crate) fn redis(line: &str) -> Command {
    postcard::from_bytes(&postcard::to_stdvec(&([7_u8, 0, 0], words(line))).unwrap()).unwrap()
}

pub(crate) fn exec(lines: &[&str]) -> Command {
    let steps = Vec::from_iter(lines.iter().map(|line| (0_u8, words(line))));
    postcard::from_bytes(&postcard::to_stdvec(&([7_u8, 1, 0, 0], steps)).unwrap()).unwrap()
}

/// The reply, as Rust shows it.
pub(crate) fn run(store: &mut Store, time_ms: u64, command: Command) -> String {
    format!("{:?}", store.execute_at(1000 * time_ms, command).unwrap().unwrap())
}

pub(crate) fn counted(counter: &AtomicUsize, work: impl FnOnce()) -> usize {
    let before = counter.load(Relaxed);
    work();
    counter.load(Relaxed) - before
}

fn key(number: usize, len: usize) -> String {
    // No prefix is common to many, and the order is not that of the numbers.
    format!("{:x<len$}", format!("{:06x}", (number * 0x9e_3779) & 0xff_ffff))
}

#[test]
fn entries_take_at_most_half_more_than_they_are_charged_even_after_most_are_deleted() {
    let _turn = take_turn();
    let sizes = [(6, 1), (15, 1), (16, 13), (40, 100), (40, 111), (300, 1), (16, 1000)];
    for (layout, (key_len, value_len)) in
        LAYOUTS.into_iter().flat_map(|it| sizes.map(|size| (it, size)))
    {
        for keys in [2000, 20_000] {
            let (mut store, value) = (store(layout), "v".repeat(value_len));
            let empty = HELD_BYTES.load(Relaxed);
            let ratio = |store: &mut Store| {
                let Ok(Ok(Reply::Usage { used, .. })) = store.execute(Command::Usage) else {
                    panic!()
                };
                (HELD_BYTES.load(Relaxed) - empty) as f64 / used as f64
            };
            for number in 0..keys {
                run(&mut store, 0, redis(&format!("set {} {value} px 9", key(number, key_len))));
            }
            let full = ratio(&mut store);
            for number in (0..keys).filter(|number| number % 5 < 3) {
                run(&mut store, 0, Command::delete(key(number, key_len)));
            }
            let thinned = ratio(&mut store);
            assert!(
                full > 0.5 && full.max(thinned) <= 1.5,
                "{layout} {key_len} {value_len}: {full} {thinned}"
            );
        }
    }
}

#[test]
fn an_edit_of_a_long_value_copies_no_more_than_it_writes() {
    let _turn = take_turn();
    let append = format!("append k {}", "x".repeat(100));
    let edits = [redis(&append), exec(&[&append, "expire k 99", "setrange k 5 y", "strlen k"])];
    for (layout, edit) in LAYOUTS.into_iter().flat_map(|it| edits.clone().map(|edit| (it, edit))) {
        let [few, many] = [2000, 20_000].map(|count| {
            let mut store = store(layout);
            let bytes = counted(&ALLOCATED_BYTES, || {
                (0..count).for_each(|_| _ = run(&mut store, 0, edit.clone()))
            });
            assert!(run(&mut store, 0, redis("strlen k")).contains(&format!(":{count}00\\r")));
            bytes
        });
        assert!(many < 12 * few, "{layout}: {few} {many}");
    }
}

#[test]
fn scan_and_keys_do_not_pay_for_each_key_that_has_expired() {
    let _turn = take_turn();
    for layout in LAYOUTS {
        let [few, many] = [20_000, 200_000].map(|keys| {
            let mut store = store(layout);
            (0..keys).for_each(|it| {
                _ = run(&mut store, 0, redis(&format!("set {} v px 9", key(it, 40))))
            });
            run(&mut store, 0, redis("set stays v"));
            let mut ask = |time_ms, line: &str, expected: &str| {
                counted(&ALLOCATIONS, || {
                    assert!(run(&mut store, time_ms, redis(line)).contains(expected), "{line}")
                })
            };
            let costs = [
                ask(5, "keys *s", "*1\\r\\n$5\\r\\nstays"),
                ask(50, "keys *", "*1\\r\\n$5\\r\\nstays"),
                ask(50, "scan 0 count 10", "$1\\r\\n1\\r\\n*0"),
                ask(50, "dbsize", ":1\\r"),
            ];
            let mut pages = (1..=keys / 10_000)
                .map(|cursor| run(&mut store, 50, redis(&format!("scan {cursor}"))));
            assert!(pages.any(|page| page.contains("$1\\r\\n0\\r\\n*1\\r\\n$5\\r\\nstays")));
            costs
        });
        assert!(
            many.iter().zip(few).all(|(&many, few)| many < 2 * few),
            "{layout}: {few:?} {many:?}"
        );
    }
}

#[test]
fn a_transaction_cannot_walk_or_copy_without_bound() {
    let _turn = take_turn();
    let mut store = store(Layout::Partitioned);
    let refusal =
        |store: &mut Store, lines: &[&str]| store.execute_at(50_000, exec(lines)).unwrap().err();
    (0..20_000).for_each(|it| _ = run(&mut store, 0, redis(&format!("set b{it} v px 9"))));
    assert!(matches!(refusal(&mut store, &["randomkey"; 1000]), Some(Error::TakesTooLong { .. })));

    let keys = 0..=WRITTEN_BYTES_MAX / VALUE_BYTES_MAX;
    keys.clone().for_each(|key| {
        _ = run(&mut store, 50, Command::put(key.to_string(), vec![0; VALUE_BYTES_MAX]))
    });
    let lines = Vec::from_iter(
        keys.flat_map(|key| [format!("setrange {key} 0 x"), format!("getrange {key} 0 0")]),
    );
    let lines = Vec::from_iter(lines.iter().map(String::as_str));
    assert!(matches!(refusal(&mut store, &lines), Some(Error::WritesTooMuch { .. })));
}

/// Three nodes with so many keys under one hash tag.
fn filled(keys: usize, value_len: usize) -> TestCluster<KvStore> {
    let nodes = TestCluster::start_with("log_bytes = '4MiB'", vec![KvStore::default(); 3]);
    let client = nodes.client();
    for numbers in Vec::from_iter(0..keys).chunks(1000) {
        let put = |number| Operation::Put {
            key: format!("{{tag}}{number}").into(),
            value: vec![1; value_len].into(),
        };
        let puts = Transaction::new(Vec::new(), numbers.iter().map(put).collect(), Vec::new());
        client.call(Command::Transaction(puts.into())).unwrap().unwrap();
    }
    nodes
}

#[test]
fn no_worker_frees_the_entries_of_a_large_store_that_is_flushed() {
    let _turn = take_turn();
    for keys in [20_000, 200_000] {
        let nodes = filled(keys, 20);
        let client = nodes.client();
        nodes.assert_replicas_agree();
        let frees = counted(&FREES, || {
            client.call(redis("flushall async")).unwrap().unwrap();
            assert!(matches!(client.call(Command::Usage), Ok(Ok(Reply::Usage { used: 0, .. }))));
        });
        assert!(frees < 10_000, "{keys} keys: {frees}");
    }
}

#[test]
fn a_large_partition_is_stored_and_restored_in_bounded_pieces() {
    let _turn = take_turn();
    let everything = |nodes: &TestCluster<KvStore>| {
        let last = Command::Range { from: "{tag}9".into(), to: None, limit: 100 };
        [Command::Usage, redis("dbsize"), last].map(|it| nodes.client().call(it).unwrap())
    };
    for keys in [5000, 50_000] {
        let (mut nodes, folder) = (filled(keys, 1000), tempfile::tempdir().unwrap());
        let path = folder.path().join("backup");
        admin::backup(nodes.cluster(), &path, PATIENCE, drop).unwrap();
        let mut decoder = Decoder::new();
        decoder.feed(&std::fs::read(&path).unwrap());
        let longest = std::iter::from_fn(|| decoder.next_piece().unwrap()).map(|it| it.len()).max();
        assert!(longest < Some(4 << 20), "{keys} keys: {longest:?}");

        let restored = filled(0, 0);
        admin::restore(restored.cluster(), &path, PATIENCE, drop).unwrap();
        assert_eq!(everything(&restored), everything(&nodes));
        nodes.restart_all();
        nodes.wait_ready();
        assert_eq!(everything(&nodes), everything(&restored));
        nodes.assert_replicas_agree();
    }
}
