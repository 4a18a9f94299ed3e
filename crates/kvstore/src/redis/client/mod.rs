//! One connection's bytes: requests in, replies out, and how much of either may wait.

mod access;
mod blocked;
mod commands;
mod errands;
mod failure;
mod lines;
mod long_replies;
mod replies;
mod state;
mod subscriber;
mod tag;
mod throttle;
mod window;

use std::mem;
use std::time::Duration;

use psmr_runtime::Reason;
use psmr_runtime::step::Proxy;
use psmr_transport::{CloseReason, ConnectionId, Network};

use self::blocked::Blocked;
use self::commands::Commands;
pub(super) use self::state::DoorState;
use self::state::Permit;
use self::subscriber::Confirmations;
pub(super) use self::subscriber::{PendingChange, TopicChanges};
pub(super) use self::tag::{ProxyResult, Tag};
use super::session::{Action, CommandKind, Session};
use crate::redis::limits::{
    HELD_BYTES_MAX, PAUSE_MAX, READ_AHEAD_BYTES_MAX, SILENCE_MAX, UNREAD_BYTES_MAX,
};
use crate::redis::parser::Parser;
use crate::redis_commands::request::{Response, ResponseKind};
use crate::redis_commands::value::Value;
use crate::{Command, KvStore, Reply};

/// How many bytes of requests are taken beyond those under way, from a client that reads its replies.
const WAITING_BYTES_MAX: usize = 64 << 10;

pub(super) struct Client {
    pub(super) connection: ConnectionId,
    pub(super) is_due: bool,
    pub(super) charged_bytes: usize,
    phase: Phase,
    /// From `start` on: what has arrived and is not parsed.
    input: Vec<u8>,
    start: usize,
    paused: bool,
    /// What the transport has been told.
    logged_in: bool,
    parser: Parser,
    session: Session,
    /// A request that has been parsed, and waits for its turn. It counts as input.
    throttled: Option<Action>,
    /// Lets the long request of this number arrive while the door is short of memory.
    permit: Option<(u32, Permit)>,
    commands: Commands,
    confirmations: Confirmations,
    blocked: Option<Box<Blocked>>,
    /// Why no command started when it was last served.
    wait: Wait,
    /// The reply that it was waiting for at the last review, and since when.
    awaited: Option<(u32, Duration)>,
    activity: Activity,
    /// Since when it is being sent to another node.
    steered_at: Option<Duration>,
}

/// Whether the client may be in the middle of writing a pipeline.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Activity {
    Sending,
    /// Nothing has arrived since the review at this time.
    Pausing(Duration),
    Quiet,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Open,
    /// The client sends no more, and what it has sent is still to run.
    Ending,
    /// No more commands start, and the connection closes after the last reply.
    Answering,
    Closed,
}

/// Why no further command starts.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Wait {
    /// None has all arrived.
    Input,
    /// For a reply to this client.
    Reply,
    /// For the client to read.
    Reader,
    /// For room in the proxy, for its turn among the long commands, or for a check of the users.
    Room,
    /// For a permit to send the rest of a long request.
    Memory,
}

impl Client {
    pub(super) fn new(connection: ConnectionId, index: u32, session: Session) -> Self {
        Self {
            connection,
            is_due: false,
            charged_bytes: 0,
            phase: Phase::Open,
            input: Vec::new(),
            start: 0,
            paused: false,
            logged_in: true,
            parser: Parser::default(),
            session,
            throttled: None,
            permit: None,
            commands: Commands::new(index),
            confirmations: Confirmations::default(),
            blocked: None,
            wait: Wait::Input,
            awaited: None,
            activity: Activity::Sending,
            steered_at: None,
        }
    }

    pub(super) fn is_open(&self) -> bool {
        self.phase != Phase::Closed
    }

    pub(super) fn is_done(&self) -> bool {
        !self.is_open() && self.commands.are_over() && !self.has_topics() && self.blocked.is_none()
    }

    pub(super) fn held_bytes(&self, network: &dyn Network) -> usize {
        let requests = self.input.len() + self.parser.held_bytes() + self.session.held_bytes();
        let throttled = match self.throttled {
            Some(Action::Submit(_, kind)) => kind.long_request_bytes as usize,
            Some(Action::Hold(ref held)) => held.bytes,
            _ => 0,
        };
        if self.is_open() { requests + throttled + self.unread_bytes(network) } else { 0 }
    }

