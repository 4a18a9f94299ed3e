//! What the store asks of the allocator.

#![allow(unsafe_code)]

mod collections;
mod costs;

use std::alloc::{self, GlobalAlloc, System};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicUsize};
use std::sync::{Mutex, MutexGuard, PoisonError};

use psmr_kvstore::{Bytes, Command, KvStore, Layout, Settings, Tree};
use psmr_runtime::testing::{PATIENCE, TestCluster};
use psmr_runtime::{ClientOptions, Pipeline, Standalone};

static ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);
static ALLOCATED_BYTES: AtomicUsize = AtomicUsize::new(0);
static FREES: AtomicUsize = AtomicUsize::new(0);
static HELD_BYTES: AtomicIsize = AtomicIsize::new(0);

/// Counts for all threads together, so the tests take turns.
struct Counting;

fn take_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A node's other threads work by timers, and never see a command.
fn is_on_a_commands_path() -> bool {
    let mut name = [0_u8; 16];
    // SAFETY: A thread's name takes at most 16 bytes.
    unsafe { libc::prctl(libc::PR_GET_NAME, name.as_mut_ptr()) };
    !["control", "snapshotter", "maintainer"].iter().any(|other| name.starts_with(other.as_bytes()))
}

/// What a block takes with the program's allocator, which has four sizes to each doubling.
fn block_bytes(layout: alloc::Layout) -> isize {
    layout.size().next_multiple_of((1 << layout.size().ilog2() >> 2).max(16)) as isize
}

// SAFETY: Every call is passed on to the system's allocator, and counting does not allocate.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: alloc::Layout) -> *mut u8 {
        if is_on_a_commands_path() {
            ALLOCATIONS.fetch_add(1, Relaxed);
            ALLOCATED_BYTES.fetch_add(layout.size(), Relaxed);
        }
        HELD_BYTES.fetch_add(block_bytes(layout), Relaxed);
        // SAFETY: The caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: alloc::Layout) {
        FREES.fetch_add(is_on_a_commands_path().into(), Relaxed);
        HELD_BYTES.fetch_sub(block_bytes(layout), Relaxed);
        // SAFETY: The caller keeps the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn a_small_entry_takes_under_45_bytes_in_any_order() {
    const KEYS: u64 = 200_000;
    let _turn = take_turn();
    let check = |order: &str, key: fn(u64) -> Bytes| {
        let (before, mut tree) = (HELD_BYTES.load(Relaxed), Tree::default());
        assert!((0..KEYS).all(|number| tree.insert(&key(number), &[0; 8], None)));
        let bytes_per_key = (HELD_BYTES.load(Relaxed) - before) as f64 / KEYS as f64;
        println!("{order}: {bytes_per_key:.1} bytes a key");
        assert!(bytes_per_key < 45.0);
    };
    check("ascending", |number| number.to_be_bytes().into());
    check("descending", |number| (KEYS - number).to_be_bytes().into());
    check("interleaved", |number| (number % 50 * KEYS + number).to_be_bytes().into());
    check("random", |number| fastrand::Rng::with_seed(number).u64(..).to_be_bytes().into());
    check("long prefix", |number| format!("{number:060}").into());
}

/// Whether some stretch of `work` allocates nothing. Buffers still grow in the first, and replicas
/// gossip once a second whether or not there are commands.
fn comes_to_allocate_nothing(mut work: impl FnMut()) -> bool {
    (0..200).any(|_| {
        let before = ALLOCATIONS.load(Relaxed);
        work();
        ALLOCATIONS.load(Relaxed) == before
    })
}

#[test]
fn small_reads_and_updates_do_not_allocate_in_either_layout() {
    let (_turn, keys) = (take_turn(), || (0..2_000_u64).map(u64::to_be_bytes));
    for layout in [Layout::Partitioned, Layout::Shared] {
        let service = KvStore::new(Settings::default().with_layout(layout));
        let mut store = Standalone::new(service, 2, 4);
        let mut succeeds = |command| assert!(matches!(store.execute(command), Ok(Ok(_))));
        keys().for_each(|key| succeeds(Command::insert(key, [0; 8])));
        assert!(comes_to_allocate_nothing(|| keys().for_each(|key| {
            succeeds(Command::update(key, key));
            succeeds(Command::update(key, "short"));
            succeeds(Command::read(key));
        })));
    }
}

#[test]
fn nor_do_they_anywhere_from_the_client_to_three_replicas_and_back() {
    let _turn = take_turn();
    for storage in ["memory", "disk"] {
        let settings = format!("storage = '{storage}'");
        let nodes = TestCluster::start_with(&settings, vec![KvStore::default(); 3]);
        let options = ClientOptions::default().with_timeout(PATIENCE);
        let mut client = Pipeline::connect(nodes.cluster(), KvStore::default(), options).unwrap();
        let mut run = |keys: u64, window: usize, command: fn([u8; 8]) -> Command| {
            for key in 0..keys {
                client.send(&command(key.to_be_bytes()), key).unwrap();
                while client.unanswered() >= if key + 1 < keys { window } else { 1 } {
                    client.poll(PATIENCE, |_, reply| assert!(matches!(reply, Ok(Ok(_))))).unwrap();
                }
            }
        };
        run(2_000, 500, |key| Command::insert(key, key));
        for (keys, window) in [(20, 1), (2_000, 500)] {
            let stretch = || {
                run(keys, window, |key| Command::update(key, key));
                run(keys, window, Command::read);
            };
            assert!(comes_to_allocate_nothing(stretch), "{storage}, {window} at a time");
        }
    }
}
