//! What no comparison with Redis shows: limits, other clients, scans and snapshots.

use std::collections::BTreeSet;

use psmr_runtime::{Abort, Access, Service, Standalone, State};

use super::{Store, Words, call, forms, words};
use crate::collection::stream::{Group, Id, PendingEntry, Stream};
use crate::collection::{Collection, End, Hash, List, SortedSet};
use crate::limits::VALUE_BYTES_MAX;
use crate::redis_commands::request::{Request, RequestKind};
use crate::redis_commands::value::Protocol;
use crate::store::{Partition, Shared, memory};
use crate::{
    Bytes, Command, Comparison, Error, KvStore, Layout, Operation, Reply, Settings, Transaction,
};

impl Store {
    /// The reply, as a test shows it.
    pub(super) fn say(&mut self, line: &str) -> String {
        format!("{:?}", self.run(&words(line)))
    }
}

/// A store that checks the bounds which it gives for its commands.
struct Probe(KvStore);

impl Service for Probe {
    const NAME: &'static str = "probe";
    const VERSION: u32 = KvStore::VERSION;

    type Command = Command;
    /// Whether each promise has held.
    type Reply = Vec<bool>;
    type Shared = Shared;
    type Partition = Partition;

    fn new_shared(&self) -> Shared {
        self.0.new_shared()
    }

    fn new_partition(&self, index: usize, partitions: usize) -> Partition {
        self.0.new_partition(index, partitions)
    }

    fn access(&self, _: &Command) -> Access {
        Access::all()
    }

    fn execute(&self, command: Command, state: &mut State<'_, Self>) -> Result<Vec<bool>, Abort> {
        state.delegate(|state| {
            let glanced = self.0.glance(&postcard::to_stdvec(&command).unwrap());
            let bounds =
                [glanced.and_then(|glance| glance.bound), self.0.bound(&command, state, 0)];
            let before = memory::used(state)?;
            let reply = postcard::to_stdvec(&self.0.execute(command, state)?).unwrap();
            let growth = memory::used(state)?.saturating_sub(before);
            Ok(bounds.iter().flatten().map(|bound| bound.allows(reply.len(), growth)).collect())
        })
    }
}

fn command(words: &Words) -> Option<Command> {
    Some(Command::Redis(Request(RequestKind::Call(Protocol::Resp2, call(words).ok()?))))
}

#[test]
fn a_native_client_cannot_read_or_update_another_type() {
    let mut store = Store::new(Settings::default());
    assert_eq!(["hset h f v", "set s v"].map(|line| store.say(line)), [":1", "+OK"]);
    let key = || Bytes::from("h");
    let transaction = |comparisons, then| {
        Command::Transaction(Transaction::new(comparisons, then, vec![]).into())
    };
    let (put, read) =
        (Operation::Put { key: "s".into(), value: "w".into() }, Operation::Read { key: key() });
    let mut run = |command| store.state.execute(command).unwrap();
    for refused in [
        Command::read("h"),
        Command::update("h", "v"),
        transaction(vec![], vec![put.clone(), read]),
        transaction(vec![Comparison::NotEqual { key: key(), value: "v".into() }], vec![put]),
    ] {
        assert_eq!(run(refused), Err(Error::WrongType));
    }
    assert_eq!(run(Command::insert("h", "v")), Err(Error::Exists));
    let held = Reply::Transaction { held: true, reads: vec![] };
    assert_eq!(run(transaction(vec![Comparison::Exists { key: key() }], vec![])), Ok(held));
    let strings = Reply::Range { entries: vec![("s".into(), "v".into())], more: false };
    assert_eq!(run(Command::Range { from: "".into(), to: None, limit: 9 }), Ok(strings));
    assert_eq!(
        [Command::put("h", "v"), Command::read("h")].map(run)[1],
        Ok(Reply::Value("v".into()))
    );
}

#[test]
fn collections_need_the_second_version_and_the_partitioned_layout() {
    let mut store = Store::new(Settings::default().with_layout(Layout::Shared));
    assert!(store.say("lpush l a").contains("the shared layout has only strings"));
    assert_eq!([store.say("setbit b 1 1"), store.say("keys *")], [":0", "*[\"b]"]);
    let version = |line| KvStore::default().first_version(&command(&words(line)).unwrap());
    assert_eq!(
        ["append k v", "lpush l a", "getbit b 1", "xinfo groups x"].map(version),
        [1, 2, 2, 2]
    );
}

