//! One connection's commands, from their start to their replies or errors.
//!
//! A *pipeline* is all that a client sends until it has every reply. Libraries send a whole one again
//! after a timeout or a `TRYAGAIN`, and the store could not tell its writes from new ones.

use std::collections::VecDeque;
use std::mem;

use psmr_runtime::step::Proxy;
use psmr_runtime::{Error, Reason};

use super::replies::{Replies, Started};
use super::window::FetchWindow;
use super::{DoorState, ProxyResult, Tag, failure};
use crate::limits::{PAGE_BYTES_MAX, VALUE_BYTES_MAX};
use crate::redis::limits::{LONG_REPLIES_BYTES_MAX, SILENCE_MAX};
use crate::redis::session::{Action, CommandKind, Session};
use crate::redis_commands::request::{Request, RequestKind, Response, ResponseKind};
use crate::redis_commands::value::Value;
use crate::redis_commands::{Call, Spec, parse_integer};
use crate::{Bytes, Command, KvStore, Reply};

/// The length that a reply is taken to have, when nothing is known but that it may be long.
const ASSUMED_REPLY_BYTES: usize = 2 << 20;

pub(super) struct Commands {
    /// The client's index in its door, and its sequence in the proxy.
    pub(super) client: u32,
    pub(super) replies: Replies,
    window: FetchWindow,
    /// Reads that were taken back from the proxy, in order. They start again before any other.
    deferred: VecDeque<(u32, CommandKind, Command)>,
    /// Nothing is known of the lengths of their replies.
    needs_length: bool,
    /// The number of the deferred `GET` whose length has been asked for, and which waits for that.
    length_query: Option<u32>,
    /// How many the proxy has, with those that were given up here.
    in_proxy: usize,
    /// The long ones among those that were given up, which still hold up other commands.
    abandoned: Vec<(u32, Started)>,
    /// How many of the current pipeline's writes may have taken effect, or may yet.
    writes: u64,
    /// Their errors wait until it is known what has become of the rest of the pipeline.
    failures: Vec<(u32, CommandKind, Error)>,
    /// Why the rest of the pipeline does not start.
    refusal: Option<Reason>,
}

impl Commands {
    pub(super) fn new(client: u32) -> Self {
        let (replies, deferred, in_proxy, writes, failures, refusal) = Default::default();
        Self {
            client,
            replies,
            window: FetchWindow::new(),
            deferred,
            needs_length: false,
            length_query: None,
            in_proxy,
            abandoned: Vec::new(),
            writes,
            failures,
            refusal,
        }
    }

    pub(super) fn are_over(&self) -> bool {
        self.in_proxy == 0
    }

    /// Whether it would do harm if the client lost patience, and sent its pipeline again.
    pub(super) fn has_writes(&self) -> bool {
        self.writes > 0
    }

    pub(super) fn is_refusing(&self) -> bool {
        self.refusal.is_some()
    }

    /// Whether the next command has to wait for one of these.
    #[inline]
    pub(super) fn is_full(&self) -> bool {
        (self.window.is_full() || self.length_query.is_some()) && self.refusal.is_none()
    }

    /// Whether the next request need not wait for other clients' commands to leave the proxy.
    #[inline]
    pub(super) fn has_room(&self, proxy: &Proxy<KvStore>) -> bool {
        proxy.has_room() || self.refusal.is_some()
    }

    /// Whether a command of this `kind` is long, and has to wait for its turn.
    #[inline]
    pub(super) fn is_throttled(&self, kind: CommandKind, state: &DoorState) -> bool {
        let by_request = kind.long_request_bytes > 0 && !state.long_requests.has_room();
        let by_reply =
            kind.fetches && self.window.long_bytes() > 0 && !state.long_replies.has_room();
        (by_request || by_reply) && self.refusal.is_none()
    }

    #[inline]
    pub(super) fn start(
        &mut self,
        action: Action,
        session: &mut Session,
        proxy: &mut Proxy<KvStore>,
        state: &mut DoorState,
    ) {
        let number = self.replies.reserve(session.take_reply_protocol());
        let value = match action {
            Action::Submit(command, kind) => {
                self.submit((number, kind, &command), session, proxy, state);
                return;
            }
            Action::Reply(value) | Action::Close(Some(value)) => value,
            Action::Close(None) => Value::Encoded(Default::default()),
            Action::ChangeTopics(_) | Action::Hold(_) => {
                unreachable!("the client starts those itself")
            }
        };
        self.replies.fill(number, &value);
    }

