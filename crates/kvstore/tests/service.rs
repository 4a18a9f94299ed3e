//! The service's routing and limits.

use psmr_kvstore::limits::{
    KEY_BYTES_MAX, RANGE_ENTRIES_MAX, REPLY_BYTES_MAX, TRANSACTION_STEPS_MAX, VALUE_BYTES_MAX,
};
use psmr_kvstore::{
    Bytes, Command, Error, KvStore, Layout, Operation, Reply, Settings, Transaction,
};
use psmr_runtime::{Access, Key, Service, Standalone};
use xxhash_rust::xxh3::xxh3_64;

const LAYOUTS: [Layout; 2] = [Layout::Partitioned, Layout::Shared];

fn store(layout: Layout, memory_limit: u64) -> Standalone<KvStore> {
    Standalone::new(
        KvStore::new(Settings::default().with_layout(layout).with_memory_limit(memory_limit)),
        4,
        256,
    )
}

/// Also checks that the reply would pass the runtime's limit.
fn run(store: &mut Standalone<KvStore>, command: Command) -> Result<Reply, Error> {
    let reply = store.execute(command).unwrap();
    assert!(postcard::to_stdvec(&reply).unwrap().len() <= psmr_runtime::limits::REPLY_BYTES_MAX);
    reply
}

fn transaction(then: impl Into<Vec<Operation>>) -> Command {
    Command::Transaction(Box::new(Transaction::new(Vec::new(), then.into(), Vec::new())))
}

fn put(key: impl Into<Bytes>, value: impl Into<Bytes>) -> Operation {
    Operation::Put { key: key.into(), value: value.into() }
}

fn read(key: &str) -> Operation {
    Operation::Read { key: key.into() }
}

#[test]
fn commands_go_to_the_groups_that_their_layout_needs() {
    let [a, b] = [b"a", b"b"].map(|key| Key(xxh3_64(key)));
    let (one, both) = (Access::key(a), Access::keys([a, b]));
    let range = Command::Range { from: "a".into(), to: None, limit: 1 };
    for (command, in_partitioned, in_shared) in [
        (Command::insert("a", ""), one.clone(), Some(Access::all_on([a]))),
        (Command::delete("a"), one.clone(), Some(Access::all_on([a]))),
        (Command::update("a", ""), one.clone(), None),
        (Command::read("a"), one.read_only(), None),
        (range, Access::all().read_only(), None),
        (transaction([]), Access::any(), None),
        (transaction([read("a"), read("b")]), both.clone().read_only(), None),
        (transaction([read("a"), put("b", "")]), both, Some(Access::all_on([a, b]))),
    ] {
        let accesses = LAYOUTS
            .map(|layout| KvStore::new(Settings::default().with_layout(layout)).access(&command));
        let expected = [in_partitioned.clone(), in_shared.unwrap_or(in_partitioned)];
        assert_eq!(accesses, expected.map(Access::keys_only));
    }
}

#[test]
fn keys_and_values_are_taken_up_to_their_limits() {
    let (key, value) = (Bytes::from([1; KEY_BYTES_MAX]), Bytes::from(vec![2; VALUE_BYTES_MAX]));
    let (long_key, long_value) =
        ([1; KEY_BYTES_MAX + 1], Bytes::from(vec![2; VALUE_BYTES_MAX + 1]));
    let key_error = Error::KeyTooLong { len: long_key.len(), limit: KEY_BYTES_MAX };
    let value_error = Error::ValueTooLong { len: long_value.len(), limit: VALUE_BYTES_MAX };
    for layout in LAYOUTS {
        let store = &mut store(layout, u64::MAX);
        assert_eq!(run(store, Command::insert(key.clone(), value.clone())), Ok(Reply::Done));
        for (command, error) in [
            (Command::insert(long_key, ""), &key_error),
            (Command::read(long_key), &key_error),
            (transaction([put(key.clone(), ""), put(long_key, "")]), &key_error),
            (Command::insert("new", long_value.clone()), &value_error),
            (Command::update(key.clone(), long_value.clone()), &value_error),
            (transaction([put(key.clone(), long_value.clone())]), &value_error),
        ] {
            assert_eq!(run(store, command).as_ref(), Err(error));
        }
        assert!(run(store, Command::read(key.clone())) == Ok(Reply::Value(value.clone())));
    }
}

#[test]
fn a_transaction_that_is_too_large_changes_nothing() {
    for layout in LAYOUTS {
        let store = &mut store(layout, u64::MAX);
        let reads_too_much = [put("a", vec![0; VALUE_BYTES_MAX]), read("a"), read("a")];
        let limit = REPLY_BYTES_MAX;
        assert_eq!(run(store, transaction(reads_too_much)), Err(Error::ReplyTooLong { limit }));

        let (steps, limit) = (TRANSACTION_STEPS_MAX + 1, TRANSACTION_STEPS_MAX);
        let too_long = transaction(vec![put("a", ""); steps]);
        assert_eq!(run(store, too_long), Err(Error::TransactionTooLong { steps, limit }));
        assert_eq!(run(store, Command::read("a")), Err(Error::NotFound));
    }
}

/// The number of entries in each reply of a scan of the whole store.
fn pages(store: &mut Standalone<KvStore>) -> Vec<usize> {
    let (mut pages, mut from) = (Vec::new(), Bytes::default());
    loop {
        let range = Command::Range { from, to: None, limit: u32::MAX };
        let Ok(Reply::Range { entries, more }) = run(store, range) else { panic!("no range") };
        pages.push(entries.len());
        if !more {
            return pages;
        }
        from = [&*entries.last().unwrap().0, &[0]].concat().into();
    }
}

#[test]
fn a_range_stops_at_the_limits_and_can_go_on() {
    for layout in LAYOUTS {
        for (count, value_len, expected) in [
            (RANGE_ENTRIES_MAX + 7, 8, [RANGE_ENTRIES_MAX, 7]),
            (5, 1 << 20, [3, 2]),
            (2, VALUE_BYTES_MAX, [1, 1]),
        ] {
            let store = &mut store(layout, u64::MAX);
            for number in 0..count {
                run(store, Command::insert(number.to_be_bytes(), vec![0; value_len])).unwrap();
            }
            assert_eq!(pages(store), expected);
        }
    }
}

#[test]
fn filling_a_store_seldom_stops_all_groups() {
    const ENTRIES: u64 = 100_000;
    // With few tags, few partitions take all the load. With many, the last bytes are too few to
    // give every partition room for an entry.
    for (tags, widened_max) in [(1, 30), (3, 40), (ENTRIES, ENTRIES / 100)] {
        let insert = |n: u64| Command::insert(format!("{{{:06}}}{n:06}", n % tags), [0; 2]);
        let store = &mut store(Layout::Partitioned, (16 + 64) * ENTRIES);
        assert!((0..ENTRIES).all(|number| run(store, insert(number)).is_ok()));
        assert!(store.widened() <= widened_max, "{tags} tags: {}", store.widened());

        let before = store.widened();
        assert!(
            (ENTRIES..ENTRIES + 1000).all(|n| run(store, insert(n)) == Err(Error::OutOfMemory))
        );
        assert_eq!(store.widened(), before + 1);

        run(store, Command::delete("{000000}000000")).unwrap();
        assert_eq!(run(store, insert(ENTRIES + 1)), Ok(Reply::Done));
    }
}
