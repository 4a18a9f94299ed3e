//! A connection whose command has found nothing, and waits.
//!
//! The command runs again only while its client is there, so a connection that has closed takes nothing.
//! If it closes while the command is under way, what that has popped is put back.

use std::sync::Arc;
use std::time::Duration;

use psmr_runtime::step::Proxy;

use super::lines::Wakeup;
use super::{Client, DoorState, Phase, ProxyResult};
use crate::redis::limits::{AWAITED_BYTES_MAX, READ_AHEAD_BYTES_MAX};
use crate::redis::session::CommandKind;
use crate::redis_commands::blocking::{BlockingRequest, Waiter};
use crate::redis_commands::request::{Request, RequestKind, Response, ResponseKind};
use crate::redis_commands::value::Value;
use crate::{Command, KvStore, Reply};

pub(super) struct Blocked {
    /// Of its request.
    number: u32,
    kind: CommandKind,
    waiter: Waiter,
    deadline: Option<Duration>,
    stage: Stage,
    /// Counts it for `INFO`.
    _counted: Arc<()>,
}

#[derive(Clone, Copy)]
enum Stage {
    /// The cluster has just said that it is to wait.
    Answered,
    Queued,
    Woken(Wakeup),
    /// The proxy has its command.
    Trying,
}

impl Client {
    /// Whether it waits for other clients, and not for the cluster.
    pub(super) fn is_queued(&self) -> bool {
        self.blocked
            .as_ref()
            .is_some_and(|blocked| matches!(blocked.stage, Stage::Answered | Stage::Queued))
    }

    /// Takes in what the proxy says of a command while the connection is blocked, or as it becomes so.
    #[cold]
    pub(super) fn finish_blocking(
        &mut self,
        number: u32,
        result: ProxyResult,
        state: &mut DoorState,
    ) {
        let earlier = self.blocked.take_if(|blocked| blocked.number == number);
        let result = match (result, earlier) {
            (Ok(Ok(Reply::Redis(Response(ResponseKind::Blocked(waiter))))), earlier) => {
                let Some(kind) = self.commands.suspend(number, state) else {
                    return state.errands.leave(*waiter);
                };
                let deadline = earlier.and_then(|earlier| earlier.deadline);
                let _counted = self.session.server.blocked.clone();
                let blocked = Blocked {
                    number,
                    kind,
                    waiter: *waiter,
                    deadline,
                    stage: Stage::Answered,
                    _counted,
                };
                self.blocked = Some(blocked.into());
                return;
            }
            (Ok(Ok(Reply::Redis(Response(ResponseKind::Served(served))))), Some(earlier))
                if self.phase != Phase::Open
                    && let Some(put_back) = earlier.waiter.put_back(&served) =>
            {
                state.errands.put_back(put_back);
                let mut null = Vec::new();
                Value::NullArray.encode(earlier.waiter.protocol, &mut null, usize::MAX);
                Ok(Ok(Reply::Redis(Response(ResponseKind::Encoded(null.into())))))
            }
            (result @ (Err(_) | Ok(Err(_))), Some(earlier)) => {
                state.errands.leave(earlier.waiter);
                result
            }
            (result, _) => result,
        };
        self.commands.finish(number, result, &mut self.session, state);
    }

    pub(crate) fn wake(&mut self, wakeup: Wakeup, state: &mut DoorState) {
        if let Some(Blocked { waiter, deadline, stage: stage @ Stage::Queued, .. }) =
            self.blocked.as_deref_mut()
        {
            state.lines.leave(
                self.commands.client as usize,
                waiter.lines(),
                waiter.ticket,
                *deadline,
            );
            *stage = Stage::Woken(wakeup);
        }
    }

    /// Runs its command again, or ends the wait, if either is due. Returns whether it has to wait for room.
    #[cold]
    pub(super) fn serve_blocked(
        &mut self,
        proxy: &mut Proxy<KvStore>,
        state: &mut DoorState,
    ) -> bool {
        if let Some(Blocked { waiter, deadline, stage: stage @ Stage::Answered, .. }) =
            self.blocked.as_deref_mut()
        {
            let lines = waiter.lines();
            if !state.lines.has_room(&lines) {
                let error = Value::error(format!(
                    "too many keys are waited for: the limit for all of a worker's connections is \
                     {AWAITED_BYTES_MAX} bytes, and each key counts about 1 KiB"
                ));
                self.end_wait(&error, state);
                return false;
            }
            *deadline = deadline.or_else(|| state.now.checked_add(waiter.timeout()?));
            state.lines.join(self.commands.client as usize, lines, waiter.ticket, *deadline);
            *stage = Stage::Queued;
        }
        // From there on the door reads no more, and would not see the connection close.
        let is_too_far_ahead = self.input.len() - self.start > READ_AHEAD_BYTES_MAX;
        let revocation =
            self.blocked.as_ref().and_then(|it| self.session.revocation(&it.waiter.call));
        let is_unwanted = self.leaving(state).0 || revocation.is_some();
        let is_leaving = self.phase != Phase::Open || is_unwanted || is_too_far_ahead;
        if is_leaving {
            self.wake(Wakeup::Timeout, state);
        }
        // The replies before it must not wait with it.
        self.commands.replies.end_burst();
        let Some(Stage::Woken(wakeup)) = self.blocked.as_ref().map(|it| it.stage) else {
            return false;
        };
        if is_leaving || matches!(wakeup, Wakeup::Timeout) {
            self.end_wait(&revocation.unwrap_or(Value::NullArray), state);
            return false;
        } else if !proxy.has_room() || self.awaits_users() {
            return true;
        }
        let Some(blocked) = self.blocked.as_deref_mut() else { return false };
        let passes = if let Wakeup::OutOfTurn(line) = wakeup { Some(line) } else { None };
        let request = BlockingRequest::Try { waiter: blocked.waiter.clone(), passes };
        let command = Command::Redis(Request(RequestKind::Blocking(request.into())));
        blocked.stage = Stage::Trying;
        if !self.commands.submit(
            (blocked.number, blocked.kind, &command),
            &mut self.session,
            proxy,
            state,
        ) {
            self.blocked.take().into_iter().for_each(|it| state.errands.leave(it.waiter));
        }
        false
    }

    fn end_wait(&mut self, reply: &Value, state: &mut DoorState) {
        if let Some(blocked) = self.blocked.take() {
            self.answer(blocked.number, reply);
            state.errands.leave(blocked.waiter);
        }
    }
}
