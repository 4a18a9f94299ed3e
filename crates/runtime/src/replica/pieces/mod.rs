//! Runs batches of `all` side by side: each destination takes the pieces that are its own.
//!
//! 1. A worker that arrives cuts the batches into pieces, and *offers* to run as many batches as it is
//!    sure of: none of its pieces will stop short, and its sessions expect just these commands.
//! 2. Once it has the offers of all destinations, it runs its pieces of the batches that all have
//!    offered. If there is none, they meet at the barrier instead.
//! 3. It sends the replies to the *homes*, the workers that keep the runs' sessions, and goes on. Only a
//!    home waits, to join the replies.
//!
//! The result is that of running each command whole, so the log does not say which way is taken.

mod join;
mod plan;
mod run;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::fence;

use psmr_paxos::Slot;
use psmr_paxos::plant::{Bug, planted};
use smallvec::SmallVec;

use super::executor::TURN_BYTES;
use super::runner::{HeldGroups, Runner};
use crate::groups::Groups;
use crate::service::Service;
use crate::sync::{Doorbell, Mailbox, mailboxes};
use plan::Plan;

/// The most that the replies to one step's pieces take, on all workers together.
const REPLY_BYTES_MAX: usize = 1 << 20;
/// A worker gets no further than its next offer before another has taken this step's offer and replies.
const MESSAGES_MAX: usize = 3;

/// Batches that are next for all of their destinations, each with its slot.
type Series<'a> = [(Slot, &'a [u8])];

/// One worker's part in this.
pub(crate) struct PieceRunner<S: Service> {
    index: usize,

    stage: Stage,
    /// For the first batches of the series.
    plans: VecDeque<Plan<S>>,
    /// Empty, and kept for their memory.
    spare_plans: Vec<Plan<S>>,
    /// By partition: what the pieces that are being offered may add to it.
    grown: Vec<u64>,
    /// An item for each piece that this worker has run in this step.
    replies: Vec<u8>,
    mailbox: Mailbox<Message>,
    doorbells: Vec<Arc<Doorbell>>,
}

#[derive(Clone, Copy)]
enum Stage {
    /// The worker has not looked at the next batch.
    Idle,
    Offered(Offer),
    /// It has run its pieces, and is a home.
    Joining(Offer),
    /// The batch is for the barrier.
    Whole,
}

enum Message {
    Offer(Offer),
    Replies(Arc<[u8]>),
}

/// What one destination is ready for, or all of them together.
#[derive(Clone, Copy)]
struct Offer {
    batches: usize,
    /// The group's time. A batch runs at the greatest.
    time_us: u64,
    /// At a later time, one of the sessions may have expired.
    until_us: u64,
}

impl Offer {
    fn and(self, other: Self) -> Self {
        Self {
            batches: self.batches.min(other.batches),
            time_us: self.time_us.max(other.time_us),
            until_us: self.until_us.min(other.until_us),
        }
    }
}

pub(super) enum Outcome {
    /// So many batches are done with.
    Ran(usize),
    /// The doorbell will say when the other workers are further.
    Waiting,
    /// The first batch is for the barrier.
    Whole,
}

impl<S: Service> PieceRunner<S> {
    /// One for each doorbell.
    pub(super) fn for_workers(doorbells: &[Arc<Doorbell>]) -> impl Iterator<Item = Self> {
        let mailboxes = mailboxes(doorbells.len(), MESSAGES_MAX).into_iter();
        mailboxes.enumerate().map(|(index, mailbox)| Self {
            index,
            stage: Stage::Idle,
            plans: VecDeque::new(),
            spare_plans: Vec::new(),
            grown: Vec::new(),
            replies: Vec::new(),
            mailbox,
            doorbells: doorbells.to_vec(),
        })
    }

    /// Gets on with the first batches of `series`, which are for `groups`. The worker's own is `held`.
    pub(super) fn step(
        &mut self,
        runner: &mut Runner<S>,
        held: &mut HeldGroups<'_, S>,
        groups: Groups,
        series: &Series<'_>,
    ) -> Outcome {
        let others = groups.without(self.index);
        loop {
            self.stage = match self.stage {
                Stage::Whole => return Outcome::Whole,
                Stage::Idle => {
                    self.plan(runner, held, groups, series);
                    // Every destination finds the same, so none will wait for an offer.
                    if self.plans.is_empty() {
                        Stage::Whole
                    } else {
                        self.arrive(runner, held, others, series)
                    }
                }
                Stage::Offered(own) => match self.agree(own, others) {
                    None => return Outcome::Waiting,
                    Some(Offer { batches: 0, .. }) => Stage::Whole,
                    Some(agreed) => self.run_agreed(runner, held, others, series, agreed),
                },
                Stage::Joining(agreed) => {
                    let Some(replies) = self.take_replies(agreed, others) else {
                        return Outcome::Waiting;
                    };
                    self.join(runner, held, series, agreed, &replies);
                    self.forget(agreed.batches);
                    return Outcome::Ran(agreed.batches);
                }
            };
        }
    }

