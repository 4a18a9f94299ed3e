//! Linearizability across keys, shown by building the order instead of searching for one.
//!
//! A write takes its place at the moment when the first replica runs it, or starts on the pieces of its
//! batch, whatever its client heard.
//! The writes are replayed in that order on one unreplicated copy of the service, and must give the
//! replies that their clients got. A read must match that copy at some moment between its call and
//! its reply. The replicas thus only suggest an order: one that passes is a linearization, however
//! it was found, and the check never gives up. An upgrade takes its place just before the first
//! command that runs in the new version. A timer is a write, and what a waiting client hears is a read.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use psmr_runtime::{Advance, Service, Standalone};

use super::{Property, Verdict, Violation, timers};
use crate::history::{Call, ClusterId, Firing, History, Moment};
use crate::workload::{Command, Reply, Workload};

/// A position in a cluster's order. Writes have the odd ones, and reads those in between.
pub(super) type OrderIndex = usize;

/// Returns, by call and then by delivery, every place at which it fits, lowest first. A call that
/// neither took effect nor has a reply needs none.
pub(super) fn check<W: Workload>(
    history: &History<W>,
    workload: &W,
    partitions: usize,
) -> Result<Vec<Vec<OrderIndex>>, Violation> {
    let mut places = vec![Vec::new(); history.calls.len() + history.deliveries.len()];
    for (cluster, Events { mut writes, mut reads, mut versions }) in by_cluster(history) {
        writes.sort_by_key(|(at, _)| *at);
        reads.sort_by_key(|read| read.during[0]);
        let first_version = versions.pop_first().map_or(1, |(version, _)| version);
        let mut replay = Replay {
            model: Standalone::new(workload.service(), 1, partitions).at_version(first_version),
            service: workload.service(),
            workload,
            upgraded_at: versions.into_values().min(),
            place: 0,
            latest_us: 0,
            coming: reads.into(),
            open: Vec::new(),
            places: &mut places,
        };
        for (at, write) in writes {
            replay.read_until(Some(at));
            match write {
                Write::Call(call) => replay.write(call)?,
                Write::Timer(firing) => replay.fire(firing)?,
            }
            replay.place += 2;
        }
        replay.read_until(None);
        if let Some((_, since)) = history.calm.filter(|(calm, _)| *calm == cluster) {
            timers::check_none_is_overdue(replay.model.first_timer(), since)?;
        }
    }
    for call in history.calls.iter().filter(|call| places[call.id].is_empty()) {
        if let Some((reply, _)) = call.reply() {
            Property::Linearizability.violated(format_args!(
                "call {} got a reply that was at no time right while it waited: {reply:?} to {:?}",
                call.id, call.command
            ))?;
        }
    }
    Ok(places)
}

/// What has happened in one cluster.
struct Events<'a, W: Workload> {
    writes: Vec<(Moment, Write<'a, W>)>,
    reads: Vec<Read<'a, W>>,
    /// When each was first seen to be active.
    versions: BTreeMap<u32, Moment>,
}

enum Write<'a, W: Workload> {
    Call(&'a Call<W>),
    Timer(&'a Firing),
}

struct Read<'a, W: Workload> {
    /// Among the places.
    index: usize,
    command: &'a Command<W>,
    during: [Moment; 2],
    /// Absent if any that has nothing new will do.
    reply: Option<&'a Reply<W>>,
}

impl<W: Workload> Default for Events<'_, W> {
    fn default() -> Self {
        Self { writes: Vec::new(), reads: Vec::new(), versions: BTreeMap::new() }
    }
}

impl<W: Workload> Events<'_, W> {
    fn note_version(&mut self, version: u32, at: Moment) {
        self.versions.entry(version).and_modify(|first| *first = at.min(*first)).or_insert(at);
    }
}

fn by_cluster<W: Workload>(history: &History<W>) -> BTreeMap<ClusterId, Events<'_, W>> {
    let mut clusters = BTreeMap::<_, Events<'_, W>>::new();
    for call @ Call { id, command, .. } in &history.calls {
        let Some(first) = call.executions.first() else { continue };
        let events = clusters.entry(first.cluster).or_default();
        call.executions.iter().for_each(|ran| events.note_version(ran.version, ran.at));
        if !call.access.is_read_only() {
            events.writes.push((first.at, Write::Call(call)));
        } else if let Some((reply, at)) = call.reply() {
            let during = [call.submitted, at];
            events.reads.push(Read { index: *id, command, during, reply: Some(reply) });
        }
    }
    let mut fired = BTreeSet::new();
    for firing in history.firings.iter().filter(|it| fired.insert((it.cluster, it.timer))) {
        let events = clusters.entry(firing.cluster).or_default();
        events.note_version(firing.version, firing.at);
        events.writes.push((firing.at, Write::Timer(firing)));
    }
    for (it, index) in history.deliveries.iter().zip(history.calls.len()..) {
        let read = Read { index, command: &it.read, during: it.during, reply: it.reply.as_ref() };
        if let Some(cluster) = it.cluster {
            clusters.entry(cluster).or_default().reads.push(read);
        }
    }
    clusters
}

struct Replay<'a, W: Workload> {
    model: Standalone<W::Service>,
    service: W::Service,
    workload: &'a W,
    /// Until the model has been upgraded.
    upgraded_at: Option<Moment>,
    /// The place of a read that sees the model as it is.
    place: OrderIndex,
    /// The time of such a read: the latest of any write so far.
    latest_us: u64,
    /// The reads that were not called yet, in the order of their calls.
    coming: VecDeque<Read<'a, W>>,
    /// The reads that wait for their replies.
    open: Vec<Read<'a, W>>,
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
        while let Some(read) = self.coming.pop_front_if(|read| is_before_next(read.during[0])) {
            self.open.push(read);
        }
        self.open.retain(|read| {
            let is_right = |expected: Reply<W>| match read.reply {
                Some(reply) => expected == *reply,
                None => self.service.advance(&mut read.command.clone(), &expected) == Advance::Wait,
            };
            if self.model.execute_at(self.latest_us, read.command.clone()).is_ok_and(is_right) {
                self.places[read.index].push(self.place);
            }
            !is_before_next(read.during[1])
        });
    }

    fn fire(&mut self, &Firing { timer: (id, partition), time_us, .. }: &Firing) -> Verdict {
        self.latest_us = self.latest_us.max(time_us);
        match self.model.fire_timer(partition, time_us).map(|(due, _)| due) {
            Some(due) if due == id => Ok(()),
            due => Property::Timers.violated(format_args!(
                "{id:?} fired in partition {} at {time_us}, when the first that was due was {due:?}",
                partition.0
            )),
        }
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
        if let Ok(reply) = &expected
            && let Err(fault) = self.workload.check_grants(&write.command, reply, &mut self.model)
        {
            return Property::Grants.violated(format_args!("after call {id}, {fault}"));
        }
        self.places[id].push(self.place + 1);
        Ok(())
    }
}
