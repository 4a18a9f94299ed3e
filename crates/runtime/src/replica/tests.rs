//! What a replica does with a logged command that it cannot decode.

use std::sync::Arc;

use super::{JobQueue, Replica, Runner, Snapshot};
use crate::cluster::Cluster;
use crate::groups::Groups;
use crate::meters::WorkerMeters;
use crate::multicast::Multicast;
use crate::sync::Doorbell;
use crate::version::{Catalog, Founding, Version};
use crate::wire::{Action, BatchHeader, Frame, LaneId, LaneKind, Run, SCREENED};

/// The replies to two such commands in a batch with this `end`, or `None` if the replica stops.
fn replies(format: u32, end: &[u8]) -> Option<Vec<u8>> {
    let (cluster, service) =
        (Cluster { workers: 1, ..Cluster::default() }, Arc::new(Multicast::default()));
    let snapshot = Snapshot::new(&cluster, &*service, Founding::at(Version { format, service: 1 }));
    let catalog = Arc::new(Catalog::new(&*service, cluster.partitions));
    let job_queue = Arc::new(JobQueue::new(Doorbell::new(|| {})).0);
    let runner = |_| {
        let program = (service.clone(), catalog.clone());
        Runner::new(&cluster, program, job_queue.clone(), 1, WorkerMeters::new(&cluster))
    };
    let executor = &mut Replica::assemble(
        snapshot,
        &[Doorbell::new(|| {}).into()],
        Default::default(),
        runner,
    )[0]
    .executor;

    let (mut batch, mut bytes) = (vec![0; BatchHeader::BYTES], Vec::new());
    let (lane, groups) = (LaneId { kind: LaneKind::Own, group: 0 }, Groups::one(0));
    let commands = Action::Commands { session: 1, first: 0, acknowledged: 0 };
    for (action, items) in [(Action::Open, &[][..]), (commands, &[9, 0x7f, 9, 0x7f])] {
        Run { proxy: 7, lane, replier: 1, attempt: 0, groups, action }.encode(items, &mut bytes);
        batch.extend(&bytes);
    }
    batch.extend(end);
    executor.participant.alone(|mut held| {
        let (has_run, mut replies) = (executor.runner.run_batch(&mut held, 0, &batch), Vec::new());
        held.owned[0].1.outbox.drain(&mut |_, frame, items| {
            assert!(has_run && matches!(frame, Frame::Opened { .. } | Frame::Replies(_)));
            replies.extend(items);
        });
        has_run.then_some(replies)
    })?
}

#[test]
fn only_a_batch_of_the_first_release_may_hold_one_and_its_run_ends_there() {
    assert_eq!(replies(1, &[]), Some(vec![0]));
    assert_eq!([replies(1, SCREENED), replies(2, &[])], [None, None]);
}
