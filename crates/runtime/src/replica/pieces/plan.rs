//! Cuts a batch into pieces. Every destination does so, and keeps what it has a use for.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::groups::Groups;
use crate::replica::decoding::decode_command;
use crate::replica::group::Group;
use crate::replica::runner::Runner;
use crate::replica::sessions::Numbers;
use crate::service::{Bound, Glance, Key, Service};

use crate::wire::{Action, BatchHeader, Items, Run};

/// A plan that has held more pieces gives its memory back.
const KEPT_PIECES_MAX: usize = 4096;

/// One batch, as one worker has cut it.
pub(super) struct Plan<S: Service> {
    pub(super) time_us: u64,
    pub(super) runs: Vec<PlannedRun>,
    pub(super) homes: Groups,
    /// By piece: the group that runs it.
    pub(super) owners: Vec<u8>,
    /// The commands that are cut, of the runs whose home this worker is.
    pub(super) splits: Vec<Split<S>>,
    /// Where each of this worker's pieces is from. It is either the next of `pieces`, or of `encoded`.
    pub(super) origins: Vec<Origin>,
    pub(super) pieces: Vec<S::Command>,
    pub(super) encoded: Vec<Encoded>,
    /// Empty between uses.
    pub(super) cut: Vec<S::Command>,
}

pub(super) struct PlannedRun {
    pub(super) run: Run,
    pub(super) numbers: Numbers,
    pub(super) commands: usize,
    pub(super) pieces: usize,
}

/// The place of a command in its batch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Place {
    pub(super) run: u32,
    pub(super) item: u32,
}

pub(super) struct Split<S: Service> {
    pub(super) place: Place,
    pub(super) pieces: usize,
    pub(super) command: S::Command,
}

#[derive(Clone, Copy)]
pub(super) struct Origin {
    pub(super) place: Place,
    pub(super) key: Key,
    pub(super) read_only: bool,
    /// It is a whole command.
    pub(super) is_whole: bool,
    pub(super) is_encoded: bool,
}

/// A piece that is decoded only when it runs. Thousands of decoded ones would wait outside the cache.
pub(super) struct Encoded {
    /// In its batch.
    pub(super) bytes: Range<usize>,
    pub(super) key: Key,
    pub(super) bound: Bound,
}

/// What a worker cuts by.
struct Cutter<'a, S> {
    service: &'a S,
    me: usize,
    /// By partition: its group.
    owners: &'a [u8],
    destinations: Groups,
    is_for_everyone: bool,
    version: u32,
    batch: &'a [u8],
}

impl<S: Service> Default for Plan<S> {
    fn default() -> Self {
        let (time_us, runs, homes, owners, splits, origins, pieces, encoded, cut) =
            Default::default();
        Self { time_us, runs, homes, owners, splits, origins, pieces, encoded, cut }
    }
}

impl<S: Service> Plan<S> {
    /// Returns whether `batch` consists of pieces, which is the same for all its `destinations`.
    /// Whatever is rare is left to the barrier: refusals, probes, panics and partitions that have moved.
    pub(super) fn fill(
        &mut self,
        runner: &Runner<S>,
        (me, group): (usize, &Group<S>),
        destinations: Groups,
        batch: &[u8],
    ) -> bool {
        let (header, runs) = BatchHeader::split(batch);
        let (version, map) = (group.metadata.version, &group.map);
        if version.format == 1
            || runs.is_empty()
            || destinations.len() == 1
            || runner.skips_in(header.seed)
        {
            return false;
        }
        self.time_us = header.time_us;
        let cutter = Cutter {
            service: &*runner.service,
            me,
            owners: map.owners(),
            destinations,
            is_for_everyone: destinations == map.all(),
            version: version.service,
            batch,
        };
        let fill = AssertUnwindSafe(|| self.add_runs(&cutter, runs));
        matches!(catch_unwind(fill), Ok(Some(())))
    }

    pub(super) fn cleared(mut self) -> Self {
        if self.owners.len().max(self.cut.capacity()) > KEPT_PIECES_MAX {
            return Self::default();
        }
        self.homes = Groups::default();
        self.runs.clear();
        self.owners.clear();
        self.splits.clear();
        self.pieces.clear();
        self.origins.clear();
        self.encoded.clear();
        self.cut.clear();
        self
    }

