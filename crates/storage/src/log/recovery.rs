//! From a log that has been read to one that can be written.

use super::files::{FIRST_PAGE, Files, Segment, write_zeros};
use super::queue::Queue;
use super::scan::{ScanResult, scan};
use super::state::{Mark, State};
use super::tail::Tail;
use super::{Damage, Log, LogMaintainer, LogOptions, Step, assert_state_fits};
use crate::Error;

/// What [`Log::read`] has found.
pub struct Recovery {
    files: Files,
    state: State,
    scanned: ScanResult,
    damage: Option<Damage>,
}

pub(super) fn state_is_missing(files: &Files) -> Error {
    Error::damaged(&files.state_path(), "the file is missing")
}

impl Recovery {
    pub(super) fn read(
        files: Files,
        on_record: &mut dyn FnMut(u64, &[u8]),
    ) -> Result<Recovery, Error> {
        let state = files.read_state()?.ok_or_else(|| state_is_missing(&files))?;
        let scanned = scan(&files, &state, on_record)?;
        let damage = scanned.damage.map(|kind| Damage {
            kind,
            path: files.segment_path(scanned.end.segment),
            offset: scanned.end_segment_pages.map_or(0, |_| scanned.end.offset()),
        });
        Ok(Recovery { files, state, scanned, damage })
    }

    /// The last state that was set; empty in a new log.
    pub fn state(&self) -> &[u8] {
        &self.state.opaque
    }

    /// How often the state file has been written.
    pub fn generation(&self) -> u64 {
        self.state.generation
    }

    /// Why the records end where they do, unless they just end.
    pub fn damage(&self) -> Option<&Damage> {
        self.damage.as_ref()
    }

    /// Opens the log for writing, with `state` as its state. It blocks, and a crash at any point
    /// is safe.
    ///
    /// The records that were read and `state` are made durable before any damage is cut off. No
    /// later read reports that damage, so `state` is the place to remember it.
    ///
    /// # Panics
    ///
    /// If `state` is longer than [`Log::STATE_BYTES_MAX`].
    pub fn resume(
        mut self,
        state: &[u8],
        options: LogOptions,
    ) -> Result<(Log, LogMaintainer), Error> {
        assert_state_fits(state);
        let last = self.scanned.last.unwrap_or(Mark::before(self.state.first_segment));
        // A killed process may have left one write in a cache, and the new mark will cover it.
        if let Some(file) = self.files.open_segment(last.position.segment)? {
            file.sync()?;
        }
        let generation = self.state.generation + 1;
        self.state = State { generation, high_water: last, opaque: state.to_vec(), ..self.state };
        let state_file = self.files.replace_state(&self.state)?;
        let segment = self.cut_off(options)?;

        let Recovery { files, state, scanned, .. } = self;
        let (owner, state_preamble) = (files.owner, files.state_preamble());
        let (mut maintainer, requests) =
            LogMaintainer::new(files, state.first_segment, &segment, options);
        let ScanResult { end, slot_max, earlier_slots_max, .. } = scanned;
        let mut log = Log {
            queue: Queue::default(),
            tail: Tail { owner, segment, next_page: end.page, last, slot_max, earlier_slots_max },
            maintainer: requests,
            state_file,
            state_preamble,
            state,
            step: Step::Idle,
            synced: 0,
            unconfirmed: 0,
            trim_slot: 0,
        };
        // From here on, any file from before this start is known to be old.
        log.note_high_water();
        write_all(&mut log, &mut maintainer)?;
        Ok((log, maintainer))
    }

    /// Leaves nothing after the last good page, and returns the segment to go on in.
    fn cut_off(&self, options: LogOptions) -> Result<Segment, Error> {
        let ScanResult { end, end_segment_pages, blank_from, .. } = self.scanned;
        for number in self.files.segment_numbers()? {
            if !(self.state.first_segment..=end.segment).contains(&number) {
                self.files.remove_segment(number)?;
            }
        }
        self.files.sync_folder()?;
        match self.files.open_segment(end.segment)?.zip(end_segment_pages) {
            Some((handle, pages)) => {
                write_zeros(&handle, end.page..blank_from)?;
                handle.sync()?;
                Ok(Segment { handle, number: end.segment, pages })
            }
            None if end.page == FIRST_PAGE => {
                self.files.create_segment(end.segment, options.first_pages())
            }
            None => Err(Error::damaged(
                &self.files.segment_path(end.segment),
                "the file went missing after it was read",
            )),
        }
    }
}

fn write_all(log: &mut Log, maintainer: &mut LogMaintainer) -> Result<(), Error> {
    loop {
        match log.poll_write() {
            Some(write) => {
                let result = write.perform();
                log.handle_written(write.buffer, result)?;
            }
            None if maintainer.has_work() => maintainer.work()?,
            None => return Ok(()),
        }
    }
}
