//! A log on a sound disk.

use std::collections::BTreeSet;

use psmr_storage::{Log, LogOptions};

use crate::harness::{Open, SMALL, bytes, new_disk, read};

#[test]
fn one_write_covers_all_that_was_appended_meanwhile_and_buffers_are_reused() {
    let (_, disk) = new_disk(0);
    let Open { mut log, .. } = Open::new(&disk, LogOptions::default());
    let mut buffers = BTreeSet::new();
    log.append(0, &[b"first"]);
    for round in 0..20 {
        let write = log.poll_write().unwrap();
        (0..10).for_each(|slot| log.append(slot, &[b"ten ", b"bytes."]));
        if round >= 2 {
            buffers.insert(write.buffer.as_ptr());
        }
        log.handle_written(write.buffer, Ok(())).unwrap();
        assert_eq!(log.appended() - log.synced(), 10);
    }
    assert_eq!(buffers.len(), 2);
}

#[test]
fn the_largest_and_smallest_records_and_states_come_back() {
    let (_, disk) = new_disk(0);
    let mut open = Open::new(&disk, LogOptions::default());
    let large = bytes(&mut fastrand::Rng::with_seed(0), Log::RECORD_BYTES_MAX);
    let expected = [(0, Vec::new()), (u64::MAX, large.clone()), (1, Vec::new())];
    expected.iter().for_each(|(slot, record)| open.log.append(*slot, &[record]));
    open.log.set_state(&large[..Log::STATE_BYTES_MAX]);
    open.settle().unwrap();
    let (records, recovery) = read(&disk).unwrap();
    assert!(records == expected && recovery.state() == &large[..Log::STATE_BYTES_MAX]);
}

#[test]
fn a_log_without_a_spare_waits_for_the_maintainer() {
    let (_, disk) = new_disk(0);
    let mut open = Open::new(&disk, SMALL);
    open.log.append(0, &[&[1; 100_000]]);
    while open.write_once().unwrap() {}
    assert!(open.log.synced() == 0 && open.log.wants_maintainer() && open.maintainer.has_work());
    open.settle().unwrap();
    assert!(!open.maintainer.has_work());
}

#[test]
fn a_log_that_never_catches_up_still_counts_records_as_synced() {
    let (_, disk) = new_disk(0);
    let mut open = Open::new(&disk, SMALL);
    for slot in 0..30 {
        open.log.append(slot, &[&[1; 40_000]]);
        open.maintainer.work().unwrap();
        open.write_once().unwrap();
    }
    assert!(open.log.synced() > 0);
}

#[test]
fn a_log_writes_nothing_after_an_error() {
    let (memory, disk) = new_disk(0);
    let mut open = Open::new(&disk, SMALL);
    memory.fail_next_sync();
    open.log.append(0, &[b"lost"]);
    open.write_once().unwrap_err();
    open.log.append(1, &[b"never written"]);
    assert!(open.log.poll_write().is_none() && open.log.synced() == 0);
}

#[test]
fn an_idle_log_is_small() {
    let (memory, disk) = new_disk(0);
    let mut open = Open::new(&disk, LogOptions::default());
    open.log.set_state(b"a promise");
    open.settle().unwrap();
    assert!(memory.bytes_used() <= 200 << 10);
}

#[test]
fn trimming_bounds_the_disk_and_recycles_segments() {
    let (memory, disk) = new_disk(0);
    let mut open = Open::new(&disk, SMALL);
    for slot in 1..2000 {
        open.log.append(slot, &[&[slot as u8; 3000]]);
        if slot % 100 == 0 {
            open.log.trim(slot - 10);
        }
        open.settle().unwrap();
        assert!(memory.bytes_used() < 1 << 20);
    }
    let (records, recovery) = read(&disk).unwrap();
    assert!((1880..=1890).contains(&records[0].0) && recovery.damage().is_none());

    open.log.trim(2000);
    open.settle().unwrap();
    memory.set_capacity(Some(0));
    open.log.append(2000, &[&[1; 100_000]]);
    open.settle().expect("recycled segments need no more space");
}