    pub(super) fn receive(
        &mut self,
        network: &dyn Network,
        proxy: &mut Proxy<KvStore>,
        state: &mut DoorState,
        mut bytes: &[u8],
    ) {
        self.activity = Activity::Sending;
        if bytes.is_empty() {
            self.phase = self.phase.max(Phase::Ending);
        }
        if self.input.is_empty() {
            self.start_commands(network, proxy, state, &mut bytes);
        }
        if self.phase == Phase::Open {
            self.input.extend_from_slice(bytes);
        }
    }

    #[inline]
    pub(super) fn finish(&mut self, number: u32, result: ProxyResult, state: &mut DoorState) {
        match result {
            Ok(Ok(Reply::Redis(Response(ResponseKind::Blocked(_))))) => {
                self.finish_blocking(number, result, state)
            }
            _ if self.blocked.is_some() => self.finish_blocking(number, result, state),
            _ => self.commands.finish(number, result, &mut self.session, state),
        }
    }

    /// Whether it has sent more than the one request that it may be waiting for.
    pub(super) fn is_pipelining(&self) -> bool {
        self.commands.replies.len() > 1 || self.has_input()
    }

    /// Whether its oldest command is a plain `GET` that the proxy has.
    pub(super) fn awaits_get(&self) -> bool {
        self.commands.replies.first_started().is_some_and(|started| started.kind.is_get)
    }

    /// Its commands that the proxy has, by their numbers, latest first.
    pub(super) fn latest_commands(&self) -> impl Iterator<Item = (u32, CommandKind)> {
        self.commands.replies.started().rev()
    }

    /// Keeps a read that the proxy has given back, to start it again.
    pub(super) fn defer(&mut self, number: u32, command: Command, state: &mut DoorState) {
        self.commands.defer(number, command, state);
        if !self.is_open() {
            self.commands.discard();
        }
    }

    /// Starts what waited, and sends what is ready. Returns whether it waits for others than the
    /// proxy's replies and its own input.
    pub(super) fn serve(
        &mut self,
        network: &mut dyn Network,
        proxy: &mut Proxy<KvStore>,
        state: &mut DoorState,
    ) -> bool {
        self.evict_if_behind(network);
        let lacks_room = self.blocked.is_some() && self.serve_blocked(proxy, state);
        loop {
            let input = mem::take(&mut self.input);
            let mut rest = &input[self.start..];
            self.wait = self.start_commands(network, proxy, state, &mut rest);
            self.start = input.len() - rest.len();
            self.input = input;
            if !self.commands.answer_failures(self.has_input() || self.blocked.is_some(), state) {
                break;
            }
        }
        self.compact_input();
        if !self.may_receive(state) {
            self.wait = Wait::Memory;
        }
        let is_answered = self.commands.replies.len() == 0;
        // A client whose connection closes in the middle of a pipeline may send all of it again.
        let (is_leaving, is_impatient) = self.leaving(state);
        let is_idle = is_leaving && is_answered && !self.has_input();
        let has_drained = is_idle && (self.activity == Activity::Quiet || is_impatient);
        // The last reply leaves only with the close, or it would prompt the next request.
        if !is_idle || has_drained || self.phase != Phase::Open {
            let bytes = self.commands.replies.send(network, self.connection);
            state.meters.sent_bytes.add(bytes as u64);
        }
        self.report_login(network);
        let has_slow_reader = self.fetch_part(network, proxy);

        if !self.has_input() {
            self.commands.end_pipeline(state);
        }
        if has_drained || self.phase == Phase::Ending && self.wait == Wait::Input {
            self.dismiss();
        }
        if self.phase == Phase::Answering && is_answered {
            // Closing would give a slow reader only so long.
            if network.backlog(self.connection) > 0 {
                return true;
            }
            network.close(self.connection);
            self.hang_up();
        }
        self.pace(network);
        lacks_room
            || has_slow_reader
            || matches!(self.wait, Wait::Reader | Wait::Room | Wait::Memory)
    }

