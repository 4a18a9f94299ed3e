//! The runtime's own commands. They need every group, and have no session.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use psmr_paxos::{NodeId, Slot};

use super::runner::HeldGroups;
use super::{Desk, Excerpt, Image, Job, moves, restore, upgrade};
use crate::service::Service;
use crate::version::Catalog;
use crate::wire::{Action, Frame, RestoreStep, Run, runs};

pub(super) struct System<S: Service> {
    pub(super) desk: Arc<Desk<S>>,
    pub(super) service: Arc<S>,
    pub(super) catalog: Arc<Catalog<S>>,
    pub(super) me: NodeId,
}

impl<S: Service> System<S> {
    /// Carries out `run` if it is one of these. It is number `index` of `batch`, in `slot`.
    pub(super) fn run(
        &self,
        held: &mut HeldGroups<'_, S>,
        (slot, index): (Slot, usize),
        run: &Run,
        batch: &[u8],
    ) {
        let bytes = || runs(batch).nth(index).map_or(&[][..], |(_, items)| items.as_bytes());
        match run.action {
            Action::Check if self.desk.begin_check(run.proxy) => {
                self.desk.give(Job::Check { id: run.proxy, slot, image: Image::of(held) });
            }
            Action::Backup if run.replier == self.me => {
                self.desk.give(Job::Backup { id: run.proxy, image: Image::of(held) });
            }
            action if let Some(step @ (version, _, kind)) = action.as_restore() => {
                let next =
                    restore::step(held, (&*self.service, &self.catalog), run.proxy, step, bytes());
                let is_over = next.is_err() || kind == RestoreStep::End;
                if is_over && version < held.owned[0].1.ledger.version.service {
                    self.desk.wants_checkpoint.store(true, Relaxed);
                }
                held.owned[0].1.outbox.push(run.proxy, Frame::Restored(next), &[]);
            }
            Action::Upgrade(next) => upgrade::apply(held, &self.catalog, next),
            Action::Move { epoch } => moves::apply(held, epoch, bytes()),
            Action::Audit { start, end } => {
                let excerpt = Excerpt::of(held, self.catalog.clone(), (slot, index), start..end);
                self.desk.give(Job::Audit(excerpt.into()));
            }
            _ => {}
        }
    }
}
