//! Reading a log's segments: where its records end, and what that end means.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::{fmt, mem};

use super::files::{FIRST_PAGE, Files, SEGMENT_PAGES_MAX, read_pages};
use super::page::{Assembler, Found, Page, Position};
use super::state::{Mark, State};
use crate::Error;
use crate::aligned::PAGE_BYTES;

/// The place from which a log cannot be read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Damage {
    /// What may have been lost.
    pub kind: DamageKind,
    /// The segment file, which may be missing.
    pub path: PathBuf,
    /// Where in the file.
    pub offset: u64,
}

/// What [`Damage`] may have cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum DamageKind {
    /// Only the last write is unreadable. It may or may not have been synced.
    Torn,
    /// Something that is known to have been synced is unreadable or missing.
    Rotted,
}

impl fmt::Display for Damage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let what = match self.kind {
            DamageKind::Torn => "the log's last write is incomplete or unreadable",
            DamageKind::Rotted => "synced records are missing or unreadable",
        };
        write!(formatter, "{}, from byte {}: {what}", self.path.display(), self.offset)
    }
}

/// What the segments hold.
pub(super) struct ScanResult {
    /// Where the page after the last good one belongs.
    pub(super) end: Position,
    /// The size of the segment that `end` is in, if that has a sound header.
    pub(super) end_segment_pages: Option<u32>,
    /// In that segment, the pages from here on are blank.
    pub(super) blank_from: u32,
    /// The last good page.
    pub(super) last: Option<Mark>,
    /// The highest slot in the segment that `end` is in.
    pub(super) slot_max: u64,
    /// The same for each segment before it.
    pub(super) earlier_slots_max: VecDeque<u64>,
    pub(super) damage: Option<DamageKind>,
}

struct Scan<'a> {
    state: &'a State,
    on_record: &'a mut dyn FnMut(u64, &[u8]),
    assembler: Assembler,
    scanned: ScanResult,
    /// Whether the last good page says that its write goes on.
    within_write: bool,
    generation_max: u64,
}

/// Reads every page of every segment, since those past the end tell what kind of end it is.
pub(super) fn scan(
    files: &Files,
    state: &State,
    on_record: &mut dyn FnMut(u64, &[u8]),
) -> Result<ScanResult, Error> {
    let scanned = ScanResult {
        end: Position { segment: state.first_segment, page: FIRST_PAGE },
        end_segment_pages: None,
        blank_from: FIRST_PAGE,
        last: None,
        slot_max: 0,
        earlier_slots_max: VecDeque::new(),
        damage: None,
    };
    let assembler = Assembler::default();
    let mut scan =
        Scan { state, on_record, assembler, scanned, within_write: false, generation_max: 0 };
    for number in files.segment_numbers()? {
        if number >= state.first_segment {
            scan.read_segment(files, number)?;
        }
    }
    if scan.generation_max > state.generation {
        return Err(Error::PutBack { path: files.state_path() });
    }
    if scan.scanned.end <= state.high_water.position {
        scan.report(DamageKind::Rotted);
    } else if scan.within_write {
        scan.report(DamageKind::Torn);
    }
    Ok(scan.scanned)
}

impl Scan<'_> {
    fn read_segment(&mut self, files: &Files, segment: u64) -> Result<(), Error> {
        let Some(file) = files.open_segment(segment)? else { return Ok(()) };
        let pages = files.read_header(&file, segment)?;
        let limit = pages.unwrap_or(SEGMENT_PAGES_MAX);
        let present = (file.len()? / PAGE_BYTES as u64).min(limit.into()) as u32;
        if segment == self.scanned.end.segment {
            self.scanned.end_segment_pages = pages;
            if pages.is_some_and(|pages| present < pages) {
                self.scanned.blank_from = limit;
                self.report(DamageKind::Rotted);
            }
        }
        read_pages(&file, 0..present, |page, bytes| {
            let position = Position { segment, page };
            // A write that was cut short leaves pages that the disk can read, so these may be synced.
            let hides_end = position <= self.scanned.end;
            if bytes.is_none() && hides_end {
                self.report(DamageKind::Rotted);
            }
            if page >= FIRST_PAGE {
                let found = bytes.map(|bytes| Found::at(files.owner, position, bytes));
                self.visit(position, found.unwrap_or(Found::Unreadable));
            }
        })
    }

    fn visit(&mut self, position: Position, found: Found<'_>) {
        match found {
            Found::Blank => return,
            Found::Written(page) => {
                self.generation_max = self.generation_max.max(page.stamp.generation);
                if self.comes_next(position, &page) {
                    return self.accept(position, &page);
                }
                // A write begins only after the one before it is synced.
                let is_later_write = page.stamp.start > self.scanned.end;
                self.report(if is_later_write { DamageKind::Rotted } else { DamageKind::Torn });
            }
            Found::Unreadable if position == self.scanned.end => self.report(DamageKind::Torn),
            // Had anything been synced here, the page at the end would not be blank.
            Found::Unreadable => {}
        }
        if position.segment == self.scanned.end.segment {
            self.scanned.blank_from = self.scanned.blank_from.max(position.page + 1);
        }
    }

    /// The checksums tell this log's pages from those of a past that was cut off.
    fn comes_next(&self, position: Position, page: &Page<'_>) -> bool {
        let high_water = self.state.high_water;
        position == self.scanned.end
            && self.scanned.end_segment_pages.is_some()
            && self.scanned.last.is_none_or(|last| last.checksum == page.previous)
            && (position != high_water.position || page.checksum == high_water.checksum)
    }

    fn accept(&mut self, position: Position, page: &Page<'_>) {
        let scanned = &mut self.scanned;
        self.assembler.feed(page, |start_segment, slot, record| {
            // A record is lost with the segment that it starts in.
            let index = (start_segment - self.state.first_segment) as usize;
            let slot_max =
                scanned.earlier_slots_max.get_mut(index).unwrap_or(&mut scanned.slot_max);
            *slot_max = slot.max(*slot_max);
            (self.on_record)(slot, record);
        });
        scanned.last = Some(Mark { position, checksum: page.checksum });
        scanned.end.page += 1;
        self.within_write = scanned.end.page < page.stamp.end_page;
        if Some(scanned.end.page) == scanned.end_segment_pages {
            scanned.end = Position { segment: position.segment + 1, page: FIRST_PAGE };
            scanned.end_segment_pages = None;
            scanned.earlier_slots_max.push_back(mem::take(&mut scanned.slot_max));
        }
    }

    fn report(&mut self, kind: DamageKind) {
        self.scanned.damage = self.scanned.damage.max(Some(kind));
    }
}
