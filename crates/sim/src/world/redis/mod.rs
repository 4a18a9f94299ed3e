//! The store's front doors on the nodes' workers, and the Redis clients that use them.

mod client;
mod queues;
mod request;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::time::Duration;

use psmr_kvstore::KvStore;
use psmr_kvstore::redis::seeded_door;
use psmr_runtime::{Cluster, FrontDoor, Service};
use psmr_transport::Address;

use super::{Context, Observer, World};
use crate::check::queues::QUEUES;
use crate::check::redis::Answer;
use crate::check::{Property, Verdict};
use crate::coverage::Reached;
use crate::layout::Site;
use crate::random::ms;
use crate::thread::Thread;
use crate::workload::Workload;
pub(super) use client::RedisClient;
use queues::QueueRequest;
use request::{LISTS, Request};

/// The last is a subscriber.
const CLIENTS: usize = 5;
/// So many of a node's workers have a door. Each dials every worker of every node.
const DOORS_MAX: usize = 2;

/// They follow the native clients' threads.
pub(super) fn clients<W: Workload>(context: &Context<W>) -> Vec<RedisClient> {
    let (first, count) =
        (context.setup.clients.len(), context.workload.redis_store().map_or(0, |_| CLIENTS));
    (1..=count).map(|place| RedisClient::new(first + place - 1, place == count)).collect()
}

/// Those of the node at index `me` of its `file`, by worker.
pub(super) fn doors<W: Workload>(
    file: &Cluster,
    me: usize,
    context: &mut Context<W>,
) -> Vec<Box<dyn FrontDoor>> {
    let Some(store) = context.workload.redis_store() else { return Vec::new() };
    let (site, _) = Site::of(&file.nodes[me].address);
    let open = |index| {
        let mut port = context.fabric.port(Thread::Worker { node: site.node, index }, context.now);
        let (place, seed) = ((site.door(index), index), context.rng.u64(..));
        seeded_door(file, store.clone(), place, seed, &mut port)
    };
    (0..file.workers.min(DOORS_MAX)).map(open).collect()
}

/// Only the default layout has them.
fn has_queues<W: Workload>(context: &Context<W>) -> bool {
    context
        .workload
        .redis_store()
        .is_some_and(|store| store.settings() == KvStore::default().settings())
}

impl<W: Workload> World<W> {
    pub(super) fn step_redis_client(&mut self, index: usize) -> Duration {
        let node = self.context.rng.choice(&self.layout.nodes).expect("a cluster has nodes");
        let address = self.context.rng.choice(self.doors_of(*node)).expect("a node has doors");
        self.redis_clients[index].step(&address, &mut self.context)
    }

    pub(super) fn wake_redis_clients(&mut self) {
        for client in &self.redis_clients {
            self.scheduler.wake(client.thread(), self.context.now);
        }
    }

    /// Ends the Redis clients' load, and reads every list through every door.
    pub(super) fn prove_doors(&mut self) -> Verdict {
        if self.redis_clients.is_empty() {
            return Ok(());
        }
        self.redis_clients.iter_mut().for_each(|client| client.is_active = false);
        self.wait_for_redis_clients()?;
        let doors = self.members().flat_map(|node| self.doors_of(node.index));
        for address in Vec::from_iter(doors) {
            let reads = Vec::from_iter(
                (0..LISTS).map(|list| Request::read(list, &self.context.observer.redis)),
            );
            self.redis_clients[0].trouble = None;
            self.redis_clients[0].ask(
                &address,
                [reads, vec![Request::Ping]].concat(),
                &mut self.context,
            );
            self.wake_redis_clients();
            self.wait_for_redis_clients()?;
            if let Some(trouble) = self.redis_clients[0].trouble.take() {
                return Property::Progress
                    .violated(format_args!("the door at {address}: {trouble}"));
            }
        }
        if has_queues(&self.context) { self.prove_queues() } else { Ok(()) }
    }

    /// Empties the queues, and has a client wait at one door for a job that comes through another.
    fn prove_queues(&mut self) -> Verdict {
        let doors = Vec::from_iter(self.members().flat_map(|node| self.doors_of(node.index)));
        for queue in 0..QUEUES {
            let push = QueueRequest::push(queue, &mut self.context.observer.redis.queues);
            let pop = QueueRequest::Pop { queue, timeout: ms(2500) };
            for (client, request) in [(0, QueueRequest::Drain { queue }), (1, pop), (0, push)] {
                let address = self.context.rng.choice(&doors).expect("a cluster has doors");
                self.redis_clients[client].ask(
                    address,
                    vec![Request::Queue(request)],
                    &mut self.context,
                );
                self.wake_redis_clients();
                if client == 1 {
                    self.run_until(self.context.now + ms(300))?;
                } else {
                    self.wait_for_redis_clients()?;
                }
            }
            if self.context.observer.redis.queues.jobs.last().is_some_and(|job| job.pops == 0) {
                return Property::Waiting
                    .violated(format_args!("a blocking pop has missed the job of queue {queue}"));
            }
        }
        self.context.observer.redis.queues.is_drained = true;
        Ok(())
    }

    fn wait_for_redis_clients(&mut self) -> Verdict {
        let are_idle = |world: &Self| world.redis_clients.iter().all(RedisClient::is_idle);
        self.wait_for("the Redis clients", ms(20_000), are_idle)
    }

    fn doors_of(&self, node: usize) -> Vec<Address> {
        let doors = 0..self.context.setup.cluster.workers.min(DOORS_MAX);
        doors.map(|index| self.machines[node].site.door(index)).collect()
    }
}

impl<W: Workload> Observer<W> {
    pub(super) fn judge_redis_clients(&mut self, now: Duration) {
        for verdict in self.redis.check(self.membership.clusters() > 1) {
            self.judge(verdict, now);
        }
        for append in &self.redis.appends {
            self.coverage.note(match append.outcome {
                Answer::Done(_) => Reached::RedisDone,
                Answer::NotDone => Reached::RedisNotDone,
                Answer::Unknown => Reached::RedisUnknown,
            });
        }
        let popped = self.redis.queues.jobs.iter().filter(|job| job.pops > 0);
        self.coverage.add(Reached::JobPopped, popped.count() as u64);
        let locks = BTreeSet::from_iter(self.redis.leases.iter().map(|lease| lease.lock));
        self.coverage.add(Reached::LockExpired, (self.redis.leases.len() - locks.len()) as u64);
    }
}