    /// Keeps a read that the proxy has given back, until [`resume`](Self::resume). No later command
    /// is under way.
    pub(super) fn defer(&mut self, number: u32, command: Command, state: &mut DoorState) {
        let Some(Started { kind, long_reply_bytes }) = self.replies.finish(number) else { return };
        self.in_proxy -= 1;
        state.long_requests.cancel(kind.long_request_bytes);
        state.long_replies.cancel(long_reply_bytes);
        if kind.fetches {
            self.window.finish(None);
            self.window.assume(ASSUMED_REPLY_BYTES);
            self.needs_length = true;
        }
        let offset = |number: u32| number.wrapping_sub(self.replies.first_number());
        let index = self.deferred.partition_point(|(each, ..)| offset(*each) < offset(number));
        self.deferred.insert(index, (number, kind, command));
    }

    #[inline]
    pub(super) fn has_deferred(&self) -> bool {
        !self.deferred.is_empty()
    }

    /// Starts the first deferred read again, or asks for its length. Returns false if it has to wait
    /// for its turn.
    pub(super) fn resume(
        &mut self,
        session: &mut Session,
        proxy: &mut Proxy<KvStore>,
        state: &mut DoorState,
    ) -> bool {
        let Some(&(number, kind, ref command)) = self.deferred.front() else { return true };
        if kind.fetches
            && mem::take(&mut self.needs_length)
            && let (Command::Read { key }, None) = (command, &self.refusal)
            && let Some(query) = call_on("strlen", key, session)
            && proxy.submit(&query, Tag { client: self.client, number }.pack()).is_ok()
        {
            self.in_proxy += 1;
            self.length_query = Some(number);
            return true;
        } else if self.is_throttled(kind, state) {
            return false;
        }
        if let Some((number, kind, command)) = self.deferred.pop_front() {
            // A read that is refused may still have its query under way, which must hold up no other.
            self.length_query.take_if(|asked| *asked == number);
            self.submit((number, kind, &command), session, proxy, state);
        }
        true
    }

    /// Nobody will read any of the replies.
    pub(super) fn discard(&mut self) {
        self.deferred.clear();
        self.replies.discard();
    }

    /// Takes in what the proxy says of a command.
    #[inline]
    pub(super) fn finish(
        &mut self,
        number: u32,
        result: ProxyResult,
        session: &mut Session,
        state: &mut DoorState,
    ) {
        self.in_proxy -= 1;
        if self.length_query.take_if(|asked| *asked == number).is_some() {
            return self.window.assume(length_in(result).unwrap_or(ASSUMED_REPLY_BYTES));
        }
        let started = self.settle(number, result, session, state);
        self.end_throttling(number, started, state);
    }

    /// Takes note that a command has found nothing and is to wait. `None` if it has been given up.
    pub(super) fn suspend(&mut self, number: u32, state: &mut DoorState) -> Option<CommandKind> {
        self.in_proxy -= 1;
        let started = self.replies.finish(number);
        self.end_throttling(number, started, state);
        let kind = started?.kind;
        self.writes -= u64::from(kind.writes);
        if kind.fetches {
            self.window.finish(None);
        }
        Some(kind)
    }

    #[inline]
    fn end_throttling(&mut self, number: u32, started: Option<Started>, state: &mut DoorState) {
        let started = started.or_else(|| {
            let index = self.abandoned.iter().position(|(each, _)| *each == number)?;
            Some(self.abandoned.swap_remove(index).1)
        });
        if let Some(Started { kind, long_reply_bytes }) = started {
            state.long_requests.finish(kind.long_request_bytes);
            state.long_replies.finish(long_reply_bytes);
        }
    }

    /// Stops waiting for the commands under way, which the proxy still tries to get done, and refuses
    /// the rest of the pipeline.
    pub(super) fn give_up(&mut self, session: &mut Session, state: &mut DoorState) {
        let cause = "the cluster is slow, or out of reach".into();
        let reason = Reason::Timeout { waited: SILENCE_MAX, cause };
        let first = self.replies.first_number();
        for offset in 0..self.replies.len() as u32 {
            let (number, result) =
                (first.wrapping_add(offset), Err(Error::Unknown(reason.clone())));
            if let Some(started) = self.settle(number, result, session, state)
                && (started.kind.long_request_bytes > 0 || started.long_reply_bytes > 0)
            {
                self.abandoned.push((number, started));
            }
        }
        self.give_up_attachment(&reason);
        self.refuse(reason);
    }

    /// Gives an error in place of the first reply, if that is long and none of it has left. Returns whether it has.
    pub(super) fn give_up_attachment(&mut self, reason: &Reason) -> bool {
        let unbegun = self.replies.first_attached().filter(|attached| !attached.has_begun());
        let Some(kind) = unbegun.map(|attached| attached.kind) else { return false };
        self.replies.detach(0);
        let error = failure::narrow(Error::Unknown(reason.clone()), kind);
        self.failures.push((self.replies.first_number(), kind, error));
        true
    }

    pub(super) fn refuse(&mut self, reason: Reason) {
        self.refusal.get_or_insert(reason);
    }

