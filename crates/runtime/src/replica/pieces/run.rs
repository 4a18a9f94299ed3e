//! A worker's own pieces: how far it is sure of them, and running them.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use smallvec::smallvec;

use super::plan::{Encoded, Origin, Place, Plan};
use super::{Offer, PieceRunner, REPLY_BYTES_MAX, Series};
use crate::cluster::CommandId;
use crate::replica::ServicePanic;
use crate::replica::cursor::prefetch;
use crate::replica::decoding::decode_command;
use crate::replica::group::Group;
use crate::replica::runner::{HeldGroups, Runner};
use crate::replica::sessions::Forecast;
use crate::service::{Abort, Access, Bound, Cause, Clock, PREFETCH_COMMANDS, Service, State};
use crate::support::decode;
use crate::wire::{BatchHeader, Failure, push_failure, push_reply, runs};

impl<S: Service> PieceRunner<S> {
    /// How many of the planned batches this worker is sure of, with replies of up to `reply_bytes`.
    pub(super) fn offer(
        &mut self,
        runner: &Runner<S>,
        held: &mut HeldGroups<'_, S>,
        mut reply_bytes: usize,
    ) -> Offer {
        let Group { shard, metadata, .. } = &mut *held.owned[0].1;
        self.grown.clear();
        self.grown.resize(shard.len(), 0);
        let state = State::new(held.shared.reborrow(), smallvec![shard], None);
        let mut state = state.at_version(metadata.version.service);
        let mut sessions = Forecast::new(&metadata.sessions, REPLY_BYTES_MAX);
        let is_sure = |plan: &&Plan<S>| {
            let mut at_home =
                plan.runs.iter().filter(|it| usize::from(it.run.lane.group) == self.index);
            let is_expected = at_home.all(|planned| {
                metadata.restore_state.is_written()
                    && sessions.expects(planned.run.proxy, planned.numbers, planned.commands as u64)
            });
            let bound =
                || plan.bound(&runner.service, &mut state, &mut self.grown, &mut reply_bytes);
            is_expected && matches!(catch_unwind(AssertUnwindSafe(bound)), Ok(Some(())))
        };
        let batches = self.plans.iter().take_while(is_sure).count();
        Offer { batches, time_us: metadata.time_us, until_us: sessions.until_us }
    }

    /// Runs this worker's pieces of the `agreed` batches.
    pub(super) fn run(
        &mut self,
        runner: &mut Runner<S>,
        held: &mut HeldGroups<'_, S>,
        series: &Series<'_>,
        agreed: Offer,
    ) {
        runner.written.wants_keys = held.owned[0].1.wants_keys();
        let Group { shard, metadata, .. } = &mut *held.owned[0].1;
        self.replies.clear();
        let mut time_us = agreed.time_us;
        for (plan, (_, batch)) in self.plans.iter_mut().zip(series).take(agreed.batches) {
            time_us = time_us.max(plan.time_us);
            let clock = Some(Clock { time_us, seed: 0 });
            let state = State::new(held.shared.reborrow(), smallvec![&mut *shard], clock);
            let mut state = state.at_version(metadata.version.service).for_pieces();
            let items = runs(BatchHeader::split(batch).1).flat_map(|(_, items)| items);
            runner.service.observe_pieces(items.filter_map(|item| decode(item.ok()?)), &state);
            plan.run(runner, &mut state, batch, &mut self.replies);
        }
        held.owned[0].1.record(&runner.written);
        runner.written.clear();
    }
}

impl<S: Service> Plan<S> {
    /// Adds to `grown` and takes from `reply_bytes` what this worker's pieces may need, if they are
    /// sure to run to their end.
    fn bound(
        &self,
        service: &S,
        state: &mut State<'_, S>,
        grown: &mut [u64],
        reply_bytes: &mut usize,
    ) -> Option<()> {
        let mut take = |grown: &mut u64, bound: Bound| {
            *grown = grown.saturating_add(bound.growth_bytes);
            *reply_bytes = reply_bytes.checked_sub(bound.reply_bytes.saturating_add(4))?;
            Some(())
        };
        // These count as coming first, which can only raise the others' bounds.
        for &Encoded { key, bound, .. } in &self.encoded {
            let grown = &mut grown[key.partition(grown.len())];
            take(grown, bound)?;
            state.has_room(service, key, *grown).then_some(())?;
        }
        let mut origins = self.origins.iter().filter(|origin| !origin.is_encoded);
        for pieces in self.pieces.chunks(PREFETCH_COMMANDS) {
            let coming = origins.clone().take(pieces.len());
            // The length of a reply takes a look at the state, unless it is to a write of which a glance
            // was sure, or that was cut from a larger one.
            if coming.clone().any(|origin| origin.read_only || origin.is_whole) {
                prefetch(state, service, pieces, coming.map(|origin| origin.key));
            }
            for (piece, origin) in pieces.iter().zip(&mut origins) {
                let grown = &mut grown[origin.key.partition(grown.len())];
                take(grown, state.bound(service, (piece, origin.key), *grown)?)?;
            }
        }
        Some(())
    }

