//! Whatever happens to one file either loses nothing or is reported.

use fastrand::Rng;
use psmr_storage::{DamageKind, Error, Log};

use crate::harness::{
    Model, NAME, OWNER, Open, PAGE, SMALL, STATE_FILE, bytes, for_seeds, new_disk, read,
};

const FIRST_SEGMENT: &str = "stream.0000000001.log";

fn stopped_log(random: &mut Rng) -> Model {
    let (mut model, mut open) = Model::new(random);
    model.run(&mut open, random.u32(..200), random).unwrap();
    model.settle(&mut open);
    model
}

fn any_file(model: &Model, random: &mut Rng) -> (String, Vec<u8>) {
    let name = random.choice(model.disk.list().unwrap()).unwrap();
    let contents = model.memory.copy_file(&name).unwrap();
    (name, contents)
}

/// Also checks that the log can be used again after damage.
fn assert_whole_or_reported(model: &mut Model, name: &str, random: &mut Rng) {
    let Ok((records, recovery)) = read(&model.disk) else { return assert_eq!(name, STATE_FILE) };
    assert!(recovery.damage().is_some() || model.explains(&records, recovery.state()), "{name}");
    assert!(recovery.damage().is_none() || name != STATE_FILE);

    let mut open = model.resume((records, recovery), b"noted").unwrap();
    model.run(&mut open, 50, random).unwrap();
    model.settle(&mut open);
    let (records, recovery) = read(&model.disk).unwrap();
    assert_eq!(recovery.damage(), None);
    assert!(model.explains(&records, recovery.state()));
}

#[test]
fn a_flipped_bit() {
    for_seeds(1000, |random| {
        let mut model = stopped_log(random);
        let (name, contents) = any_file(&model, random);
        let within_page = if random.bool() { 64 } else { PAGE };
        let byte = random.usize(..contents.len() / PAGE) * PAGE + random.usize(..within_page);
        assert!(model.memory.flip_bit(&name, byte as u64 * 8 + random.u64(..8)));
        assert!(read(&model.disk).is_ok(), "one bit has cost both copies of the state");
        assert_whole_or_reported(&mut model, &name, random);
    });
}

#[test]
fn an_unreadable_page() {
    for_seeds(1000, |random| {
        let mut model = stopped_log(random);
        let (name, contents) = any_file(&model, random);
        assert!(model.memory.make_unreadable(&name, random.usize(..contents.len())));
        assert!(read(&model.disk).is_ok(), "one page of {name} has cost the whole log");
        assert_whole_or_reported(&mut model, &name, random);
    });
}

#[test]
fn a_page_in_the_place_of_another_costs_only_the_records_behind_it() {
    for_seeds(600, |random| {
        let mut model = stopped_log(random);
        let (whole, _) = read(&model.disk).unwrap();
        let (name, mut contents) = any_file(&model, random);
        let [from, to] = [(); 2].map(|()| random.usize(..contents.len() / PAGE) * PAGE);
        contents.copy_within(from..from + PAGE, if random.bool() { PAGE } else { to });
        model.memory.put_file(&name, contents);
        assert!(read(&model.disk).ok().is_none_or(|(records, _)| whole.starts_with(&records)));
        assert_whole_or_reported(&mut model, &name, random);
    });
}

#[test]
fn a_page_of_another_log_gives_no_record() {
    let (memory, disk) = new_disk(0);
    for (name, owner) in [(NAME, OWNER), ("other", OWNER + 1)] {
        Log::create(&disk, name, owner, SMALL).unwrap();
        let recovery = Log::read(&disk, name, owner, |_, _| {}).unwrap();
        let (log, maintainer) = recovery.resume(&[], SMALL).unwrap();
        let mut open = Open { log, maintainer };
        open.log.append(0, &[name.as_bytes()]);
        open.settle().unwrap();
    }
    let mut contents = memory.copy_file(FIRST_SEGMENT).unwrap();
    let foreign = memory.copy_file("other.0000000001.log").unwrap();
    contents[PAGE..].copy_from_slice(&foreign[PAGE..]);
    memory.put_file(FIRST_SEGMENT, contents);
    let (records, recovery) = read(&disk).unwrap();
    assert!(records.is_empty() && recovery.damage().is_some(), "{records:?}");
}

#[test]
fn a_removed_or_shortened_file() {
    for_seeds(600, |random| {
        let mut model = stopped_log(random);
        let (name, mut contents) = any_file(&model, random);
        contents.truncate(random.usize(..contents.len()));
        match random.bool() {
            true => model.memory.lose_file(&name),
            false => model.memory.put_file(&name, contents),
        }
        assert_whole_or_reported(&mut model, &name, random);
    });
}

#[test]
fn a_file_from_before_the_last_high_water_mark() {
    for_seeds(1000, |random| {
        let (mut model, mut open) = Model::new(random);
        model.run(&mut open, random.u32(..150), random).unwrap();
        let (name, old) = any_file(&model, random);
        model.run(&mut open, random.u32(..3) * 20, random).unwrap();
        open.log.note_high_water();
        model.run(&mut open, random.u32(..20), random).unwrap();
        model.settle(&mut open);
        model.memory.put_file(&name, old);
        assert_whole_or_reported(&mut model, &name, random);
    });
}

