//! A pipelined client, which starts a new proxy when the cluster has been replaced.

use std::time::Duration;

use psmr_runtime::step::Proxy;
use psmr_runtime::{Cluster, Error, Reason, Service};

use super::Context;
use super::waiter::Waiter;
use crate::coverage::Reached;
use crate::instrumented::{CallId, Instrumented, Label};
use crate::network::Host;
use crate::thread::Thread;
use crate::workload::{Command, Reply, Workload};

const REDRAWS_MAX: usize = 16;
/// A larger command may fill so many of the smallest log segments that it is slow for good reason.
const SMALL_BYTES_MAX: usize = 24 << 10;

pub(super) struct Client<W: Workload> {
    index: usize,
    proxy: Proxy<Instrumented<W::Service>>,
    proxy_id: u64,
    service: W::Service,
    pub(super) waiter: Waiter<W>,
    /// The cluster file that the proxy was started with.
    pub(super) file: Cluster,
    /// How many commands it has yet to submit.
    pub(super) unsent: u32,
    /// Passes over the writes that the workload draws, as long as it also draws reads.
    pub(super) only_reads: bool,
    /// Leaves the window unused, and passes over large commands, so that none waits for another.
    pub(super) one_at_a_time: bool,
    /// Passes over the commands of later versions than this.
    pub(super) version_max: u32,
    /// Wants a new proxy, once this one is idle.
    pub(super) reconnect: bool,
}

impl<W: Workload> Client<W> {
    pub(super) fn start(index: usize, context: &mut Context<W>) -> Self {
        let Context { setup, file, workload, fabric, rng, now, .. } = context;
        let instrumented = Instrumented { service: workload.service(), observations: None };
        let (mut port, proxy_id) = (fabric.port(Thread::Client { index }, *now), rng.u64(..));
        Self {
            index,
            proxy: Proxy::new(file, instrumented, setup.clients[index], proxy_id, &mut port),
            proxy_id,
            service: workload.service(),
            waiter: Waiter::new(),
            file: file.clone(),
            unsent: 0,
            only_reads: false,
            one_at_a_time: false,
            version_max: u32::MAX,
            reconnect: false,
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.unsent == 0 && self.proxy.unanswered() == 0
    }

    pub(super) fn resent(&self) -> u64 {
        self.proxy.resent()
    }

    /// Polls, submits, takes a turn, and returns how long the client sleeps.
    pub(super) fn step(&mut self, context: &mut Context<W>) -> Duration {
        let (thread, now) = (Thread::Client { index: self.index }, context.now);
        let mut finished = Vec::new();
        context.fabric.port(thread, now).poll(&mut context.observer.tracer, |network, event| {
            self.proxy.handle(network, event, &mut |tag, outcome| finished.push((tag, outcome)));
        });
        self.finish(finished.drain(..), context);
        if self.reconnect && self.proxy.unanswered() == 0 {
            self.replace_proxy(context);
        }
        while self.may_submit() {
            let command = self.draw(context);
            self.unsent -= 1;
            let sequence = context.rng.choice(0..context.setup.sequences[self.index]);
            let may_wait = context.workload.waits()
                && !self.one_at_a_time
                && self.service.access(&command).is_read_only();
            if may_wait && context.rng.bool() {
                let id = self.record(None, &command, context);
                self.waiter.begin(&mut self.proxy, (id, command), context);
            } else {
                self.submit(sequence, command, context);
            }
        }
        let mut port = context.fabric.port(thread, now);
        let sleep = self.proxy.turn(&mut port, now, &mut |tag, end| finished.push((tag, end)));
        let has_news = !finished.is_empty();
        self.finish(finished.drain(..), context);
        if has_news { Duration::ZERO } else { sleep }
    }

    fn may_submit(&self) -> bool {
        let waits = self.reconnect || self.one_at_a_time && self.proxy.unanswered() > 0;
        self.unsent > 0 && self.proxy.has_room() && !waits
    }

    fn draw(&self, context: &mut Context<W>) -> Command<W> {
        let Context { workload, observer, rng, .. } = context;
        let id = observer.history.next_id();
        let mut command = workload.command(rng, id as u64);
        for _ in 0..REDRAWS_MAX {
            if !self.passes_over(&command) {
                break;
            }
            command = workload.command(rng, id as u64);
        }
        command
    }

    fn passes_over(&self, command: &Command<W>) -> bool {
        let is_large = || postcard::to_stdvec(command).is_ok_and(|it| it.len() > SMALL_BYTES_MAX);
        self.only_reads && !self.service.access(command).is_read_only()
            || self.one_at_a_time && is_large()
            || self.service.first_version(command) > self.version_max
    }

    pub(super) fn submit(
        &mut self,
        sequence: Option<u32>,
        command: Command<W>,
        context: &mut Context<W>,
    ) -> CallId {
        let id = self.record(sequence, &command, context);
        let tagged = &(command, Label::Call(id));
        let submitted = match sequence {
            Some(sequence) => self.proxy.submit_in(sequence, tagged, id as u64),
            None => self.proxy.submit(tagged, id as u64),
        };
        if let Err(error) = submitted {
            context.observer.on_finished(self.index, id, Err(error), context.now);
        }
        id
    }

    fn record(
        &self,
        sequence: Option<u32>,
        command: &Command<W>,
        Context { observer, now, .. }: &mut Context<W>,
    ) -> CallId {
        let id = observer.history.next_id();
        observer.tracer.event(
            *now,
            format_args!("c{} makes call {id} in {sequence:?}: {command:?}", self.index),
        );
        let access = self.service.access(command);
        observer.history.submit((self.proxy_id, sequence), command.clone(), access, *now);
        id
    }

    fn finish(
        &mut self,
        finished: impl Iterator<Item = (u64, Result<Reply<W>, Error>)>,
        context: &mut Context<W>,
    ) {
        for (tag, outcome) in finished {
            if let Err(Error::NotDone(reason) | Error::Unknown(reason)) = &outcome
                && *reason == Reason::ClusterReplaced
            {
                context.observer.coverage.note(Reached::ClusterReplaced);
                self.reconnect = true;
            }
            if let Some(reached) = outcome.as_ref().ok().and_then(|it| context.workload.reaches(it))
            {
                context.observer.coverage.note(reached);
            }
            let id = tag as CallId;
            if self.waiter.has(id) {
                self.waiter.hear(&self.service, (id, outcome), context);
            } else {
                context.observer.on_finished(self.index, id, outcome, context.now);
            }
        }
    }

    fn replace_proxy(&mut self, context: &mut Context<W>) {
        let thread = Thread::Client { index: self.index };
        self.proxy.close(&mut context.fabric.port(thread, context.now));
        context.fabric.unplug(thread.into(), Host::Refusing, context.now);
        context.observer.coverage.add(Reached::Resend, self.resent());
        let Self { unsent, only_reads, one_at_a_time, version_max, .. } = *self;
        *self = Self {
            unsent,
            only_reads,
            one_at_a_time,
            version_max,
            ..Self::start(self.index, context)
        };
    }
}
