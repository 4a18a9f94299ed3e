//! One connection's bytes: requests in, replies out, and how much of either may wait.

use std::mem;

use psmr_runtime::step::Proxy;
use psmr_transport::{CloseReason, ConnectionId, Network};

use super::replies::Replies;
use super::session::{Action, Session};
use super::{Outcome, Tag};
use crate::KvStore;
use crate::redis::limits::{HELD_BYTES_MAX, READ_AHEAD_BYTES_MAX, UNREAD_BYTES_MAX};
use crate::redis::parser::Parser;
use crate::redis::value::Value;

/// How many bytes of requests are taken beyond those under way, from a client that reads its replies.
const WAITING_BYTES_MAX: usize = 64 << 10;

pub(super) struct Client {
    pub(super) connection: ConnectionId,
    pub(super) is_due: bool,
    pub(super) charged_bytes: usize,
    index: u32,
    phase: Phase,
    /// From `start` on: what has arrived and is not parsed.
    input: Vec<u8>,
    start: usize,
    paused: bool,
    /// What the transport has been told.
    logged_in: bool,
    parser: Parser,
    session: Session,
    replies: Replies,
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
    /// For room in the proxy.
    Room,
}

impl Client {
    pub(super) fn new(connection: ConnectionId, index: u32, session: Session) -> Self {
        Self {
            connection,
            is_due: false,
            charged_bytes: 0,
            index,
            phase: Phase::Open,
            input: Vec::new(),
            start: 0,
            paused: false,
            logged_in: true,
            parser: Parser::default(),
            session,
            replies: Replies::new(),
        }
    }

    pub(super) fn is_open(&self) -> bool {
        self.phase != Phase::Closed
    }

    pub(super) fn is_done(&self) -> bool {
        !self.is_open() && self.replies.len() == 0
    }

    pub(super) fn held_bytes(&self, network: &dyn Network) -> usize {
        let requests = self.input.len() + self.parser.held_bytes() + self.session.held_bytes();
        if self.is_open() { requests + self.unread_bytes(network) } else { 0 }
    }

    pub(super) fn receive(
        &mut self,
        network: &dyn Network,
        proxy: &mut Proxy<KvStore>,
        mut bytes: &[u8],
    ) {
        if bytes.is_empty() {
            self.phase = self.phase.max(Phase::Ending);
        }
        if self.input.is_empty() {
            self.start_commands(network, proxy, &mut bytes);
        }
        if self.phase == Phase::Open {
            self.input.extend_from_slice(bytes);
        }
    }

    #[inline]
    pub(super) fn finish(&mut self, number: u32, outcome: Outcome) {
        let answer = self.session.finish(number, outcome);
        self.replies.fill(number, &answer);
    }

    /// Starts what waited, and sends what is ready. Returns whether it waits for others than the
    /// proxy's replies and its own input.
    pub(super) fn serve(&mut self, network: &mut dyn Network, proxy: &mut Proxy<KvStore>) -> bool {
        let input = mem::take(&mut self.input);
        let mut rest = &input[self.start..];
        let wait = self.start_commands(network, proxy, &mut rest);
        self.start = input.len() - rest.len();
        self.input = input;
        self.compact_input();
        self.replies.send(network, self.connection);
        self.report_login(network);

        if self.phase == Phase::Ending && wait == Wait::Input {
            self.phase = Phase::Answering;
        }
        if self.phase == Phase::Answering && self.replies.len() == 0 {
            // Closing would give a slow reader only so long.
            if network.backlog(self.connection) > 0 {
                return true;
            }
            network.close(self.connection);
            self.hang_up();
        }
        self.pace(network, wait);
        matches!(wait, Wait::Reader | Wait::Room)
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
        self.parser = Parser::default();
        self.session.close();
        self.replies.discard();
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
        input: &mut &[u8],
    ) -> Wait {
        let backlog = network.backlog(self.connection);
        while self.phase < Phase::Answering && !input.is_empty() {
            if backlog + self.replies.ready_bytes() >= UNREAD_BYTES_MAX {
                return Wait::Reader;
            } else if self.replies.is_full() || self.session.is_waiting() {
                return Wait::Reply;
            } else if !proxy.has_room() && self.session.is_logged_in() {
                return Wait::Room;
            }
            let action = match self.parser.read(input) {
                Ok(Some(words)) => self.session.act(words, self.replies.next_number()),
                Ok(None) => {
                    match self.session.screen_part(self.parser.held_bytes() + input.len()) {
                        Some(refusal) => refusal,
                        None => break,
                    }
                }
                Err(error) => Action::Close(Some(Value::error(format!("Protocol error: {error}")))),
            };
            self.parser.finish();
            self.start(proxy, action);
        }
        Wait::Input
    }

    #[inline]
    fn start(&mut self, proxy: &mut Proxy<KvStore>, action: Action) {
        let number = self.replies.reserve(self.session.take_voice());
        match action {
            Action::Submit(command) => {
                if let Err(error) =
                    proxy.submit(&command, Tag { client: self.index, number }.pack())
                {
                    self.finish(number, Err(error));
                }
            }
            Action::Reply(value) => self.replies.fill(number, &value),
            Action::Close(value) => {
                self.replies.fill(number, &value.unwrap_or(Value::Encoded(Default::default())));
                self.phase = Phase::Answering;
            }
        }
    }

    fn compact_input(&mut self) {
        if self.start > 0 && self.start >= self.input.len() / 2 {
            self.input.drain(..mem::take(&mut self.start));
            self.input.shrink_to((2 * self.input.len()).max(4 << 10));
        }
    }

    /// Lets TCP hold back a client that is too far ahead.
    fn pace(&mut self, network: &mut dyn Network, wait: Wait) {
        let waiting_bytes = self.input.len() - self.start;
        let is_ahead = match wait {
            Wait::Input => false,
            Wait::Reader => waiting_bytes > READ_AHEAD_BYTES_MAX,
            Wait::Reply | Wait::Room => waiting_bytes > WAITING_BYTES_MAX,
        };
        match (mem::replace(&mut self.paused, is_ahead), is_ahead) {
            (false, true) => network.pause(self.connection),
            (true, false) => network.resume(self.connection),
            _ => {}
        }
    }

    fn unread_bytes(&self, network: &dyn Network) -> usize {
        network.backlog(self.connection) + self.replies.ready_bytes()
    }
}