#[test]
fn a_refused_command_leaves_a_collection_as_it_was() {
    let mut store = Store::new(Settings::default().with_memory_limit(3 * VALUE_BYTES_MAX as u64));
    let long = format!("rpush l {}", "x".repeat(VALUE_BYTES_MAX));
    assert_eq!([&long, &long, "rpush l a"].map(|line| store.say(line)), [":1", ":2", ":3"]);
    let used = store.used();
    assert!(store.say(&long).starts_with("-OOM"));
    assert!(store.say("copy l m").starts_with("-OOM"));
    let too_much = [&["lpop l"; 1][..], &["lrange l 0 0"; 17]].concat();
    let refused = store.exec(vec![], &Vec::from_iter(too_much.into_iter().map(words)));
    assert!(format!("{refused:?}").contains("steps"));
    let refused = store.exec(vec![], &["rpop l", "lset l 0 b", &long, &long].map(words));
    assert!(refused.text.starts_with(b"OOM"));
    assert_eq!([store.say("llen l"), store.say("lindex l -1")], [":3", "\"a"]);
    assert_eq!(store.used(), used);
    assert_eq!([store.say("del l"), store.used().to_string()], [":1", "0"]);
}

#[test]
fn a_collection_expires_and_a_write_then_starts_anew() {
    let mut store = Store::new(Settings::default());
    assert_eq!(
        ["sadd s a b", "pexpire s 10", "sadd s c"].map(|line| store.say(line)),
        [":2", ":1", ":1"]
    );
    store.time_ms += 10;
    assert_eq!(store.say("scard s"), ":3");
    store.time_ms += 1;
    assert_eq!(
        ["scard s", "sadd s a", "scard s", "ttl s"].map(|line| store.say(line)),
        [":0", ":1", ":1", ":-1"]
    );
}

#[test]
fn a_new_entry_gets_its_id_from_the_log_and_never_goes_back() {
    let mut store = Store::new(Settings::default());
    let ids = [1000, 1000, 1001, 900].map(|time_ms| {
        store.time_ms = time_ms;
        store.say("xadd x * f v")
    });
    assert_eq!(ids, ["\"1000-0", "\"1000-1", "\"1001-0", "\"1001-1"]);
    (0..346).for_each(|number| _ = store.say(&format!("xadd x * f{number} {number}")));
    assert_eq!(store.say("xrevrange x + - count 1"), "*[*[\"1001-347, *[\"f345, \"345]]]");
    assert_eq!(
        ["xtrim x maxlen ~ 20 limit 199", "xtrim x maxlen ~ 20"].map(|line| store.say(line)),
        [":100", ":200"]
    );
}

#[test]
fn a_scan_gives_each_element_that_stays_once() {
    for (add, remove, scan) in [
        ("sadd k", "srem", "sscan"),
        ("zadd k 1", "zrem", "zscan"),
        ("hset k f v", "hdel", "hscan"),
    ] {
        let mut store = Store::new(Settings::default());
        let (value, step) =
            (if scan == "hscan" { " v" } else { "" }, if scan == "sscan" { 1 } else { 2 });
        (0..3000).for_each(|number| _ = store.say(&format!("{add} m{number}{value}")));
        let (mut cursor, mut seen, mut pages) = (String::from("0"), BTreeSet::new(), 0);
        while pages == 0 || cursor != "0" {
            let page = store.run(&words(&format!("{scan} k {cursor}"))).items;
            assert!(page[1].items.iter().step_by(step).all(|name| seen.insert(name.text.clone())));
            (cursor, pages) = (String::from_utf8(page[0].text.clone()).unwrap(), pages + 1);
            store.say(&format!("{remove} k m{pages}"));
            store.say(&format!("{add} new{pages}{value}"));
        }
        assert!(
            pages > 250
                && (pages + 1..3000).all(|number| seen.contains(format!("m{number}").as_bytes()))
        );
    }
}

#[test]
fn random_choices_are_even_and_differ_unless_asked_to_repeat() {
    let mut store = Store::new(Settings::default());
    store.say("sadd s 0 1 2 3 4");
    let mut counts = [0; 5];
    for _ in 0..1000 {
        let drawn = BTreeSet::from_iter(store.run(&words("srandmember s 2")).items);
        assert_eq!(drawn.len(), 2);
        let repeated = store.run(&words("srandmember s -3")).items;
        drawn.iter().chain(&repeated).for_each(|it| counts[usize::from(it.text[0] - b'0')] += 1);
    }
    assert!(counts.iter().all(|count| (880..1120).contains(count)), "{counts:?}");
    assert!(store.say("srandmember s -9223372036854775807").contains("steps"));
}

