//! Losses of power, kills and failing disks never lose what was synced.

use std::cell::Cell;

use fastrand::Rng;
use psmr_storage::{DamageKind, Log, remove_temporary_files};

use crate::harness::{Model, NAME, OWNER, Open, SMALL, for_seeds, new_disk, read};

/// Starts again, with crashes on the way, and returns how many reads found a torn write.
fn restart(model: &mut Model, random: &mut Rng) -> (Open, u32) {
    let mut torn = 0;
    loop {
        // Otherwise only the process has died, and unsynced writes live on in a cache.
        if random.u8(..3) > 0 {
            model.memory.power_loss();
        }
        model.memory.stop_after(None);
        let (records, recovery) = read(&model.disk).unwrap();
        let damage = recovery.damage();
        assert!(damage.is_none_or(|damage| damage.kind == DamageKind::Torn), "{damage:?}");
        assert!(model.explains(&records, recovery.state()));
        torn += u32::from(damage.is_some());

        let state = recovery.state().to_vec();
        model.memory.stop_after(random.bool().then(|| random.u64(..30)));
        if let Ok(open) = model.resume((records, recovery), &state) {
            model.memory.stop_after(None);
            return (open, torn);
        }
    }
}

#[test]
fn crashes_at_any_step_lose_nothing_synced_and_are_never_rot() {
    let torn_writes = Cell::new(0);
    for_seeds(400, |random| {
        let (mut model, mut open) = Model::new(random);
        for _ in 0..8 {
            model.memory.stop_after(Some(random.u64(..120)));
            let _ = model.run(&mut open, 200, random);
            let torn;
            (open, torn) = restart(&mut model, random);
            torn_writes.set(torn_writes.get() + torn);
        }
    });
    assert!(torn_writes.get() > 50, "only {torn_writes:?} writes were torn");
}

#[test]
fn a_stop_between_writes_is_no_damage() {
    for_seeds(200, |random| {
        let (mut model, mut open) = Model::new(random);
        for _ in 0..4 {
            model.run(&mut open, random.u32(..150), random).unwrap();
            model.memory.power_loss();
            let (records, recovery) = read(&model.disk).unwrap();
            assert_eq!(recovery.damage(), None);
            assert!(model.explains(&records, recovery.state()));
            open = model.resume((records, recovery), b"resumed").unwrap();
        }
    });
}

#[test]
fn a_failing_or_full_disk_stops_the_log_and_allows_a_restart() {
    for_seeds(200, |random| {
        let (mut model, mut open) = Model::new(random);
        model.run(&mut open, random.u32(..100), random).unwrap();
        match random.u8(..3) {
            0 => model.memory.fail_next_write(),
            1 => model.memory.fail_next_sync(),
            _ => model.memory.set_capacity(Some(model.memory.bytes_used() / 2)),
        }
        let error = model.run(&mut open, 20_000, random).unwrap_err();
        assert!(error.to_string().contains(NAME), "{error}");
        model.memory.set_capacity(None);
        restart(&mut model, random);
    });
}

#[test]
fn creating_can_be_repeated_after_a_crash() {
    for_seeds(200, |random| {
        let (memory, disk) = new_disk(random.u64(..));
        memory.stop_after(Some(random.u64(..14)));
        let _ = Log::create(&disk, NAME, OWNER, SMALL);
        memory.power_loss();
        remove_temporary_files(&disk).unwrap();
        assert!(disk.list().unwrap().iter().all(|name| !name.ends_with(".tmp")));

        Log::create(&disk, NAME, OWNER, SMALL).unwrap();
        memory.power_loss();
        let (records, recovery) = read(&disk).unwrap();
        assert!(records.is_empty() && recovery.state().is_empty() && recovery.damage().is_none());
        recovery.resume(&[], SMALL).unwrap();
    });
}

#[test]
fn damage_is_not_cut_off_before_the_note_of_it_is_durable() {
    for_seeds(300, |random| {
        let (memory, disk) = new_disk(random.u64(..));
        let mut open = Open::new(&disk, SMALL);
        (0..30).for_each(|slot| open.log.append(slot, &[&[1; 4000]]));
        open.settle().unwrap();
        assert!(memory.flip_bit("stream.0000000002.log", random.u64(8 * 4096..8 * 8 * 4096)));
        let (before, recovery) = read(&disk).unwrap();

        memory.stop_after(Some(random.u64(..40)));
        let resumed = recovery.resume(b"noted", SMALL).is_ok();
        memory.power_loss();
        let (after, recovery) = read(&disk).unwrap();
        let kind = recovery.damage().map(|damage| damage.kind);
        assert!(before == after);
        assert!(recovery.state() == b"noted" || kind == Some(DamageKind::Rotted));
        assert!(!resumed || kind.is_none());
    });
}
