//! Commands at the limits on memory, work, writing and replies.

use psmr_runtime::{Abort, Access, Service, Standalone, State};

use super::{Resp, Store, call, words};
use crate::limits::{OVERDRAFT_BYTES_MAX, RANGE_SKIPS_MAX};
use crate::redis_commands::blocking::{BlockingRequest, Waiter};
use crate::redis_commands::request::{Request, RequestKind, ResponseKind};
use crate::redis_commands::value::Protocol;
use crate::store::overlay::Overlay;
use crate::store::{Partition, Shared};
use crate::{Command, Error, KvStore, Layout, Reply, Settings};

fn store_of(bytes: u64) -> Store {
    Store::new(Settings::default().with_memory_limit(bytes))
}

/// Each number with a space before it.
fn numbers(prefix: &str, count: usize) -> String {
    (0..count).map(|number| format!(" {prefix}{number}")).collect()
}

impl Store {
    /// Repeats `line` until the store is full, and returns how often it has worked.
    fn fill(&mut self, line: &str) -> usize {
        (0..).take_while(|_| !self.say(line).starts_with("-OOM")).count()
    }

    /// The entries that a read gives, of all its streams.
    fn entries(&mut self, line: &str) -> Vec<Resp> {
        let reply = self.run(&words(line));
        assert!(reply.text.is_empty() || reply.text == b"-1", "{reply:?}");
        reply.items.into_iter().flat_map(|mut stream| stream.items.remove(1).items).collect()
    }
}

/// After each command, it tells the work of drawing a key of database 1.
struct Meter(KvStore);

impl Service for Meter {
    const NAME: &'static str = "meter";
    const VERSION: u32 = KvStore::VERSION;

    type Command = Command;
    type Reply = usize;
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

    fn execute(&self, command: Command, state: &mut State<'_, Self>) -> Result<usize, Abort> {
        state.delegate(|state| {
            self.0.execute(command, state)?.unwrap();
            let mut overlay = Overlay::new(state, Layout::Partitioned);
            overlay.select(1);
            assert!(overlay.random_key().is_ok());
            Ok(overlay.steps_left())
        })
    }
}

/// A replica that has started from a snapshot knows nothing of them.
#[test]
fn work_does_not_depend_on_keys_that_are_gone() {
    let mut store = Standalone::new(Meter(KvStore::default()), 1, 16);
    let mut run = |line: &str| {
        let request = RequestKind::CallIn(1, Protocol::Resp2, call(&words(line)).ok().unwrap());
        store.execute(Command::Redis(Request(request))).unwrap()
    };
    let before = run("set a 1");
    run(&format!("mset{}", numbers("k", 100)));
    assert_eq!(run(&format!("del{}", numbers("k", 100))), before);
}

#[test]
fn xack_counts_the_name_of_its_group_for_each_id() {
    let (mut store, ids) = (store_of(1 << 20), " 1".repeat(120_000));
    assert_eq!(store.say(&format!("xack s {}{ids}", "g".repeat(2 << 20))), ":0");
    let group = "g".repeat(4096);
    assert_eq!(store.say(&format!("xgroup create s {group} 0 mkstream")), "+OK");
    assert!(store.say(&format!("xack s {group}{ids}")).contains("steps"));
}

#[test]
fn a_full_store_can_drain_a_stream_whose_producer_goes_on() {
    let mut store = store_of(64 << 10);
    store.say("xgroup create s g 0 mkstream");
    let count = store.fill("xadd s * f v");
    for _ in 0..3 {
        let entries = store.entries("xreadgroup group g c streams s >");
        assert!(entries.len() > count / 2 && store.used() > 64 << 10);
        assert_eq!(store.entries("xreadgroup group g c streams s 0").len(), entries.len());
        assert!(store.say("xautoclaim s g another-consumer 0 0").starts_with('*'));
        assert!(store.say("set other 1").starts_with("-OOM"));
        let ids = entries.iter().map(|it| String::from_utf8_lossy(&it.items[0].text));
        let ids = Vec::from_iter(ids).join(" ");
        assert_eq!(store.say(&format!("xack s g {ids}")), format!(":{}", entries.len()));
        store.say(&format!("xdel s {ids}"));
        assert!(store.fill("xadd s * f v") <= count && store.used() <= 64 << 10);
    }
}