    fn add_runs(&mut self, cutter: &Cutter<'_, S>, mut bytes: &[u8]) -> Option<()> {
        while !bytes.is_empty() {
            let (run, items) = Run::take(&mut bytes)?;
            let Action::Commands { session, first, acknowledged } = run.action else { return None };
            let (home, before) = (usize::from(run.lane.group), self.owners.len());
            cutter.destinations.contains(home).then_some(())?;
            let commands = self.add_commands(cutter, items, home == cutter.me)?;
            let numbers = Numbers { session, first, acknowledged };
            self.runs.push(PlannedRun {
                run,
                numbers,
                commands,
                pieces: self.owners.len() - before,
            });
            self.homes = self.homes.union(Groups::one(home));
        }
        Some(())
    }

    /// Returns how many there are, which is at least one.
    fn add_commands(
        &mut self,
        cutter: &Cutter<'_, S>,
        items: Items<'_>,
        is_home: bool,
    ) -> Option<usize> {
        let mut place = Place { run: self.runs.len() as u32, item: 0 };
        for (version, item) in items.with_versions() {
            let encoded = item.ok().filter(|_| version <= cutter.version)?;
            match cutter.service.glance(encoded).filter(|it| it.first_version <= version) {
                Some(glance) => self.add_glanced(cutter, encoded, place, glance)?,
                None => self.add_command(cutter, encoded, place, is_home)?,
            }
            place.item += 1;
        }
        (place.item > 0).then_some(place.item as usize)
    }

    #[inline(always)]
    fn add_glanced(
        &mut self,
        cutter: &Cutter<'_, S>,
        encoded: &[u8],
        place: Place,
        Glance { key, read_only, bound, .. }: Glance,
    ) -> Option<()> {
        let origin = Origin { place, key, read_only, is_whole: true, is_encoded: bound.is_some() };
        match (self.assign(cutter, origin)?, bound) {
            (true, Some(bound)) => {
                let start = cutter.batch.element_offset(encoded.first()?)?;
                self.encoded.push(Encoded { bytes: start..start + encoded.len(), key, bound });
            }
            (true, None) => decode_command::<S>(encoded, &mut self.pieces)?,
            (false, _) => {}
        }
        Some(())
    }

    fn add_command(
        &mut self,
        cutter: &Cutter<'_, S>,
        encoded: &[u8],
        place: Place,
        is_home: bool,
    ) -> Option<()> {
        decode_command::<S>(encoded, &mut self.pieces)?;
        cutter.service.split(self.pieces.last()?, &mut self.cut);
        if self.cut.is_empty() {
            let origin = cutter.origin(self.pieces.last()?, place, true)?;
            if !self.assign(cutter, origin)? {
                self.pieces.pop();
            }
            return Some(());
        }
        let (command, mut cut) = (self.pieces.pop()?, std::mem::take(&mut self.cut));
        cutter.reaches(&command).then_some(())?;
        if is_home {
            self.splits.push(Split { place, pieces: cut.len(), command });
        }
        for piece in cut.drain(..) {
            if self.assign(cutter, cutter.origin(&piece, place, false)?)? {
                self.pieces.push(piece);
            }
        }
        self.cut = cut;
        Some(())
    }

    /// Takes note of the next piece, and returns whether it is this worker's.
    #[inline(always)]
    fn assign(&mut self, cutter: &Cutter<'_, S>, origin: Origin) -> Option<bool> {
        let owner = cutter.owner(origin.key)?;
        self.owners.push(owner);
        let is_own = usize::from(owner) == cutter.me;
        if is_own {
            self.origins.push(origin);
        }
        Some(is_own)
    }
}

impl<S: Service> Cutter<'_, S> {
    /// Absent if `piece` cannot be one.
    #[inline(always)]
    fn origin(&self, piece: &S::Command, place: Place, is_whole: bool) -> Option<Origin> {
        let access = self.service.access(piece);
        let (key, read_only) = (access.piece_key()?, access.read_only);
        Some(Origin { place, key, read_only, is_whole, is_encoded: false })
    }

    /// Absent if that is no destination.
    #[inline]
    fn owner(&self, key: Key) -> Option<u8> {
        let owner = self.owners[key.partition(self.owners.len())];
        self.destinations.contains(owner.into()).then_some(owner)
    }

    /// Whether the destinations hold all that `command` declares, which may be more than its pieces do.
    fn reaches(&self, command: &S::Command) -> bool {
        self.is_for_everyone || {
            let access = self.service.access(command);
            access.allows_pieces() && access.keys.iter().all(|&key| self.owner(key).is_some())
        }
    }
}
