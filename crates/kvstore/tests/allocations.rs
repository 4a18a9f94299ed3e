//! What the store asks of the allocator.

#![allow(unsafe_code)]

use std::alloc::{self, GlobalAlloc, System};
use std::cell::Cell;

use psmr_kvstore::{Bytes, Command, KvStore, Layout, Settings, Tree};
use psmr_runtime::Standalone;

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
    static HELD_BYTES: Cell<isize> = const { Cell::new(0) };
}

/// Counts per thread, because tests run side by side.
struct Counting;

/// What `malloc` adds to an allocation, at most.
const OVERHEAD_BYTES: isize = 24;

// SAFETY: Every call is passed on to the system's allocator, and counting does not allocate.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: alloc::Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        HELD_BYTES.set(HELD_BYTES.get() + layout.size() as isize + OVERHEAD_BYTES);
        // SAFETY: The caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: alloc::Layout) {
        HELD_BYTES.set(HELD_BYTES.get() - layout.size() as isize - OVERHEAD_BYTES);
        // SAFETY: The caller keeps the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn a_small_entry_takes_under_45_bytes_in_any_order() {
    const KEYS: u64 = 200_000;
    let check = |order: &str, key: fn(u64) -> Bytes| {
        let (before, mut tree) = (HELD_BYTES.get(), Tree::default());
        assert!((0..KEYS).all(|number| tree.insert(&key(number), &[0; 8].into())));
        let bytes_per_key = (HELD_BYTES.get() - before) as f64 / KEYS as f64;
        println!("{order}: {bytes_per_key:.1} bytes a key");
        assert!(bytes_per_key < 45.0);
    };
    check("ascending", |number| number.to_be_bytes().into());
    check("descending", |number| (KEYS - number).to_be_bytes().into());
    check("interleaved", |number| (number % 50 * KEYS + number).to_be_bytes().into());
    check("random", |number| fastrand::Rng::with_seed(number).u64(..).to_be_bytes().into());
    check("long prefix", |number| format!("{number:060}").into());
}

#[test]
fn small_reads_and_updates_do_not_allocate() {
    let keys = || (0..10_000_u64).map(u64::to_be_bytes);
    for layout in [Layout::Partitioned, Layout::Shared] {
        let service = KvStore::new(Settings::default().with_layout(layout));
        let mut store = Standalone::new(service, 2, 4);
        let mut succeeds = |command| assert!(matches!(store.execute(command), Ok(Ok(_))));
        keys().for_each(|key| succeeds(Command::insert(key, [0; 8])));

        let before = ALLOCATIONS.get();
        for key in keys() {
            succeeds(Command::update(key, key));
            succeeds(Command::update(key, "short"));
            succeeds(Command::read(key));
        }
        assert_eq!(ALLOCATIONS.get(), before);
    }
}
