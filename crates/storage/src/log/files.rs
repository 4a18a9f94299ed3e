//! The files of one log: their names, and the blocking operations on them.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use crc32c::crc32c;

use super::state::State;
use crate::aligned::{Aligned, PAGE_BYTES};
use crate::format::{Fields, PREAMBLE_BYTES, Preamble};
use crate::handle::{self, Handle, PendingFile};
use crate::value::{read_copies, replace_copies};
use crate::{Caching, Disk, Error};

/// Page 0 of a segment is its header.
pub(super) const FIRST_PAGE: u32 = 1;
/// From 16 KiB to 1 GiB.
pub(super) const SEGMENT_PAGES_MIN: u32 = 4;
pub(super) const SEGMENT_PAGES_MAX: u32 = 1 << 18;
/// The most that is read or zeroed at once: the logs' syncs queue behind it in the disk.
const STRIDE_PAGES: u32 = 256;

#[derive(Clone)]
pub(super) struct Files {
    disk: Arc<dyn Disk>,
    name: String,
    pub(super) owner: u64,
}

/// A segment file with a sound header.
pub(super) struct Segment {
    pub(super) handle: Handle,
    pub(super) number: u64,
    /// The header included.
    pub(super) pages: u32,
}

impl Files {
    pub(super) fn new(disk: &Arc<dyn Disk>, name: &str, owner: u64) -> Files {
        Files { disk: disk.clone(), name: name.to_owned(), owner }
    }

    fn state_name(&self) -> String {
        format!("{}.state", self.name)
    }

    pub(super) fn state_path(&self) -> PathBuf {
        self.disk.path(&self.state_name())
    }

    pub(super) fn state_preamble(&self) -> Preamble {
        Preamble { magic: b"psmr-sta", owner: self.owner }
    }

    /// The newer of the sound copies, or `None` if there is no file.
    pub(super) fn read_state(&self) -> Result<Option<State>, Error> {
        let Some(file) = Handle::open(&*self.disk, &self.state_name(), Caching::Direct)? else {
            return Ok(None);
        };
        let copies = read_copies(&file, self.state_preamble())?;
        let states = copies.iter().filter_map(|copy| State::decode(copy));
        let newest = states.max_by_key(|state| state.generation);
        newest.map(Some).ok_or_else(|| Error::damaged(&file.path, "it holds no log's state"))
    }

    pub(super) fn replace_state(&self, state: &State) -> Result<Handle, Error> {
        replace_copies(&self.disk, &self.state_name(), self.state_preamble(), &state.encode())
    }

    fn segment_name(&self, number: u64) -> String {
        format!("{}.{number:010}.log", self.name)
    }

    pub(super) fn segment_path(&self, number: u64) -> PathBuf {
        self.disk.path(&self.segment_name(number))
    }

    fn segment_preamble(&self) -> Preamble {
        Preamble { magic: b"psmr-seg", owner: self.owner }
    }

    /// The numbers of the segment files, in order.
    pub(super) fn segment_numbers(&self) -> Result<Vec<u64>, Error> {
        let number_in = |name: &String| {
            let number = name.strip_suffix(".log")?.rsplit_once('.')?.1.parse().ok()?;
            (*name == self.segment_name(number)).then_some(number)
        };
        let mut numbers: Vec<u64> =
            handle::list(&*self.disk)?.iter().filter_map(number_in).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    pub(super) fn open_segment(&self, number: u64) -> Result<Option<Handle>, Error> {
        Handle::open(&*self.disk, &self.segment_name(number), Caching::Direct)
    }

    /// The size in pages that the segment's header gives, or `None` if that is unreadable.
    pub(super) fn read_header(&self, file: &Handle, number: u64) -> Result<Option<u32>, Error> {
        if file.len()? < PAGE_BYTES as u64 {
            return Ok(None);
        }
        let mut page = Aligned::zeroed(PAGE_BYTES);
        file.read_pages_at(0, &mut page)?;
        if !self.segment_preamble().opens(&page, &file.path)? {
            return Ok(None);
        }
        Ok(Fields(&page[PREAMBLE_BYTES..]).u32().filter(|&pages| {
            (SEGMENT_PAGES_MIN..=SEGMENT_PAGES_MAX).contains(&pages)
                && page.starts_with(&self.encode_header(number, pages))
        }))
    }

    fn encode_header(&self, number: u64, pages: u32) -> Vec<u8> {
        let mut header = self.segment_preamble().encode();
        header.extend(pages.to_le_bytes());
        header.extend(number.to_le_bytes());
        header.extend(crc32c(&header[PREAMBLE_BYTES..]).to_le_bytes());
        header
    }

    /// Writes every block, so that the log's own writes change none of the file's metadata.
    pub(super) fn create_segment(&self, number: u64, pages: u32) -> Result<Segment, Error> {
        let pending = PendingFile::create(&self.disk, &self.segment_name(number), Caching::Direct)?;
        write_zeros(&pending.handle, FIRST_PAGE..pages)?;
        self.commit_segment(pending, number, pages)
    }

    /// Gives a trimmed segment a new number, which makes its pages blank.
    pub(super) fn recycle_segment(&self, old: Segment, number: u64) -> Result<Segment, Error> {
        let (old_name, name) = (self.segment_name(old.number), self.segment_name(number));
        self.commit_segment(
            PendingFile::adopt(&self.disk, old.handle, old_name, &name),
            number,
            old.pages,
        )
    }

    fn commit_segment(
        &self,
        pending: PendingFile,
        number: u64,
        pages: u32,
    ) -> Result<Segment, Error> {
        let mut header = Aligned::default();
        header.extend(&self.encode_header(number, pages));
        header.pad_to_page();
        pending.handle.write_at(0, &header)?;
        Ok(Segment { handle: pending.commit()?, number, pages })
    }

    pub(super) fn remove_segment(&self, number: u64) -> Result<(), Error> {
        handle::remove(&*self.disk, &self.segment_name(number))
    }

    pub(super) fn sync_folder(&self) -> Result<(), Error> {
        handle::sync_folder(&*self.disk)
    }
}

pub(super) fn write_zeros(file: &Handle, pages: Range<u32>) -> Result<(), Error> {
    in_strides(pages, |first, zeros| file.write_at(u64::from(first) * PAGE_BYTES as u64, zeros))
}

/// Gives `visit` each page's index, and its bytes if the disk can read them.
pub(super) fn read_pages(
    file: &Handle,
    pages: Range<u32>,
    mut visit: impl FnMut(u32, Option<&[u8]>),
) -> Result<(), Error> {
    in_strides(pages, |first, buffer| {
        let failures = file.read_pages_at(u64::from(first) * PAGE_BYTES as u64, buffer)?;
        for (index, page) in buffer.chunks(PAGE_BYTES).enumerate() {
            visit(first + index as u32, (!failures.contains_key(&index)).then_some(page));
        }
        Ok(())
    })
}

/// Gives `step` the first page of each stride, and a buffer of its size that starts out as zeros.
fn in_strides(
    pages: Range<u32>,
    mut step: impl FnMut(u32, &mut [u8]) -> Result<(), Error>,
) -> Result<(), Error> {
    let bytes_from =
        |first| pages.end.saturating_sub(first).min(STRIDE_PAGES) as usize * PAGE_BYTES;
    let mut buffer = Aligned::zeroed(bytes_from(pages.start));
    let mut firsts = pages.clone().step_by(STRIDE_PAGES as usize);
    firsts.try_for_each(|first| step(first, &mut buffer[..bytes_from(first)]))
}