    /// Returns whether there were any. With `has_input`, the pipeline goes on in unknown ways.
    #[inline]
    pub(super) fn answer_failures(&mut self, has_input: bool, state: &DoorState) -> bool {
        if self.failures.is_empty() {
            return false;
        }
        let may_be_resent = self.writes == 0 && !has_input;
        for (number, kind, error) in mem::take(&mut self.failures) {
            let reply = failure::reply(&error, kind, may_be_resent, state);
            state.meters.note_reply(&reply);
            self.replies.fill(number, &reply);
        }
        true
    }

    /// Every request that has arrived has been taken.
    #[inline]
    pub(super) fn end_pipeline(&mut self, state: &DoorState) {
        if !state.is_draining {
            self.refusal = None;
        }
        if self.replies.len() == 0 {
            self.writes = 0;
        }
    }

    /// Starts the command for a reserved slot. Returns whether the proxy has taken it.
    #[inline]
    pub(super) fn submit(
        &mut self,
        (number, kind, command): (u32, CommandKind, &Command),
        session: &mut Session,
        proxy: &mut Proxy<KvStore>,
        state: &mut DoorState,
    ) -> bool {
        let tag = Tag { client: self.client, number }.pack();
        let taken = match (&self.refusal, command) {
            (Some(reason), _) => Err(Error::NotDone(reason.clone())),
            // The store's own read gives a value whole, for the door to hold. A call gives it in parts.
            (None, Command::Read { key })
                if self.window.long_bytes() > PAGE_BYTES_MAX
                    && let Some(call) = call_on("get", key, session) =>
            {
                proxy.submit_in(self.client, &call, tag)
            }
            (None, _) => proxy.submit_in(self.client, command, tag),
        };
        if let Err(error) = taken {
            self.fail(number, kind, error, session);
            return false;
        }
        self.in_proxy += 1;
        self.writes += u64::from(kind.writes);
        state.long_requests.start(kind.long_request_bytes);
        let mut long_reply_bytes = 0;
        if kind.fetches {
            self.window.start();
            long_reply_bytes = self.window.long_bytes() as u32;
            state.long_replies.start(long_reply_bytes);
        }
        self.replies.start(number, Started { kind, long_reply_bytes });
        true
    }

    /// Does nothing, and returns `None`, if the command has been given up.
    #[inline]
    fn settle(
        &mut self,
        number: u32,
        result: ProxyResult,
        session: &mut Session,
        state: &mut DoorState,
    ) -> Option<Started> {
        let started @ Started { kind, long_reply_bytes } = self.replies.finish(number)?;
        let bytes = match result {
            Ok(reply @ Ok(Reply::Redis(Response(ResponseKind::Attached(id))))) => {
                // That change stays, so a lost reply must not say that nothing was done.
                let writes = kind.writes || session.is_changed_by(number);
                session.finish(number, reply);
                self.replies.attach(number, id, CommandKind { writes, ..kind });
                Some(LONG_REPLIES_BYTES_MAX)
            }
            Ok(reply) => {
                state.in_doubt &= !kind.is_probe;
                let bytes = self.replies.fill(number, &session.finish(number, reply));
                state.overrun.note_reply(bytes, long_reply_bytes as usize);
                Some(bytes)
            }
            Err(error) => {
                self.note_error(kind, &error, state);
                self.fail(number, kind, error, session);
                None
            }
        };
        if kind.fetches {
            self.window.finish(bytes)
        } else {
            self.window.finish_other()
        }
        Some(started)
    }

    #[cold]
    fn note_error(&mut self, kind: CommandKind, error: &Error, state: &mut DoorState) {
        self.writes -= u64::from(kind.writes && matches!(error, Error::NotDone(_)));
        if let Error::NotDone(reason) | Error::Unknown(reason) = error {
            state.in_doubt |= failure::is_outage(reason);
            if let Reason::Timeout { .. } = reason {
                // Else each further part of the pipeline would take as long again.
                self.refuse(reason.clone());
            }
        }
    }

    #[cold]
    fn fail(&mut self, number: u32, kind: CommandKind, error: Error, session: &mut Session) {
        match session.fail(number, &error) {
            Some(reply) => _ = self.replies.fill(number, &reply),
            None => self.failures.push((number, kind, failure::narrow(error, kind))),
        }
    }
}

/// `None` if the key is too long.
fn call_on(name: &str, key: &Bytes, session: &Session) -> Option<Command> {
    let call = Call::new(Spec::named(name.as_bytes())?, vec![name.into(), key.clone()]).ok()?;
    Some(Command::Redis(Request(RequestKind::Call(session.protocol, call))))
}

fn length_in(result: ProxyResult) -> Option<usize> {
    let Ok(Ok(Reply::Redis(Response(ResponseKind::Encoded(reply))))) = result else { return None };
    let length = parse_integer(reply.strip_prefix(b":")?.trim_ascii_end())?;
    usize::try_from(length).ok().filter(|&length| length <= VALUE_BYTES_MAX)
}