    /// Sees to it that the client is answered before it would send a write again. Returns whether it
    /// has to be served.
    pub(super) fn review(
        &mut self,
        network: &dyn Network,
        state: &mut DoorState,
        now: Duration,
    ) -> bool {
        self.activity = match self.activity {
            _ if self.paused => Activity::Sending,
            Activity::Sending => Activity::Pausing(now),
            Activity::Pausing(since) if now >= since + PAUSE_MAX => Activity::Quiet,
            activity => activity,
        };
        self.permit.take_if(|_| self.activity == Activity::Quiet && self.throttled.is_none());
        let is_held_back = matches!(self.wait, Wait::Room | Wait::Memory);
        let is_idle = self.commands.replies.len() == 0 && !is_held_back || self.is_queued();
        let replies = &mut self.commands.replies;
        // Its own timeout does not run while it has replies to read.
        if is_idle || network.backlog(self.connection) > 0 {
            self.awaited = None;
            // A pipeline that was held back may have ended without another byte.
            return self.commands.is_refusing() || self.leaving(state).0;
        }
        let (first, has_replies) = (replies.first_number(), replies.end_burst());
        self.awaited.take_if(|(number, _)| *number != first);
        let (_, since) = *self.awaited.get_or_insert((first, now));
        let is_urgent = self.commands.has_writes() || self.has_input() || self.session.is_probing();
        let is_overdue = is_urgent && now >= since + SILENCE_MAX;
        if is_overdue {
            self.commands.give_up(&mut self.session, state);
        }
        is_overdue || has_replies
    }

    /// None of its requests is taken any more.
    pub(super) fn dismiss(&mut self) {
        self.phase = self.phase.max(Phase::Answering);
    }

    /// No further command of the current pipeline starts.
    pub(super) fn refuse(&mut self, reason: Reason) {
        self.commands.refuse(reason);
    }

    /// What it has watched was in another cluster.
    pub(super) fn invalidate_watches(&mut self) {
        self.session.invalidate_watches();
        if matches!(self.throttled, Some(Action::Submit(_, kind)) if kind.is_watched) {
            self.refuse(Reason::ClusterReplaced);
        }
    }

    /// The transport gives a client that has not logged in little time, and its place to others.
    pub(super) fn report_login(&mut self, network: &mut dyn Network) {
        if self.logged_in != self.session.is_logged_in() {
            self.logged_in = !self.logged_in;
            network.set_logged_in(self.connection, self.logged_in);
        }
    }

    pub(super) fn lose(&mut self, reason: &CloseReason) {
        if let CloseReason::Tls(_) | CloseReason::Unauthenticated = reason {
            self.session.server.complain(self.session.from, reason);
        }
        self.hang_up();
    }

    /// The connection is gone. Commands under way still take effect.
    pub(super) fn hang_up(&mut self) {
        (self.phase, self.input, self.start) = (Phase::Closed, Vec::new(), 0);
        (self.parser, self.throttled, self.permit) = (Parser::default(), None, None);
        self.session.close();
        self.commands.discard();
    }

    pub(super) fn evict(&mut self, network: &mut dyn Network) {
        tracing::warn!(
            "closed the Redis connection from {}, which held {} bytes of requests and unread replies: \
             the limit for all of a worker's connections is {HELD_BYTES_MAX}",
            self.session.from,
            self.charged_bytes,
        );
        network.abort(self.connection);
        self.hang_up();
    }

