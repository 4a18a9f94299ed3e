//! One stream's log: records in segment files, and a state file.
//!
//! Records take one write. A change of the state file takes four, so that each kind of file
//! vouches for the other:
//!
//! 1. the records that came before it, or an empty page;
//! 2. the first copy of the state, whose high-water mark names that page;
//! 3. the second copy;
//! 4. the records that came after it, or an empty page, which name the state's generation.

mod files;
mod maintainer;
mod page;
mod queue;
mod recovery;
mod scan;
mod state;
mod tail;

use std::io;
use std::sync::Arc;

pub use self::maintainer::LogMaintainer;
pub use self::recovery::Recovery;
pub use self::scan::{Damage, DamageKind};

use self::files::{FIRST_PAGE, Files, SEGMENT_PAGES_MAX, SEGMENT_PAGES_MIN};
use self::maintainer::Requests;
use self::queue::{Progress, Queue, StateChange};
use self::state::State;
use self::tail::Tail;
use crate::aligned::{Aligned, PAGE_BYTES};
use crate::format::Preamble;
use crate::handle::Handle;
use crate::value::{COPY_OFFSETS, VALUE_BYTES_MAX, encode_copy};
use crate::{Disk, Error, File};

const FIRST_SEGMENT_PAGES: u32 = 32;

/// How a log lays out its files. It may differ from one start to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogOptions {
    /// The size that segments grow to: 16 MiB by default. It is rounded down to a multiple of
    /// 4 KiB, and kept between 16 KiB and 1 GiB.
    pub segment_bytes: u64,
}

impl Default for LogOptions {
    fn default() -> LogOptions {
        LogOptions { segment_bytes: 16 << 20 }
    }
}

impl LogOptions {
    fn full_pages(self) -> u32 {
        let pages = self.segment_bytes / PAGE_BYTES as u64;
        pages.clamp(SEGMENT_PAGES_MIN.into(), SEGMENT_PAGES_MAX.into()) as u32
    }

    fn first_pages(self) -> u32 {
        self.full_pages().min(FIRST_SEGMENT_PAGES)
    }
}

/// Bytes that a log wants written and synced.
pub struct Write {
    /// The file to write to.
    pub file: Arc<dyn File>,
    /// Where in the file.
    pub offset: u64,
    /// The bytes are `buffer[start..]`. It goes back to [`Log::handle_written`].
    pub buffer: Vec<u8>,
    /// Skips to an address that direct I/O accepts, so the bytes must be written from where they
    /// are, not from a copy.
    pub start: usize,
}

impl Write {
    fn new(file: &Handle, offset: u64, bytes: Aligned) -> Write {
        let (buffer, start) = bytes.into_parts();
        Write { file: file.file.clone(), offset, buffer, start }
    }

    /// Writes and syncs on this thread, for a caller that may block.
    pub fn perform(&self) -> io::Result<()> {
        self.file.write_at(self.offset, &self.buffer[self.start..])?;
        self.file.sync()
    }
}

/// The writing end of a log. It does no I/O and never blocks.
///
/// Appends and changes of state become durable strictly in the order of the calls.
pub struct Log {
    queue: Queue,
    tail: Tail,
    maintainer: Requests,
    state_file: Handle,
    state_preamble: Preamble,
    /// As last written, or being written.
    state: State,
    step: Step,
    synced: Progress,
    /// Durable, and counted once a page names the state's generation. Until then the state file
    /// could be put back unnoticed.
    unconfirmed: Progress,
    trim_slot: u64,
}

enum Step {
    Idle,
    WritingPages { reaches: Progress, change: Option<StateChange> },
    CopyDue(usize),
    WritingCopy(usize),
    Failed,
}

impl Log {
    /// The longest record. Nothing in the format depends on it.
    pub const RECORD_BYTES_MAX: usize = 18 << 20;
    /// The longest state.
    pub const STATE_BYTES_MAX: usize = VALUE_BYTES_MAX;

    /// Makes an empty log, whose files are called `name` and a suffix. An existing log is left as
    /// it is.
    ///
    /// `owner` goes into every file. It should differ between nodes, clusters and streams.
    pub fn create(
        disk: &Arc<dyn Disk>,
        name: &str,
        owner: u64,
        options: LogOptions,
    ) -> Result<(), Error> {
        let files = Files::new(disk, name, owner);
        if files.read_state()?.is_some() {
            // An earlier attempt may have been killed just before this.
            return files.sync_folder();
        }
        if !files.segment_numbers()?.is_empty() {
            return Err(recovery::state_is_missing(&files));
        }
        let state = State::of_new_log();
        files.replace_state(&state)?;
        files.create_segment(state.first_segment, options.first_pages()).map(drop)
    }

    /// Gives `on_record` each slot and record in order, up to the first damage. It blocks, and
    /// changes nothing. After an error, discard the records.
    pub fn read(
        disk: &Arc<dyn Disk>,
        name: &str,
        owner: u64,
        mut on_record: impl FnMut(u64, &[u8]),
    ) -> Result<Recovery, Error> {
        Recovery::read(Files::new(disk, name, owner), &mut on_record)
    }

