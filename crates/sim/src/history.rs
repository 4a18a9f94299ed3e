//! What clients asked and heard, and what replicas executed.

use std::time::Duration;

use psmr_runtime::{Access, Error};

use crate::instrumented::{CallId, Circumstances};
use crate::workload::{Command, Reply, Workload};

/// Names a cluster. One that forms anew has another name, and starts empty.
pub(crate) type ClusterId = u64;

/// A point in a run. No two things happen at the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment {
    pub(crate) time: Duration,
    count: u64,
}

pub(crate) struct Call<W: Workload> {
    pub(crate) id: CallId,
    pub(crate) proxy: u64,
    /// Absent if it is ordered by its keys.
    pub(crate) sequence: Option<u32>,
    pub(crate) command: Command<W>,
    pub(crate) access: Access,
    pub(crate) submitted: Moment,
    /// Absent while the client waits.
    pub(crate) end: Option<End<W>>,
    /// In the order in which they happened.
    pub(crate) executions: Vec<Execution<W>>,
}

pub(crate) struct End<W: Workload> {
    pub(crate) at: Moment,
    pub(crate) outcome: Result<Reply<W>, Error>,
}

pub(crate) struct Execution<W: Workload> {
    pub(crate) at: Moment,
    pub(crate) cluster: ClusterId,
    pub(crate) node: usize,
    /// Rises whenever the node goes back to a checkpoint or a snapshot, and may run a command again.
    pub(crate) life: u64,
    /// The time that the service was given, unless it ran outside the log.
    pub(crate) time_us: Option<u64>,
    /// The version of the service that was active.
    pub(crate) version: u32,
    /// Absent while its pieces are not joined.
    pub(crate) reply: Option<Reply<W>>,
}

impl<W: Workload> Call<W> {
    /// The reply that the client got, and when.
    pub(crate) fn reply(&self) -> Option<(&Reply<W>, Moment)> {
        let end = self.end.as_ref()?;
        Some((end.outcome.as_ref().ok()?, end.at))
    }

    pub(crate) fn error(&self) -> Option<&Error> {
        self.end.as_ref()?.outcome.as_ref().err()
    }

    /// Whether it has to take effect before a `later` call of the same proxy.
    pub(crate) fn keeps_order_with(&self, later: &Self) -> bool {
        self.sequence == later.sequence
            && (self.sequence.is_some() || self.access.keeps_order_with(&later.access))
    }

    /// The executions that may have changed a replica.
    pub(crate) fn effects(&self) -> &[Execution<W>] {
        if self.access.is_read_only() { &[] } else { &self.executions }
    }
}

pub(crate) struct History<W: Workload> {
    pub(crate) calls: Vec<Call<W>>,
    moments: u64,
}

impl<W: Workload> History<W> {
    pub(crate) fn new() -> Self {
        Self { calls: Vec::new(), moments: 0 }
    }

    pub(crate) fn next_id(&self) -> CallId {
        self.calls.len()
    }

    pub(crate) fn submit(
        &mut self,
        (proxy, sequence): (u64, Option<u32>),
        command: Command<W>,
        access: Access,
        now: Duration,
    ) {
        let (id, submitted, executions) = (self.next_id(), self.moment(now), Vec::new());
        self.calls.push(Call {
            id,
            proxy,
            sequence,
            command,
            access,
            submitted,
            end: None,
            executions,
        });
    }

    /// Without a `reply` it runs in pieces, which each of its workers says.
    pub(crate) fn execute(
        &mut self,
        call: CallId,
        (cluster, node, life): (ClusterId, usize, u64),
        Circumstances { time_us, version }: Circumstances,
        reply: Option<Reply<W>>,
        now: Duration,
    ) {
        let at = self.moment(now);
        let executions = &mut self.calls[call].executions;
        match executions.iter_mut().rfind(|it| (it.node, it.life) == (node, life)) {
            Some(_) if reply.is_none() => {}
            Some(begun) if begun.reply.is_none() => begun.reply = reply,
            _ => executions.push(Execution { at, cluster, node, life, time_us, version, reply }),
        }
    }

    /// Completes the node's last execution. If that is complete, the write has run twice.
    pub(crate) fn join(
        &mut self,
        call: CallId,
        (cluster, node, _): (ClusterId, usize, u64),
        reply: Reply<W>,
        now: Duration,
    ) {
        let begun = self.calls[call].executions.iter().rfind(|it| it.node == node);
        let &Execution { life, time_us, version, .. } =
            begun.expect("only pieces that ran are joined");
        self.execute(
            call,
            (cluster, node, life),
            Circumstances { time_us, version },
            Some(reply),
            now,
        );
    }

    pub(crate) fn finish(&mut self, call: CallId, outcome: Result<Reply<W>, Error>, now: Duration) {
        let at = self.moment(now);
        let earlier = self.calls[call].end.replace(End { at, outcome });
        assert!(earlier.is_none(), "the proxy has finished call {call} twice");
    }

    fn moment(&mut self, time: Duration) -> Moment {
        self.moments += 1;
        Moment { time, count: self.moments }
    }
}
