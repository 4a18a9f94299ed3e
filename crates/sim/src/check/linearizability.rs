//! Linearizability across keys, shown by building the order instead of searching for one.
//!
//! A write takes its place at the moment when the first replica runs it, or starts on the pieces of its
//! batch, whatever its client heard.
//! The writes are replayed in that order on one unreplicated copy of the service, and must give the
//! replies that their clients got. A read must match that copy at some moment between its call and
//! its reply. The replicas thus only suggest an order: one that passes is a linearization, however
//! it was found, and the check never gives up. An upgrade takes its place just before the first
//! command that runs in the new version.

use std::collections::{BTreeMap, VecDeque};

use psmr_runtime::Standalone;

use super::{Property, Verdict, Violation};
use crate::history::{Call, ClusterId, Moment};
use crate::workload::Workload;

/// A position in a cluster's order. Writes have the odd ones, and reads those in between.
pub(super) type OrderIndex = usize;

/// Returns, by call, every place at which it fits, lowest first. A call that neither took effect
/// nor has a reply needs none.
pub(super) fn check<W: Workload>(
    calls: &[Call<W>],
    workload: &W,
    partitions: usize,
) -> Result<Vec<Vec<OrderIndex>>, Violation> {
    let mut clusters: BTreeMap<ClusterId, Vec<&Call<W>>> = BTreeMap::new();
    for call in calls {
        if let Some(first) = call.executions.first() {
            clusters.entry(first.cluster).or_default().push(call);
        }
    }
    let mut places = vec![Vec::new(); calls.len()];
    for calls in clusters.into_values() {
        let executions = || calls.iter().flat_map(|call| &call.executions);
        let first_version = executions().map(|ran| ran.version).min().unwrap_or(1);
        let upgraded_at =
            executions().filter(|ran| ran.version > first_version).map(|ran| ran.at).min();
        let (reads, mut writes): (Vec<_>, Vec<_>) =
            calls.into_iter().partition(|call| call.access.is_read_only());
        writes.sort_by_key(|write| write.executions[0].at);
        let mut replay = Replay {
            model: Standalone::new(workload.service(), 1, partitions).at_version(first_version),
            upgraded_at,
            place: 0,
            latest_us: 0,
            coming: reads.into(),
            open: Vec::new(),
            places: &mut places,
        };
        for write in writes {
            replay.read_until(Some(write.executions[0].at));
            replay.write(write)?;
        }
        replay.read_until(None);
    }
    for call in calls.iter().filter(|call| places[call.id].is_empty()) {
        if let Some((reply, _)) = call.reply() {
            Property::Linearizability.violated(format_args!(
                "call {} got a reply that was at no time right while it waited: {reply:?} to {:?}",
                call.id, call.command
            ))?;
        }
    }
    Ok(places)
}

struct Replay<'a, W: Workload> {
    model: Standalone<W::Service>,
    /// Until the model has been upgraded.
    upgraded_at: Option<Moment>,
    /// The place of a read that sees the model as it is.
    place: OrderIndex,
    /// The time of such a read: the latest of any write so far.
    latest_us: u64,
    /// The reads that were not called yet, in the order of their calls.
    coming: VecDeque<&'a Call<W>>,
    /// The reads that wait for their replies.
    open: Vec<&'a Call<W>>,
    places: &'a mut [Vec<OrderIndex>],
}

impl<W: Workload> Replay<'_, W> {
    /// Tries each read that waits at some time from the last write until the `next`.
    fn read_until(&mut self, next: Option<Moment>) {
        if let Some(at) = self.upgraded_at.take_if(|at| next.is_none_or(|next| *at <= next)) {
            self.read_until(Some(at));
            self.model.upgrade();
        }
        let is_before_next = |moment| next.is_none_or(|next| moment < next);
        while let Some(read) = self.coming.pop_front_if(|read| is_before_next(read.submitted)) {
            self.open.push(read);
        }
        self.open.retain(|read| {
            let Some((reply, replied_at)) = read.reply() else { return false };
            if self.model.execute_at(self.latest_us, read.command.clone()).as_ref() == Ok(reply) {
                self.places[read.id].push(self.place);
            }
            !is_before_next(replied_at)
        });
    }

    fn write(&mut self, write: &Call<W>) -> Verdict {
        let (id, ran) = (write.id, &write.executions[0]);
        let time_us = ran.time_us.unwrap_or(self.latest_us);
        self.latest_us = self.latest_us.max(time_us);
        let expected = self.model.execute_at(time_us, write.command.clone());
        if write.reply().is_some_and(|(_, replied_at)| replied_at < ran.at) {
            return Property::Linearizability
                .violated(format_args!("call {id} had its reply before it ran"));
        }
        let reply = write.reply().map(|(reply, _)| reply).or(ran.reply.as_ref());
        if let Some(reply) = reply.filter(|&reply| expected.as_ref() != Ok(reply)) {
            return Property::Linearizability.violated(format_args!(
                "call {id} gave {reply:?}, and after the writes before it should give {expected:?}"
            ));
        }
        self.places[id].push(self.place + 1);
        self.place += 2;
        Ok(())
    }
}