    /// Adds one record, made of `parts`.
    ///
    /// # Panics
    ///
    /// If it is longer than [`RECORD_BYTES_MAX`](Self::RECORD_BYTES_MAX).
    pub fn append(&mut self, slot: u64, parts: &[&[u8]]) {
        let length = parts.iter().map(|part| part.len()).sum();
        assert!(length <= Log::RECORD_BYTES_MAX, "a record of {length} bytes is too long");
        self.queue.append(slot, parts, length);
    }

    /// Replaces the state. It costs four writes, where any number of records cost one.
    ///
    /// # Panics
    ///
    /// If it is longer than [`STATE_BYTES_MAX`](Self::STATE_BYTES_MAX).
    pub fn set_state(&mut self, state: &[u8]) {
        assert_state_fits(state);
        self.queue.set_state(state);
    }

    /// Lets the oldest segments go whose records all have slots below `slot`, once everything set
    /// and appended so far is synced. A slot no higher than the last call's does nothing.
    pub fn trim(&mut self, slot: u64) {
        if slot > self.trim_slot {
            self.trim_slot = slot;
            self.queue.change_state().trim_slot = slot;
        }
    }

    /// Has the high-water mark moved past everything appended so far.
    pub fn note_high_water(&mut self) {
        self.queue.change_state();
    }

    /// How many calls of [`append`](Self::append) and [`set_state`](Self::set_state) there have
    /// been since the log was resumed.
    pub fn appended(&self) -> u64 {
        self.queue.appended
    }

    /// How many of those calls are durable. Bounding the others is up to the caller.
    pub fn synced(&self) -> u64 {
        self.synced
    }

    /// How often the state file has been written. A later [read](Recovery::generation) that finds
    /// less has found older files.
    pub fn generation(&self) -> u64 {
        let is_durable = matches!(self.step, Step::Idle | Step::WritingPages { .. });
        self.state.generation - u64::from(!is_durable)
    }

    /// Whether the [`LogMaintainer`] has work. It stays true until that is done.
    pub fn wants_maintainer(&self) -> bool {
        self.maintainer.any_pending()
    }

    /// The next write, unless one is in flight, none is needed, or the maintainer owes a segment.
    ///
    /// Poll again after each [`handle_written`](Self::handle_written), also when nothing new was
    /// appended.
    pub fn poll_write(&mut self) -> Option<Write> {
        match self.step {
            Step::Idle if !self.queue.is_empty() => self.write_pages(),
            Step::CopyDue(copy) => Some(self.write_copy(copy)),
            _ => None,
        }
    }

    /// Takes the outcome of the write in flight. After an error the log writes nothing more,
    /// because what a failed sync has left on the disk is unknown.
    ///
    /// # Panics
    ///
    /// If no write is in flight.
    pub fn handle_written(&mut self, buffer: Vec<u8>, result: io::Result<()>) -> Result<(), Error> {
        self.queue.give_back(buffer);
        self.step = match std::mem::replace(&mut self.step, Step::Failed) {
            Step::WritingPages { reaches, change } => {
                result.map_err(Error::io("write", &self.tail.segment.handle.path))?;
                self.on_pages_written(reaches, change)
            }
            Step::WritingCopy(copy) => {
                result.map_err(Error::io("write", &self.state_file.path))?;
                self.on_copy_written(copy)
            }
            Step::Idle | Step::CopyDue(_) | Step::Failed => panic!("no write is in flight"),
        };
        Ok(())
    }

    fn write_pages(&mut self) -> Option<Write> {
        let room = self.tail.make_room(&self.maintainer)?;
        let mut run = self.queue.take(room)?;
        let start = self.tail.place(&mut run, self.state.generation);
        self.tail.plan_ahead(&self.maintainer);
        if start.page == FIRST_PAGE {
            // Nothing in a segment counts as synced until the file would be missed.
            run.change.get_or_insert_default();
        }
        self.step = Step::WritingPages { reaches: run.reaches, change: run.change };
        Some(Write::new(&self.tail.segment.handle, start.offset(), run.pages))
    }

    fn on_pages_written(&mut self, reaches: Progress, change: Option<StateChange>) -> Step {
        self.synced = self.synced.max(self.unconfirmed);
        let Some(StateChange { opaque, trim_slot }) = change else {
            self.synced = self.synced.max(reaches);
            return Step::Idle;
        };
        self.unconfirmed = reaches;
        self.state.generation += 1;
        self.state.first_segment = self.tail.trim(trim_slot);
        self.state.high_water = self.tail.last;
        if let Some(opaque) = opaque {
            self.state.opaque = opaque;
        }
        Step::CopyDue(0)
    }

    fn write_copy(&mut self, copy: usize) -> Write {
        let mut bytes = self.queue.buffer();
        encode_copy(self.state_preamble, &self.state.encode(), &mut bytes);
        self.step = Step::WritingCopy(copy);
        Write::new(&self.state_file, COPY_OFFSETS[copy], bytes)
    }

    fn on_copy_written(&mut self, copy: usize) -> Step {
        if copy + 1 < COPY_OFFSETS.len() {
            return Step::CopyDue(copy + 1);
        }
        self.maintainer.clear_before(self.state.first_segment);
        self.queue.demand_page();
        Step::Idle
    }
}

fn assert_state_fits(state: &[u8]) {
    assert!(state.len() <= Log::STATE_BYTES_MAX, "a state of {} bytes is too long", state.len());
}