    /// Takes note that the barrier has run some batches, which may have changed anything.
    pub(super) fn pass_whole(&mut self) {
        self.forget(self.plans.len());
    }

    /// Plans as much of `series` as runs in pieces, up to a turn's worth.
    fn plan(
        &mut self,
        runner: &Runner<S>,
        held: &HeldGroups<'_, S>,
        groups: Groups,
        series: &Series<'_>,
    ) {
        let mut bytes = 0;
        for (index, (_, batch)) in series.iter().enumerate() {
            if index == self.plans.len() {
                let mut plan = self.spare_plans.pop().unwrap_or_default();

                if !plan.fill(runner, (self.index, held.owned[0].1), groups, batch) {
                    return self.spare_plans.push(plan.cleared());
                }
                self.plans.push_back(plan);
            }
            bytes += batch.len();
            if bytes >= TURN_BYTES {
                return;
            }
        }
    }

    fn arrive(
        &mut self,
        runner: &mut Runner<S>,
        held: &mut HeldGroups<'_, S>,
        others: Groups,
        series: &Series<'_>,
    ) -> Stage {
        let mut own = self.offer(runner, held, REPLY_BYTES_MAX / (others.len() + 1));
        if planted(Bug::EarlyPiece) {
            own.batches = own.batches.min(1);
            self.run(runner, held, series, own);
        }
        others.iter().for_each(|other| self.mailbox.send(other, Message::Offer(own)));
        // Of workers that arrive together, at least one sees all offers. The last wakes the others.
        fence(SeqCst);
        if self.has_messages(others) {
            others.iter().for_each(|other| self.doorbells[other].ring());
        }
        Stage::Offered(own)
    }

    fn has_messages(&self, senders: Groups) -> bool {
        senders.iter().all(|sender| self.mailbox.has_message(sender))
    }

    /// What all have offered, once all have arrived.
    fn agree(&mut self, own: Offer, others: Groups) -> Option<Offer> {
        if !self.has_messages(others) {
            return None;
        }
        let mut agreed = others.iter().fold(own, |agreed, other| {
            let Some(Message::Offer(offer)) = self.mailbox.receive(other) else {
                unreachable!("a step starts with the offers")
            };
            agreed.and(offer)
        });
        let times = self.plans.iter().take(agreed.batches).map(|plan| plan.time_us);
        if times.fold(agreed.time_us, u64::max) > agreed.until_us {
            agreed.batches = 0;
        }
        Some(agreed)
    }

    fn run_agreed(
        &mut self,
        runner: &mut Runner<S>,
        held: &mut HeldGroups<'_, S>,
        others: Groups,
        series: &Series<'_>,
        agreed: Offer,
    ) -> Stage {
        if !planted(Bug::EarlyPiece) {
            self.run(runner, held, series, agreed);
        }
        let mut shared = None;
        for home in self.homes(agreed).iter().filter(|&home| others.contains(home)) {
            let replies = shared.get_or_insert_with(|| Arc::<[u8]>::from(&self.replies[..]));
            self.mailbox.send(home, Message::Replies(replies.clone()));
            self.doorbells[home].ring();
        }
        Stage::Joining(agreed)
    }

    /// Those of the `others`, once all are there. A worker that is no home gets none.
    fn take_replies(&mut self, agreed: Offer, others: Groups) -> Option<Replies> {
        let senders = if self.homes(agreed).contains(self.index) { others } else { Groups(0) };
        self.has_messages(senders).then(|| {
            let receive = |sender| match self.mailbox.receive(sender) {
                Some(Message::Replies(replies)) => (sender, replies),
                _ => unreachable!("replies follow their sender's offer"),
            };
            senders.iter().map(receive).collect()
        })
    }

    fn homes(&self, agreed: Offer) -> Groups {
        let homes = self.plans.iter().take(agreed.batches).map(|plan| plan.homes);
        homes.fold(Groups::default(), Groups::union)
    }

    fn forget(&mut self, batches: usize) {
        self.spare_plans.extend(self.plans.drain(..batches).map(Plan::cleared));
        self.stage = Stage::Idle;
    }
}

/// The items that other workers have sent, each with its sender.
type Replies = SmallVec<[(usize, Arc<[u8]>); 4]>;