#[test]
fn pending_entries_pass_the_limit_by_no_more_than_the_margin() {
    let mut store = store_of(256 << 10);
    store.say("xgroup create s g 0 mkstream");
    store.fill("xadd s * f v");
    // Each entry holds the name twice, so a read adds about 27 MiB.
    let read = format!("xreadgroup group g {} count 3000 streams s >", "c".repeat(4096));
    assert_eq!([(); 3].map(|()| store.say(&read).starts_with("-OOM")), [false, false, true]);
    assert!(store.used() <= (256 << 10) + OVERDRAFT_BYTES_MAX);
}

#[test]
fn a_read_of_streams_gives_what_fits_in_its_reply() {
    let mut store = store_of(1 << 30);
    for key in ["a", "b"] {
        store.say(&format!("xgroup create {key} g 0 mkstream"));
        (0..30).for_each(|_| _ = store.say(&format!("xadd {key} * f {}", "v".repeat(100_000))));
    }
    let reads = ["xread streams a b 0 0", "xreadgroup group g c streams a b > >"];
    let reads = [reads[0], reads[1], reads[1], reads[1], "xreadgroup group g c streams a b 0 0"];
    assert_eq!(reads.map(|line| store.entries(line).len()), [41, 41, 19, 0, 41]);
}

#[test]
fn what_is_copied_of_a_shared_set_counts_as_written() {
    let mut store = store_of(1 << 40);
    store.say(&format!("sadd big{}", numbers(&"m".repeat(300), 10_000)));
    store.say(&format!("sadd small{}", numbers("", 1000)));
    let unions = (0..200).map(|number| words(&format!("sunionstore d{number} big small")));
    let add = |key| [format!("copy big d{key}"), format!("sadd d{key}{}", numbers("", 1000))];
    for commands in [Vec::from_iter(unions), (0..200).flat_map(add).map(|it| words(&it)).collect()]
    {
        assert!(format!("{:?}", store.exec(vec![], &commands)).contains("writes more than"));
    }
    let copies = Vec::from_iter((0..200).map(|number| words(&format!("copy big d{number}"))));
    assert_eq!(store.exec(vec![], &copies).items.len(), 200);
}

#[test]
fn a_swap_charges_only_what_the_writes_beside_it_add() {
    let mut store = store_of(1 << 20);
    let long = "v".repeat(600_000);
    store.say(&format!("hset big long {long}"));
    let reply = store.exec(vec![], &["swapdb 1 2", "hset big f v"].map(words));
    assert_eq!(format!("{reply:?}"), "*[+OK, :1]");
    let reply = store.exec(vec![], &["swapdb 0 2", &format!("hset big f {long}")].map(words));
    assert!(reply.text.starts_with(b"OOM") && store.say("hlen big") == ":2");
}

#[test]
fn a_range_passes_over_only_so_many_collections() {
    let mut store = store_of(1 << 30);
    store.say("mset a 1 z 2");
    (0..=RANGE_SKIPS_MAX).for_each(|number| _ = store.say(&format!("sadd k{number:06} m")));
    let mut range = |from: &[u8]| {
        store.state.execute(Command::Range { from: from.into(), to: None, limit: 9 }).unwrap()
    };
    let page = |key: &str, value: &str, more| {
        Ok(Reply::Range { entries: vec![(key.into(), value.into())], more })
    };
    assert_eq!(range(b""), page("a", "1", true));
    let Err(Error::RangeInterrupted { next }) = range(b"a\0") else { panic!() };
    assert_eq!(range(&next), page("z", "2", false));
}

#[test]
fn an_element_is_put_back_into_a_full_store_and_with_its_deadline() {
    let mut store = store_of(4 << 10);
    store.say(&format!("rpush q {}", "e".repeat(500)));
    store.say("pexpire q 100");
    let waiter = Waiter::new(0, Protocol::Resp2, call(&words("blpop none q 0")).ok().unwrap());
    let pop = BlockingRequest::Try { waiter: waiter.clone(), passes: None };
    let Ok(ResponseKind::Served(served)) = store.ask(RequestKind::Blocking(pop.into())) else {
        panic!()
    };
    store.fill("rpush other x");
    let put_back = BlockingRequest::PutBack(waiter.put_back(&served).unwrap());
    for (time_ms, expected) in [(1000, [":1", ":100"]), (1101, [":0", ":-2"])] {
        store.time_ms = time_ms;
        assert!(store.ask(RequestKind::Blocking(put_back.clone().into())).is_ok());
        assert_eq!([store.say("llen q"), store.say("pttl q")], expected);
    }
}