    fn start_commands(
        &mut self,
        network: &dyn Network,
        proxy: &mut Proxy<KvStore>,
        state: &mut DoorState,
        input: &mut &[u8],
    ) -> Wait {
        let backlog = network.backlog(self.connection);
        while self.commands.has_deferred() {
            // The replies that wait behind these reads do not count, since they cannot be read.
            if backlog >= UNREAD_BYTES_MAX {
                return Wait::Reader;
            } else if self.commands.is_full() {
                return Wait::Reply;
            } else if !self.commands.has_room(proxy)
                || !self.commands.resume(&mut self.session, proxy, state)
            {
                return Wait::Room;
            }
        }
        while self.phase < Phase::Answering && (!input.is_empty() || self.throttled.is_some()) {
            if self.commands.replies.are_unread(backlog) {
                return Wait::Reader;
            } else if self.commands.replies.is_full()
                || self.commands.is_full()
                || self.session.is_waiting() && self.throttled.is_none()
            {
                return Wait::Reply;
            } else if !self.commands.has_room(proxy) && self.session.is_logged_in() {
                return Wait::Room;
            }
            let Some(mut action) = self.throttled.take().or_else(|| self.parse(input, state))
            else {
                break;
            };
            if let Action::Hold(held) = action {
                action = self.resume(held, state);
            }
            match action {
                Action::Hold(_) => {
                    self.throttled = Some(action);
                    return Wait::Room;
                }
                Action::ChangeTopics(request) if self.may_change_topics() => {
                    self.change_topics(request, state);
                    continue;
                }
                Action::Submit(..) if !self.confirmations.is_empty() => {
                    self.throttled = Some(action);
                    return Wait::Reply;
                }
                Action::ChangeTopics(_) => {
                    self.throttled = Some(action);
                    return Wait::Reply;
                }
                Action::Submit(_, kind) if self.commands.is_throttled(kind, state) => {
                    self.throttled = Some(action);
                    return Wait::Room;
                }
                Action::Close(_) => self.phase = Phase::Answering,
                Action::Submit(..) | Action::Reply(_) => {}
            }
            self.commands.start(action, &mut self.session, proxy, state);
        }
        Wait::Input
    }

    /// `None` if `input` ends before the next request does.
    #[inline]
    fn parse(&mut self, input: &mut &[u8], state: &DoorState) -> Option<Action> {
        let action = match self.parser.read(input) {
            Ok(Some(words)) => {
                self.session.act(words, self.commands.replies.next_number(), state.in_doubt)
            }
            Ok(None) => self.session.screen_part(self.parser.held_bytes() + input.len())?,
            Err(error) => Action::Close(Some(Value::error(format!("Protocol error: {error}")))),
        };
        self.parser.finish();
        Some(action)
    }

    /// For a request whose reply does not come from the proxy.
    fn answer(&mut self, number: u32, reply: &Value) {
        self.session.release(number, reply);
        self.commands.replies.fill(number, reply);
    }

    /// Whether requests have arrived, whole or in part, that have not started.
    fn has_input(&self) -> bool {
        let is_unparsed = self.start < self.input.len() || self.parser.is_in_request();
        is_unparsed || self.throttled.is_some() || self.paused
    }

    /// Whether more of its request may arrive. Many long ones that arrived side by side would fill the
    /// door's memory before any of them could start.
    fn may_receive(&mut self, state: &DoorState) -> bool {
        let number = self.commands.replies.next_number();
        self.permit.take_if(|(request, _)| *request != number);
        let is_long = self.parser.held_bytes() + self.input.len() - self.start > WAITING_BYTES_MAX;
        let is_arriving = self.wait == Wait::Input && self.phase == Phase::Open;
        if !(state.is_short_of_memory && is_long && is_arriving) || self.permit.is_some() {
            return true;
        }
        self.permit = state.take_permit().map(|permit| (number, permit));
        self.permit.is_some()
    }

    fn compact_input(&mut self) {
        if self.start > 0 && self.start >= self.input.len() / 2 {
            self.input.drain(..mem::take(&mut self.start));
            self.input.shrink_to((2 * self.input.len()).max(4 << 10));
        }
    }

    /// Lets TCP hold back a client that is too far ahead.
    fn pace(&mut self, network: &mut dyn Network) {
        let waiting_bytes = self.input.len() - self.start;
        let is_ahead = match self.wait {
            Wait::Input => false,
            Wait::Memory => true,
            Wait::Reader => waiting_bytes > READ_AHEAD_BYTES_MAX,
            // A pause would hide that a waiter has gone, which would then still take an element.
            _ if self.blocked.is_some() => waiting_bytes > READ_AHEAD_BYTES_MAX,
            Wait::Reply | Wait::Room => waiting_bytes > WAITING_BYTES_MAX,
        };
        match (mem::replace(&mut self.paused, is_ahead), is_ahead) {
            (false, true) => network.pause(self.connection),
            (true, false) => network.resume(self.connection),
            _ => {}
        }
    }

    fn unread_bytes(&self, network: &dyn Network) -> usize {
        network.backlog(self.connection) + self.commands.replies.ready_bytes()
    }
}
