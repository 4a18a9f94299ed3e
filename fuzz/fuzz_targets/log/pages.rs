//! Recovers a log whose files are damaged, or forged with sound checksums.

use std::sync::{Arc, LazyLock};

use arbitrary::Arbitrary;
use crc32c::{crc32c, crc32c_append};
use psmr_fuzz::{Files, pick, write_out};
use psmr_storage::{Disk, Error, Log, MemoryDisk, Recovery};

use crate::{Records, SMALL_SEGMENTS};

const OWNER: u64 = 7;
const PAGE_BYTES: usize = 4096;
const STATE_FILE: &str = "log.state";
const SECOND_COPY_AT: usize = 17 * PAGE_BYTES;

static SAMPLE: LazyLock<(Files, Records)> = LazyLock::new(sample);

#[derive(Arbitrary, Debug)]
pub(crate) enum Change<'a> {
    Overwrite { page: u8, at: u16, bytes: &'a [u8] },
    CopyPage { page: u8, from_file: u8, from_page: u8 },
    Blank { page: u8 },
    Truncate { bytes: u16 },
    Remove,
}

/// Damage only costs the records behind it. Whatever was read, the log goes on from there.
pub(crate) fn recover(changes: &[(u8, Change<'_>)], reseal: bool) {
    let disk: Arc<dyn Disk> = Arc::new(changed(changes, reseal).into_disk());
    let Ok((recovery, mut records)) = read(&disk) else { return };
    assert!(reseal || SAMPLE.1.starts_with(&records));
    let Ok((mut log, mut maintainer)) = recovery.resume(b"resumed", SMALL_SEGMENTS) else { return };
    log.append(99, &[b"appended"]);
    write_out(&mut log, &mut maintainer).unwrap();
    records.push((99, b"appended".to_vec()));

    let (recovery, again) = read(&disk).unwrap();
    assert_eq!((recovery.state(), recovery.damage()), (&b"resumed"[..], None));
    assert!(again == records);
}

pub(crate) fn assert_that_resealing_works() {
    let change = Change::Overwrite { page: 2, at: 48, bytes: b"!" };
    let disk: Arc<dyn Disk> = Arc::new(changed(&[(0, change)], true).into_disk());
    let (recovery, records) = read(&disk).unwrap();
    assert!(recovery.damage().is_none() && records.len() == SAMPLE.1.len() && records != SAMPLE.1);
}

fn read(disk: &Arc<dyn Disk>) -> Result<(Recovery, Records), Error> {
    let mut records = Vec::new();
    let recovery =
        Log::read(disk, "log", OWNER, |slot, bytes| records.push((slot, bytes.to_vec())))?;
    Ok((recovery, records))
}

/// Records within pages, across pages and across segments, the first of which are trimmed.
fn sample() -> (Files, Records) {
    let memory = MemoryDisk::new(0);
    let disk: Arc<dyn Disk> = Arc::new(memory.clone());
    Log::create(&disk, "log", OWNER, SMALL_SEGMENTS).unwrap();
    let (mut log, mut maintainer) =
        read(&disk).unwrap().0.resume(b"state", SMALL_SEGMENTS).unwrap();
    for slot in 0..4 {
        for bytes in [10, 0, 5000 * (slot as usize % 2), 100] {
            log.append(slot, &[&vec![slot as u8; bytes]]);
        }
        log.trim(slot.min(1));
        write_out(&mut log, &mut maintainer).unwrap();
    }
    (Files::of(&memory), read(&disk).unwrap().1)
}

fn changed(changes: &[(u8, Change<'_>)], reseal: bool) -> Files {
    let mut files = SAMPLE.0.clone();
    let mut originals = Vec::from_iter(&SAMPLE.0.0);
    for (file, change) in changes {
        let (name, original) = *pick(&mut originals, *file);
        let start = |page: u8, of: &[u8]| usize::from(page) * PAGE_BYTES % of.len();
        let Some(bytes) = files.0.get_mut(name) else { continue };
        match *change {
            Change::Overwrite { page, at, bytes: new } => {
                overwrite(bytes, start(page, original) + usize::from(at) % PAGE_BYTES, new);
            }
            Change::CopyPage { page, from_file, from_page } => {
                let (_, source) = *pick(&mut originals, from_file);
                let new = &source[start(from_page, source)..][..PAGE_BYTES];
                overwrite(bytes, start(page, original), new);
            }
            Change::Blank { page } => overwrite(bytes, start(page, original), &[0; PAGE_BYTES]),
            Change::Truncate { bytes: length } => bytes.truncate(length.into()),
            Change::Remove => _ = files.0.remove(name),
        }
    }
    if reseal {
        reseal_files(&mut files);
    }
    files
}

fn overwrite(bytes: &mut [u8], at: usize, new: &[u8]) {
    bytes.iter_mut().skip(at).zip(new).for_each(|(old, new)| *old = *new);
}

/// Makes every checksum hold, by the layouts in `docs/disk-formats.md`.
fn reseal_files(files: &mut Files) {
    // Each page's segment and index, as a high-water mark gives them, and its checksum.
    let (mut marks, mut previous) = (Vec::new(), [0; 4]);
    for (_, segment) in files.0.iter_mut().filter(|(name, _)| *name != STATE_FILE) {
        for (page, index) in segment.chunks_exact_mut(PAGE_BYTES).zip(0_u32..) {
            if index == 0 {
                seal(page, 0, 20);
                seal(page, 24, 36);
            } else if *page != [0; PAGE_BYTES] {
                page[4..8].copy_from_slice(&previous);
                let checksum = crc32c_append(crc32c(&OWNER.to_le_bytes()), &page[4..]);
                previous = (checksum ^ index).to_le_bytes();
                page[..4].copy_from_slice(&previous);
                marks.push(([&page[8..16], &index.to_le_bytes()].concat(), previous));
            }
        }
    }
    let copies =
        files.0.get_mut(STATE_FILE).into_iter().flat_map(|it| it.chunks_mut(SECOND_COPY_AT));
    for copy in copies.filter(|copy| copy.len() >= PAGE_BYTES) {
        if let Some((_, checksum)) = marks.iter().find(|(place, _)| copy[44..56] == *place) {
            copy[56..60].copy_from_slice(checksum);
        }
        let length = u32::from_le_bytes(copy[24..28].try_into().unwrap());
        seal(copy, 0, 20);
        seal(copy, 24, 28 + length as usize);
    }
}

/// Puts the checksum of `from..to` behind it, if there is room.
fn seal(bytes: &mut [u8], from: usize, to: usize) {
    if let Some(checksum) = bytes.get(from..to).map(crc32c) {
        overwrite(bytes, to, &checksum.to_le_bytes());
    }
}