/// A promise that is not kept would make replicas differ.
#[test]
fn a_piece_stays_within_its_bound() {
    let (mut store, mut rng, mut bounded) =
        (Standalone::new(Probe(KvStore::default()), 1, 1), fastrand::Rng::with_seed(1), 0);
    let forms = forms::FORMS.concat();
    for _ in 0..40_000 {
        let form = rng.choice(&forms).unwrap();
        let words = forms::command(&mut rng, form);
        let Some(command) = command(&words) else { continue };
        let held = store.execute(command).unwrap();
        assert!(!held.contains(&false), "{words:?}");
        bounded += held.len();
    }
    assert!(bounded > 15_000, "{bounded}");
}

#[test]
fn no_words_make_a_command_panic_or_use_a_key_that_it_has_not_declared() {
    let (mut store, mut rng) =
        (Store::new(Settings::default().with_memory_limit(1 << 20)), fastrand::Rng::with_seed(1));
    let forms = forms::FORMS.concat();
    let extremes = words(
        "-9223372036854775808 9223372036854775807 18446744073709551615 0 1 2 * streams group -inf",
    );
    for round in 0..100_000 {
        let [mut words, other] = [(); 2].map(|()| {
            let form = rng.choice(&forms).unwrap();
            forms::command(&mut rng, form)
        });
        for _ in 0..rng.u8(..3) {
            let (place, source) =
                (rng.usize(1..=words.len()), if rng.bool() { &other } else { &extremes });
            let end = words.len().min(place + rng.usize(..2));
            words.splice(place..end, rng.choice(source).cloned());
        }
        store.run(&words);
        if round % 2000 == 0 {
            for key in store.run(&super::words("keys *")).items {
                store.run(&vec!["del".into(), key.text.into()]);
            }
            assert_eq!(store.used(), 0);
        }
    }
}

/// Some are charged for several parts. The order of the writes decides the shapes of their trees.
fn large_partition(numbers: impl Iterator<Item = u64>) -> Partition {
    let (mut hash, mut set) = (Hash::default(), SortedSet::default());
    for number in numbers {
        hash.insert(&number.to_le_bytes(), &[number as u8; 500]);
        set.insert(format!("{number:300}").as_bytes(), number as f64);
    }
    let (mut list, mut stream) = (List::default(), Stream::default());
    list.push(End::Left, b"small");
    assert!(list.iter().eq(words("small")));
    stream.set_group(b"g", Group { last_id: Id::MIN, entries_read: None });
    for id in (1..9000).map(|ms| Id { ms, sequence: 0 }) {
        stream.append(id, &words("field value"));
        stream.set_delivery(
            b"g",
            id,
            &PendingEntry { consumer: [b'c'; 400].into(), time_ms: 1, count: 1 },
        );
    }
    let (mut partition, collections) =
        (Partition::new(0, 1), [hash.into(), list.into(), set.into(), stream.into()]);
    for (key, collection) in (0_u8..).zip::<[Collection; 4]>(collections) {
        partition.allowance.book(collection.charge() as i64);
        partition.tree.insert_collection(&[key], collection, Some(7));
        partition.tree.insert(&[key, 0], b"string", None);
    }
    partition
}

#[test]
fn a_snapshot_takes_a_huge_collection_in_parts_whatever_its_shape() {
    let parts = |mut rest: Partition| {
        let mut parts = Vec::from_iter(std::iter::from_fn(|| KvStore::cut_part(&mut rest, 2)));
        parts.push(rest);
        Vec::from_iter(parts.iter().map(|part| postcard::to_stdvec(part).unwrap()))
    };
    let whole = large_partition(0..20_000);
    let encoded = parts(whole.clone());
    assert!(encoded.len() >= 7 && encoded.iter().all(|part| part.len() < 5 << 20));
    assert!(encoded == parts(large_partition((0..20_000).rev())));

    let mut decoded = encoded.iter().map(|part| postcard::from_bytes::<Partition>(part).unwrap());
    let mut joined = decoded.next().unwrap();
    assert!(decoded.all(|part| KvStore::append_part(&mut joined, part)));
    assert!(postcard::to_stdvec(&joined).unwrap() == postcard::to_stdvec(&whole).unwrap());
    assert!(encoded == parts(joined));
}