#[test]
fn garbage() {
    for_seeds(600, |random| {
        let mut model = stopped_log(random);
        let (name, mut contents) = any_file(&model, random);
        let start = if random.bool() { 0 } else { random.usize(..contents.len()) };
        let end = random.usize(start..=contents.len());
        contents[start..end].copy_from_slice(&bytes(random, end - start));
        model.memory.put_file(&name, contents);
        assert_whole_or_reported(&mut model, &name, random);
    });
}

#[test]
fn only_the_last_write_can_be_torn() {
    // Starting has written pages 1 and 2.
    for (page, kind, survivors) in [(3, DamageKind::Rotted, 0), (4, DamageKind::Torn, 1)] {
        let (memory, disk) = new_disk(0);
        let mut open = Open::new(&disk, SMALL);
        for slot in 0..2 {
            open.log.append(slot, &[b"a vote"]);
            open.settle().unwrap();
        }
        memory.flip_bit(FIRST_SEGMENT, page * 8 * PAGE as u64);
        let (records, recovery) = read(&disk).unwrap();
        let damage = recovery.damage().unwrap();
        assert_eq!((records.len(), damage.kind), (survivors, kind));
        let place = format!("{FIRST_SEGMENT}, from byte {}", page * PAGE as u64);
        assert!(damage.to_string().starts_with(&place), "{damage}");
    }
}

#[test]
fn a_last_write_that_the_disk_cannot_read_is_not_taken_for_torn() {
    for page in [0, 3] {
        let (memory, disk) = new_disk(0);
        let mut open = Open::new(&disk, SMALL);
        open.log.append(0, &[b"a vote"]);
        open.settle().unwrap();
        assert!(memory.make_unreadable(FIRST_SEGMENT, page * PAGE));
        assert_eq!(read(&disk).unwrap().1.damage().unwrap().kind, DamageKind::Rotted);
    }
}

#[test]
fn pages_inside_a_record_do_not_pose_as_later_writes() {
    let (other_memory, other_disk) = new_disk(0);
    let mut other = Open::new(&other_disk, SMALL);
    for slot in 0..4 {
        other.log.append(slot, &[b"forged"]);
        other.settle().unwrap();
    }
    let later_page = &other_memory.copy_file(FIRST_SEGMENT).unwrap()[6 * PAGE..7 * PAGE];

    for padding in PAGE - 100..PAGE {
        let (memory, disk) = new_disk(0);
        let mut open = Open::new(&disk, SMALL);
        open.log.append(0, &[&vec![0; padding], later_page]);
        open.settle().unwrap();
        memory.flip_bit(FIRST_SEGMENT, 3 * 8 * PAGE as u64);
        let (records, recovery) = read(&disk).unwrap();
        assert_eq!((records.len(), recovery.damage().unwrap().kind), (0, DamageKind::Torn));
    }
}

#[test]
fn a_segment_from_a_past_that_was_cut_off_is_rot() {
    let (memory, disk) = new_disk(0);
    let mut open = Open::new(&disk, SMALL);
    for slot in 0..4 {
        open.log.append(slot, &[b"cut off"]);
        open.settle().unwrap();
    }
    let old = memory.copy_file(FIRST_SEGMENT).unwrap();
    memory.flip_bit(FIRST_SEGMENT, 3 * 8 * PAGE as u64);
    let mut open = Open::new(&disk, SMALL);
    open.log.append(9, &[b"the present"]);
    open.settle().unwrap();

    memory.put_file(FIRST_SEGMENT, old);
    assert_eq!(read(&disk).unwrap().1.damage().unwrap().kind, DamageKind::Rotted);
}

#[test]
fn a_lost_promise_is_an_error() {
    let (memory, disk) = new_disk(0);
    let mut open = Open::new(&disk, SMALL);
    let old = memory.copy_file(STATE_FILE).unwrap();
    open.log.set_state(b"a promise");
    while open.log.synced() == 0 {
        open.write_once().unwrap();
    }
    memory.put_file(STATE_FILE, old);
    assert!(matches!(read(&disk), Err(Error::PutBack { .. })));

    memory.lose_file(STATE_FILE);
    assert!(matches!(read(&disk), Err(Error::Damaged { .. })));
    assert!(matches!(Log::create(&disk, NAME, OWNER, SMALL), Err(Error::Damaged { .. })));
}

#[test]
fn another_owners_file_is_refused_by_name() {
    let (other_memory, other_disk) = new_disk(0);
    Log::create(&other_disk, NAME, OWNER + 1, SMALL).unwrap();
    for name in [STATE_FILE, FIRST_SEGMENT] {
        let (memory, disk) = new_disk(0);
        Log::create(&disk, NAME, OWNER, SMALL).unwrap();
        memory.put_file(name, other_memory.copy_file(name).unwrap());
        assert!(matches!(read(&disk), Err(Error::NotOurs { path }) if path.ends_with(name)));
    }
}
