//! A door's blocked clients, in a queue for each thing that they wait for.
//!
//! Only the first of a queue has a parked read, which tells when it is its [turn](Turn). It is then
//! woken, leaves its queues, and runs its command again.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::time::Duration;

use psmr_runtime::step::Proxy;

use super::{ProxyResult, Tag};
use crate::redis::limits::{AWAITED_BYTES_MAX, TURN_PATIENCE};
use crate::redis_commands::blocking::{BlockingRequest, Line, Turn};
use crate::redis_commands::request::{Request, RequestKind, Response, ResponseKind};
use crate::store::waiters::Ticket;
use crate::{Command, KvStore, Reply};

/// Why a blocked client is to go on.
#[derive(Clone, Copy)]
pub(crate) enum Wakeup {
    Turn,
    /// Those ahead of it in the line with this hash have not come for their turn.
    OutOfTurn(u64),
    Timeout,
}

#[derive(Default)]
pub(crate) struct Lines {
    /// By the numbers in the tags of their reads.
    queues: slab::Slab<Queue>,
    numbers: BTreeMap<Line, usize>,
    /// The queues whose first waiter has changed.
    changed: BTreeSet<usize>,
    /// When the first of a queue loses patience, by the queue's number.
    impatience: BTreeSet<(Duration, usize)>,
    /// When clients time out, by their indexes.
    deadlines: BTreeSet<(Duration, usize)>,
    /// What the reads of the queues count.
    parked_bytes: usize,
    wakeups: Vec<(usize, Wakeup)>,
}

struct Queue {
    line: Line,
    clients: BTreeSet<(Ticket, usize)>,
    patient_until: Option<Duration>,
}

impl Lines {
    /// Whether the reads for these `lines` would leave room for those of the door's subscribers.
    pub(super) fn has_room(&self, lines: &[Line]) -> bool {
        let new = lines.iter().filter(|line| !self.numbers.contains_key(line));
        self.parked_bytes + new.map(Line::parked_bytes).sum::<usize>() <= AWAITED_BYTES_MAX
    }

    pub(super) fn join(
        &mut self,
        client: usize,
        lines: Vec<Line>,
        ticket: Ticket,
        deadline: Option<Duration>,
    ) {
        self.deadlines.extend(deadline.map(|deadline| (deadline, client)));
        for line in lines {
            let number = *self.numbers.entry(line).or_insert_with_key(|line| {
                self.parked_bytes += line.parked_bytes();
                self.queues.insert(Queue {
                    line: line.clone(),
                    clients: BTreeSet::new(),
                    patient_until: None,
                })
            });
            self.queues[number].clients.insert((ticket, client));
            self.note_if_first(number, (ticket, client));
        }
    }

    pub(super) fn leave(
        &mut self,
        client: usize,
        lines: Vec<Line>,
        ticket: Ticket,
        deadline: Option<Duration>,
    ) {
        deadline.inspect(|&deadline| _ = self.deadlines.remove(&(deadline, client)));
        for line in lines {
            let Some(&number) = self.numbers.get(&line) else { continue };
            self.note_if_first(number, (ticket, client));
            self.queues[number].clients.remove(&(ticket, client));
        }
    }

    /// Takes in what the read of a queue says.
    pub(crate) fn finish(&mut self, number: usize, result: ProxyResult, now: Duration) {
        let Some(queue) = self.queues.get(number).filter(|_| !self.changed.contains(&number))
        else {
            return;
        };
        let patient_until = match result {
            Ok(Ok(Reply::Redis(Response(ResponseKind::Turn(Turn::Yours))))) => {
                let count = if queue.line.is_shared() { usize::MAX } else { 1 };
                self.wakeups
                    .extend(queue.clients.iter().take(count).map(|&(_, it)| (it, Wakeup::Turn)));
                None
            }
            Ok(Ok(Reply::Redis(Response(ResponseKind::Turn(Turn::Nobodys))))) => None,
            // After an error too: the command itself then gets done, or tells its client why not.
            _ => Some(now + TURN_PATIENCE),
        };
        self.set_patience(number, patient_until);
    }

    /// The clients that are to go on by `now`.
    pub(crate) fn take_wakeups(&mut self, now: Duration) -> Vec<(usize, Wakeup)> {
        while let Some(&(_, number)) = self.impatience.first().filter(|(at, _)| *at <= now) {
            self.set_patience(number, None);
            let Queue { line, clients, .. } = &self.queues[number];
            self.wakeups
                .extend(clients.first().map(|&(_, it)| (it, Wakeup::OutOfTurn(line.hash()))));
        }
        while let Some(&(at, client)) = self.deadlines.first().filter(|(at, _)| *at <= now) {
            self.deadlines.remove(&(at, client));
            self.wakeups.push((client, Wakeup::Timeout));
        }
        mem::take(&mut self.wakeups)
    }

    /// When there may next be wakeups without news from the cluster.
    pub(crate) fn due_at(&self) -> Option<Duration> {
        self.impatience.first().into_iter().chain(self.deadlines.first()).map(|(at, _)| *at).min()
    }

    pub(crate) fn turn(&mut self, proxy: &mut Proxy<KvStore>, now: Duration) {
        while let Some(number) = self.changed.pop_first() {
            let tag = Tag { client: Tag::LINE, number: number as u32 }.pack();
            proxy.cancel(tag);
            self.set_patience(number, None);
            let Queue { line, clients, .. } = &self.queues[number];
            let Some(&(ticket, _)) = clients.first() else {
                self.parked_bytes -= line.parked_bytes();
                self.numbers.remove(&self.queues.remove(number).line);
                continue;
            };
            let read = BlockingRequest::Watch { line: line.clone(), ticket, seen: Turn::Nobodys };
            if proxy
                .subscribe(&Command::Redis(Request(RequestKind::Blocking(read.into()))), tag)
                .is_err()
            {
                self.set_patience(number, Some(now + TURN_PATIENCE));
            }
        }
    }

    fn note_if_first(&mut self, number: usize, waiter: (Ticket, usize)) {
        if self.queues[number].clients.first() == Some(&waiter) {
            self.changed.insert(number);
        }
    }

    fn set_patience(&mut self, number: usize, until: Option<Duration>) {
        if let Some(old) = mem::replace(&mut self.queues[number].patient_until, until) {
            self.impatience.remove(&(old, number));
        }
        self.impatience.extend(until.map(|until| (until, number)));
    }
}