    /// Appends an item to `replies` for each of this worker's pieces.
    fn run(
        &mut self,
        runner: &mut Runner<S>,
        state: &mut State<'_, S>,
        batch: &[u8],
        replies: &mut Vec<u8>,
    ) {
        let (mut decoded, mut encoded) = (self.pieces.drain(..), self.encoded.iter());
        for origins in self.origins.chunks(PREFETCH_COMMANDS) {
            for origin in origins {
                match origin.is_encoded {
                    true => encoded.next().and_then(|piece| {
                        decode_command::<S>(&batch[piece.bytes.clone()], &mut self.cut)
                    }),
                    false => decoded.next().map(|piece| self.cut.push(piece)),
                }
                .expect("each origin has its piece, and a glance finds only sound ones");
            }
            prefetch(state, &runner.service, &self.cut, origins.iter().map(|origin| origin.key));
            run_pieces(runner, state, batch, self.cut.drain(..).zip(origins), replies);
        }
        runner.meters.pieces.add(self.origins.len() as u64);
    }
}

fn run_pieces<'a, S: Service>(
    runner: &mut Runner<S>,
    state: &mut State<'_, S>,
    batch: &[u8],
    mut pieces: impl Iterator<Item = (S::Command, &'a Origin)>,
    replies: &mut Vec<u8>,
) {
    // The piece that runs, and where its reply starts.
    let mut current = (Place { run: 0, item: 0 }, 0);
    loop {
        let execute = || {
            for (piece, origin) in pieces.by_ref() {
                current = (origin.place, replies.len());
                origin.count(runner);
                match state.execute(&runner.service, piece, &mut origin.access()) {
                    Ok(ref reply) => push_reply(replies, reply),
                    // The barrier would have stopped at the same point.
                    Err(Abort(Cause::Undeclared)) if origin.is_whole || origin.read_only => {
                        push_failure(replies, Failure::Undeclared)
                    }
                    Err(abort) => panic!("a piece broke the promise of `Service::bound`: {abort}"),
                }
            }
        };
        let Err(panic) = catch_unwind(AssertUnwindSafe(execute)) else { return };
        replies.truncate(current.1);
        push_failure(replies, blame(runner, batch, current.0, panic));
    }
}

impl Origin {
    #[inline(always)]
    fn access(self) -> Access {
        Access { read_only: self.read_only, ..Access::key(self.key).keys_only() }
    }

    #[inline]
    fn count<S: Service>(self, runner: &mut Runner<S>) {
        if !self.read_only {
            runner.written.note(&self.access());
        }
        let load = &runner.meters.partitions;
        load[self.key.partition(load.len())].add(1);
    }
}

/// Treats a `panic` as that of the whole command at `place`: a read fails, and a write stops the node.
#[cold]
pub(super) fn blame<S: Service>(
    runner: &Runner<S>,
    batch: &[u8],
    place: Place,
    panic: Box<dyn Any + Send>,
) -> Failure {
    let ((header, bytes), run, item) =
        (BatchHeader::split(batch), place.run as usize, place.item as usize);
    let command = runs(bytes).nth(run).and_then(|(_, mut items)| items.nth(item)?.ok());
    let command = command.unwrap_or(&[]);
    let is_read = || decode(command).is_some_and(|it| runner.service.access(&it).read_only);
    let is_read = catch_unwind(AssertUnwindSafe(is_read)).unwrap_or(false);
    let id = (!is_read).then_some(CommandId { seed: header.seed, run, item });
    let panic = ServicePanic::new::<S>(command, id, &*panic);
    if !is_read {
        resume_unwind(Box::new(panic));
    }
    runner.report_panicked_reads(1, &panic);
    Failure::Panicked
}
