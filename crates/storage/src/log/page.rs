//! Records in pages.
//!
//! Records run on from page to page, and from segment to segment. Every page starts with a header,
//! so a reader that looks past damage looks only at places that users' bytes never reach.

use crc32c::{crc32c, crc32c_append};

use crate::aligned::{Aligned, PAGE_BYTES};
use crate::format::Fields;

const HEADER_BYTES: usize = 36;
const PAYLOAD_BYTES: usize = PAGE_BYTES - HEADER_BYTES;
/// Where the header has `continued` and `used`, which are known before the page has a place.
const CONTINUED_AT: usize = 32;
const USED_AT: usize = 34;

/// A page's place in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position {
    pub(super) segment: u64,
    pub(super) page: u32,
}

impl Position {
    pub(super) fn offset(self) -> u64 {
        u64::from(self.page) * PAGE_BYTES as u64
    }
}

/// What all pages of one write say about it.
#[derive(Clone, Copy)]
pub(super) struct Stamp {
    pub(super) start: Position,
    /// The page after the write's last.
    pub(super) end_page: u32,
    /// That of the state file at the time.
    pub(super) generation: u64,
}

/// Completes the headers of whole `pages`, and returns the last page's checksum.
pub(super) fn seal(pages: &mut [u8], owner: u64, stamp: Stamp, mut previous: u32) -> u32 {
    for (page, index) in pages.chunks_exact_mut(PAGE_BYTES).zip(stamp.start.page..) {
        page[4..8].copy_from_slice(&previous.to_le_bytes());
        page[8..16].copy_from_slice(&stamp.start.segment.to_le_bytes());
        page[16..20].copy_from_slice(&stamp.start.page.to_le_bytes());
        page[20..24].copy_from_slice(&stamp.end_page.to_le_bytes());
        page[24..32].copy_from_slice(&stamp.generation.to_le_bytes());
        previous = checksum_at(owner, index, &page[4..]);
        page[..4].copy_from_slice(&previous.to_le_bytes());
    }
    previous
}

/// It holds only in the log of `owner`, and at the page's own `index`. Nothing else would tell a log's
/// first page from another that a disk has put in its place.
fn checksum_at(owner: u64, index: u32, bytes: &[u8]) -> u32 {
    crc32c_append(crc32c(&owner.to_le_bytes()), bytes) ^ index
}

/// Adds a record to unsealed pages.
pub(super) fn push_record(pages: &mut Aligned, slot: u64, parts: &[&[u8]], length: usize) {
    let header: [&[u8]; 2] = [&slot.to_le_bytes(), &(length as u32).to_le_bytes()];
    let total = header[0].len() + header[1].len() + length;
    if total > PAYLOAD_BYTES {
        // Or a long record would be copied each time that the buffer doubles.
        pages.reserve((total.div_ceil(PAYLOAD_BYTES) + 1) * PAGE_BYTES);
    }
    let mut left = total;
    for mut part in header.into_iter().chain(parts.iter().copied()) {
        while !part.is_empty() {
            if pages.len().is_multiple_of(PAGE_BYTES) {
                open_page(pages, if left == total { 0 } else { left.min(PAYLOAD_BYTES) });
            }
            let room = PAGE_BYTES - pages.len() % PAGE_BYTES;
            let (now, later) = part.split_at(room.min(part.len()));
            pages.extend(now);
            (part, left) = (later, left - now.len());
        }
    }
}

/// The page counts as full until [`close_page`] says otherwise.
fn open_page(pages: &mut Aligned, continued: usize) {
    let mut header = [0; HEADER_BYTES];
    header[CONTINUED_AT..USED_AT].copy_from_slice(&(continued as u16).to_le_bytes());
    header[USED_AT..].copy_from_slice(&(PAYLOAD_BYTES as u16).to_le_bytes());
    pages.extend(&header);
}

/// Pads the last page. Where there is none it makes an empty one, to carry a stamp.
pub(super) fn close_page(pages: &mut Aligned) {
    if pages.is_empty() {
        open_page(pages, 0);
    }
    let filled = pages.len() % PAGE_BYTES;
    if filled > 0 {
        let (start, used) = (pages.len() - filled, (filled - HEADER_BYTES) as u16);
        pages[start..][USED_AT..HEADER_BYTES].copy_from_slice(&used.to_le_bytes());
        pages.pad_to_page();
    }
}

/// A page whose checksum holds.
pub(super) struct Page<'a> {
    pub(super) checksum: u32,
    /// The checksum of the page before.
    pub(super) previous: u32,
    pub(super) stamp: Stamp,
    /// More of a record that began in an earlier page.
    continued: &'a [u8],
    /// Starts with a record.
    fresh: &'a [u8],
}

/// What a reader finds in the place of a page.
pub(super) enum Found<'a> {
    Written(Page<'a>),
    /// Zeros, or a sound page from before the file was recycled.
    Blank,
    Unreadable,
}

impl Found<'_> {
    pub(super) fn at(owner: u64, Position { segment, page }: Position, bytes: &[u8]) -> Found<'_> {
        if bytes == [0; PAGE_BYTES] {
            return Found::Blank;
        }
        match Page::decode(owner, page, bytes) {
            Some(page) if page.stamp.start.segment == segment => Found::Written(page),
            Some(page) if page.stamp.start.segment < segment => Found::Blank,
            _ => Found::Unreadable,
        }
    }
}

impl Page<'_> {
    fn decode(owner: u64, index: u32, bytes: &[u8]) -> Option<Page<'_>> {
        let mut fields = Fields(bytes);
        let checksum =
            fields.u32().filter(|&checksum| checksum == checksum_at(owner, index, fields.0))?;
        let previous = fields.u32()?;
        let start = Position { segment: fields.u64()?, page: fields.u32()? };
        let stamp = Stamp { start, end_page: fields.u32()?, generation: fields.u64()? };
        let (continued, used) = (fields.u16()?.into(), fields.u16()?.into());
        let (continued, fresh) = fields.bytes(used)?.split_at_checked(continued)?;
        Some(Page { checksum, previous, stamp, continued, fresh })
    }
}

/// Puts records together from consecutive pages.
#[derive(Default)]
pub(super) struct Assembler {
    /// The start of a record. It grows with the bytes read, never with the length announced.
    partial: Vec<u8>,
    /// Where `partial` began.
    segment: u64,
}

impl Assembler {
    /// Gives `on_record` the segment where each completed record starts, its slot and its bytes.
    pub(super) fn feed(&mut self, page: &Page<'_>, mut on_record: impl FnMut(u64, u64, &[u8])) {
        // Without a start, this is the end of a record that began in a trimmed segment.
        if !self.partial.is_empty() {
            self.partial.extend_from_slice(page.continued);
            if let Some((slot, record, _)) = split_record(&self.partial) {
                on_record(self.segment, slot, record);
                self.partial.clear();
            }
        }
        if !page.fresh.is_empty() {
            self.segment = page.stamp.start.segment;
            let mut rest = page.fresh;
            while let Some((slot, record, after)) = split_record(rest) {
                on_record(self.segment, slot, record);
                rest = after;
            }
            // Anything still here is a record that a crash cut short.
            self.partial.clear();
            self.partial.extend_from_slice(rest);
        }
    }
}

/// The slot and bytes of the first record, and what follows it.
fn split_record(bytes: &[u8]) -> Option<(u64, &[u8], &[u8])> {
    let mut fields = Fields(bytes);
    let (slot, length) = (fields.u64()?, fields.u32()?);
    Some((slot, fields.bytes(length as usize)?, fields.0))
}
