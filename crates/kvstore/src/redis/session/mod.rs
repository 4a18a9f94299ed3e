//! What a client's requests mean: which are answered here, which go to the cluster, and which wait in
//! a transaction.

mod access;
mod acl;
mod catalogue;
mod clients;
mod cluster;
mod config;
mod context;
mod info;
mod local;
mod login;
mod meters;
mod sentinel;
mod server;
mod slow_log;
mod timing;
mod topics;
mod topology;
mod transaction;

use std::mem;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use self::access::Check;
pub(super) use self::access::Held;
pub(super) use self::context::DoorContext;
use self::local::{ALONE, FOR_CLUSTER, LocalCommand, ReplyMode, ping};
use self::login::Login;
pub(super) use self::meters::DoorMeters;
pub(super) use self::server::Server;
use self::timing::{Pace, Timings};
use self::topics::Topics;
pub(super) use self::topics::{TopicRequest, encode_push};
use self::transaction::{Before, MultiState, Queued, exec_abort, has_run};
use crate::redis::limits::{ARGUMENT_BYTES, LONG_BYTES};
use crate::redis_commands::blocking::{BlockingRequest, Waiter};
use crate::redis_commands::request::{Request, RequestKind, Response, ResponseKind};
use crate::redis_commands::value::{Protocol, Value};
use crate::redis_commands::{Call, Spec, check_arity, keyword};
use crate::store::users::UNRESTRICTED;
use crate::{Bytes, Command, Error, Reply};

pub(super) enum Action {
    Reply(Value),
    Submit(Command, CommandKind),
    ChangeTopics(TopicRequest),
    /// Until it can be [resumed](Session::resume).
    Hold(Held),
    /// After the earlier replies, and this one if there is any.
    Close(Option<Value>),
}

/// What the door has to know of a command for the cluster.
#[derive(Clone, Copy, Default)]
pub(super) struct CommandKind {
    /// It changes keys, and so must not run twice.
    pub(super) writes: bool,
    /// It changes nothing at all, and so may be taken back and started again.
    pub(super) only_reads: bool,
    /// Its reply may be of any length.
    pub(super) fetches: bool,
    /// It is a plain `GET`.
    pub(super) is_get: bool,
    /// Its length, or zero if that is short.
    pub(super) long_request_bytes: u32,
    /// It is a transaction that watches keys.
    pub(super) is_watched: bool,
    /// It stands in for a `PING`, and its success shows that every stream serves this door.
    pub(super) is_probe: bool,
}

impl CommandKind {
    /// Of a request of so many `bytes`, before its calls are counted in.
    #[inline]
    fn sized(bytes: usize) -> Self {
        let long_request_bytes = if bytes < LONG_BYTES { 0 } else { bytes as u32 };
        Self { long_request_bytes, only_reads: true, ..Self::default() }
    }

    fn and(self, call: &Call) -> Self {
        let (writes, fetches) = (call.changes_keys(), call.fetches());
        let only_reads = self.only_reads && call.only_reads();
        Self { only_reads, writes: self.writes || writes, fetches: self.fetches || fetches, ..self }
    }
}

pub(super) struct Session {
    pub(super) server: Arc<Server>,
    door: Rc<DoorContext>,
    id: u64,
    pub(super) from: SocketAddr,
    pub(super) protocol: Protocol,
    pub(super) database: u8,
    reply_mode: ReplyMode,
    login: Login,
    check: Check,
    transaction: MultiState,
    topics: Topics,
    timings: Timings,
    /// A request under way, by its number, whose outcome matters to those after it. They wait.
    awaited: Option<(u32, Awaited)>,
}

enum Awaited {
    Watch,
    /// With its reply, should the cluster answer.
    Ping(Value),
    /// A transaction that has labelled the client, selected a database or logged in.
    Exec(Before),
    /// A subscriber's `RESET`.
    Reset,
    /// A command that may wait.
    Blocking,
    /// A `CONFIG GET`, with its patterns.
    Settings(Vec<Bytes>),
    /// A `SELECT`, with its argument.
    Select(Bytes),
    /// An `INFO`, with its sections.
    Info(Vec<Bytes>),
    /// A change to the users, with its rules.
    Users(Vec<Bytes>),
}

impl Session {
    /// `None` if the node has all the clients that it takes.
    pub(super) fn open(
        server: Arc<Server>,
        door: Rc<DoorContext>,
        from: SocketAddr,
    ) -> Option<Self> {
        let (id, (protocol, reply_mode, transaction)) =
            (server.register(from)?, Default::default());
        let (database, login, topics, awaited) = Default::default();
        let mut session = Self {
            server,
            door,
            id,
            from,
            protocol,
            database,
            reply_mode,
            login,
            check: Check::NotMade,
            transaction,
            topics,
            timings: Timings::default(),
            awaited,
        };
        session.log_out();
        Some(session)
    }

    pub(super) fn close(&mut self) {
        self.server.forget(self.id);
        self.discard();
    }

    pub(super) fn is_waiting(&self) -> bool {
        self.awaited.is_some()
    }

    pub(super) fn is_probing(&self) -> bool {
        matches!(self.awaited, Some((_, Awaited::Ping(_))))
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.transaction.held_bytes()
    }

    /// The protocol to answer the last request in, unless the client wants no reply to it.
    #[inline]
    pub(super) fn take_reply_protocol(&mut self) -> Option<Protocol> {
        self.reply_mode.take().then_some(self.protocol)
    }

    /// Takes in the request that will have this `number`. If the door is `in_doubt` whether commands
    /// get done, a `PING` finds that out.
    #[inline]
    pub(super) fn act(&mut self, words: &mut Vec<Bytes>, number: u32, in_doubt: bool) -> Action {
        let action = self.decide(words, number, in_doubt);
        if let Action::Reply(reply) | Action::Close(Some(reply)) = &action {
            self.end_timing(number, Some(reply));
        }
        action
    }

    #[inline]
    fn decide(&mut self, words: &mut Vec<Bytes>, number: u32, in_doubt: bool) -> Action {
        if !(self.login.is_unrestricted && self.door.checks.are_current())
            && let Some(action) = self.screen(words)
        {
            return action;
        } else if self.is_subscriber()
            && let Some(action) = self.screen_subscriber(words)
        {
            return action;
        }
        // The two commands that matter most are the store's own.
        match (&words[..], &self.transaction.queue) {
            ([name, key], None) if self.database == 0 && name.eq_ignore_ascii_case(b"get") => {
                let kind =
                    CommandKind { fetches: true, is_get: true, ..CommandKind::sized(key.len()) };
                self.start_timing(number, ("get", Pace::Brief), words);
                Action::Submit(Command::Read { key: mem::take(&mut words[1]) }, kind)
            }
            ([name, key, value], None)
                if self.database == 0 && name.eq_ignore_ascii_case(b"set") =>
            {
                let kind = CommandKind {
                    writes: true,
                    only_reads: false,
                    ..CommandKind::sized(key.len() + value.len())
                };
                self.start_timing(number, ("set", Pace::Brief), words);
                let (key, value) = (mem::take(&mut words[1]), mem::take(&mut words[2]));
                Action::Submit(Command::Put { key, value }, kind)
            }
            ([name, message @ ..], None)
                if in_doubt && name.eq_ignore_ascii_case(b"ping") && message.len() < 2 =>
            {
                let reply = ping(self, message).unwrap_or_else(|error| error);
                self.start_timing(number, ("ping", Pace::Instant), words);
                self.awaited = Some((number, Awaited::Ping(reply)));
                Action::Submit(
                    Command::Usage,
                    CommandKind { is_probe: true, ..CommandKind::default() },
                )
            }
            _ => self.dispatch(mem::take(words), number).unwrap_or_else(|refusal| {
                self.transaction.is_dirty |= self.transaction.queue.is_some();
                Action::Reply(refusal)
            }),
        }
    }

    /// The reply to the command that was submitted for request `number`.
    #[inline]
    pub(super) fn finish(&mut self, number: u32, reply: Result<Reply, Error>) -> Value {
        let value = self.interpret(number, reply);
        self.end_timing(number, Some(&value));
        value
    }

    #[inline]
    fn interpret(&mut self, number: u32, reply: Result<Reply, Error>) -> Value {
        match self.awaited.take_if(|(awaited, _)| *awaited == number) {
            Some((_, Awaited::Watch)) => self.transaction.has_lost_watch |= reply.is_err(),
            Some((_, Awaited::Ping(reply))) => return reply,
            Some((_, Awaited::Settings(patterns))) => {
                reply.iter().for_each(|reply| _ = self.server.note_settings(reply));
                return config::get(self, &patterns).unwrap_or_else(|error| error);
            }
            Some((_, Awaited::Select(word))) => {
                reply.iter().for_each(|reply| _ = self.server.note_settings(reply));
                return local::select(self, &[word]).unwrap_or_else(|error| error);
            }
            Some((_, Awaited::Info(wanted))) => {
                if let Some(value) = self.finish_census(&wanted, &reply) {
                    return value;
                }
            }
            Some((_, Awaited::Users(rules))) => {
                if let Ok(Reply::Redis(Response(ResponseKind::Users(response)))) = &reply {
                    return self.finish_change(response, &rules);
                }
            }
            Some((_, Awaited::Exec(before))) if !has_run(&reply) => self.undo(before),
            Some((_, Awaited::Exec(..) | Awaited::Reset | Awaited::Blocking)) | None => {}
        }
        match reply {
            Ok(Reply::Done | Reply::Redis(Response(ResponseKind::Inbox(_)))) => Value::OK,
            Ok(Reply::Value(value)) => Value::Bulk(value),
            Ok(Reply::Redis(Response(ResponseKind::Encoded(reply)))) => Value::Encoded(reply),
            // The connection fetches that itself.
            Ok(Reply::Redis(Response(ResponseKind::Attached(_)))) => {
                Value::Encoded(Bytes::default())
            }
            Ok(Reply::Redis(Response(ResponseKind::Served(it)))) => Value::Encoded(it.reply),
            Ok(Reply::Redis(Response(ResponseKind::Watching(watches)))) => {
                self.transaction.add(self.database, watches);
                Value::OK
            }
            Ok(_) => Value::error("the replicas' reply does not fit the command"),
            Err(Error::NotFound) => Value::Null,
            Err(refusal) => refusal.into(),
        }
    }

    /// The command for request `number` has no reply. Returns one if the client is to get no error.
    pub(super) fn fail(&mut self, number: u32, error: &psmr_runtime::Error) -> Option<Value> {
        let value = self.make_do(number, error);
        self.end_timing(number, value.as_ref());
        value
    }

    fn make_do(&mut self, number: u32, error: &psmr_runtime::Error) -> Option<Value> {
        match self.awaited.take_if(|(awaited, _)| *awaited == number) {
            Some((_, Awaited::Watch)) => self.transaction.has_lost_watch = true,
            Some((_, Awaited::Exec(before))) => self.undo(before),
            // An error would leave the commands behind it in the wrong database.
            Some((_, Awaited::Select(word))) => {
                return Some(local::select(self, &[word]).unwrap_or_else(|error| error));
            }
            Some((_, Awaited::Info(wanted))) => return self.fail_census(&wanted, error),
            _ => {}
        }
        None
    }

    fn select(&mut self, database: u8) {
        self.database = database;
        self.server.note_database(self.id, database);
    }

    /// Lets the requests after this one go on, whose `reply` is not the proxy's.
    pub(super) fn release(&mut self, number: u32, reply: &Value) {
        self.end_timing(number, Some(reply));
        self.awaited.take_if(|(awaited, _)| *awaited == number);
    }

    /// An error is a refusal, which aborts a transaction.
    fn dispatch(&mut self, words: Vec<Bytes>, number: u32) -> Result<Action, Value> {
        let bytes = counted_bytes(&words);
        let queued = match Spec::named(&words[0]) {
            Some(spec) => {
                let call = Call::new(spec, words)?;
                let pace = Pace::of(&call);
                self.start_timing(number, (call.name(), pace), call.words());
                Queued::Call(call)
            }
            None if matches!(&*keyword(&words[0]), b"post" | b"host:") => {
                // A web page can make a browser send its text here.
                return Ok(Action::Close(None));
            }
            None => {
                let local = LocalCommand::named(&keyword(&words[0]), &words)?;
                if let Some(action) = self.control(local, &words, number)? {
                    return Ok(action);
                }
                Queued::Local(local, words)
            }
        };
        if self.transaction.queue.is_some() {
            return self.transaction.enqueue(queued, bytes);
        }
        Ok(match queued {
            Queued::Call(call) if call.may_wait() => {
                self.awaited = Some((number, Awaited::Blocking));
                // It cannot be taken back, since the connection keeps track of it.
                let kind =
                    CommandKind { only_reads: false, ..CommandKind::sized(bytes).and(&call) };
                let request =
                    BlockingRequest::Start(Waiter::new(self.database, self.protocol, call));
                submit(kind, RequestKind::Blocking(request.into()))
            }
            Queued::Call(call) if call.runs_script() && self.caller() != UNRESTRICTED => submit(
                CommandKind::sized(bytes).and(&call),
                RequestKind::CallAs(self.caller(), self.database, self.protocol, call.into()),
            ),
            Queued::Call(call) => submit(
                CommandKind::sized(bytes).and(&call),
                RequestKind::call(self.database, self.protocol, call),
            ),
            Queued::Local(local, words) => Action::Reply(self.answer(local, &words)),
        })
    }

    /// Checks a command of the door's own, and runs it if it is one that no transaction queues.
    fn control(
        &mut self,
        local: &LocalCommand,
        words: &[Bytes],
        number: u32,
    ) -> Result<Option<Action>, Value> {
        let in_multi = self.transaction.queue.is_some();
        if local.name == "exec" && words.len() > 1 {
            self.discard();
            return Err(exec_abort("because of: wrong number of arguments for 'exec' command"));
        }
        check_arity(local.name, local.arity, words)?;
        if in_multi && local.has(ALONE) {
            return Err(Value::error("Command not allowed inside a transaction"));
        } else if let Some(action) = self.await_fresh_users(local, words) {
            return Ok(Some(action));
        }
        let pace =
            if local.has(FOR_CLUSTER) || local.name == "info" { Pace::Any } else { Pace::Instant };
        let outline = (local.name == "exec").then(|| self.transaction.outline());
        self.start_timing(number, (local.name, pace), outline.as_deref().unwrap_or(words));
        let reply = match (local.name, in_multi) {
            ("multi", false) => {
                self.transaction.queue = Some(Vec::new());
                Value::OK
            }
            ("discard", true) => {
                self.discard();
                Value::OK
            }
            ("unwatch", false) => {
                self.discard();
                Value::OK
            }
            ("exec", true) => return Ok(Some(self.exec(number))),
            ("watch", false) => return self.watch(&words[1..], number).map(Some),
            ("quit", _) => return Ok(Some(Action::Close(Some(Value::OK)))),
            ("reset", _) if self.is_subscriber() => {
                self.answer(local, words);
                self.awaited = Some((number, Awaited::Reset));
                return Ok(Some(Action::ChangeTopics(TopicRequest::Reset)));
            }
            ("reset", _) => self.answer(local, words),
            ("multi", true) => Value::error("MULTI calls can not be nested"),
            ("watch", true) => Value::error("WATCH inside MULTI is not allowed"),
            ("exec", false) => Value::error("EXEC without MULTI"),
            ("discard", false) => Value::error("DISCARD without MULTI"),
            ("info", false) => return Ok(self.take_census(&words[1..], number)),
            ("select", false) if local::is_uncertain_database(self, &words[1]) => {
                self.awaited = Some((number, Awaited::Select(words[1].clone())));
                return Ok(Some(submit(CommandKind::default(), RequestKind::MemoryLimit)));
            }
            ("config|get", false) => return Ok(self.get_afresh(&words[2..], number)),
            ("config|set", false) => return config::set(&self.server, &words[2..]).map(Some),
            ("client|kill", _) => return self.kill(&words[2..]).map(Some),
            ("acl|setuser", _) => return self.set_user(&words[2..], number).map(Some),
            ("acl|deluser", _) => return self.delete_users(&words[2..], number).map(Some),
            (name, false) if name.ends_with("subscribe") => {
                let request = TopicRequest::Command(name, words[1..].to_vec());
                return Ok(Some(Action::ChangeTopics(request)));
            }
            _ => return Ok(None),
        };
        Ok(Some(Action::Reply(reply)))
    }

    fn answer(&mut self, local: &LocalCommand, words: &[Bytes]) -> Value {
        local.run(self, words).unwrap_or_else(|error| error)
    }
}

fn submit(kind: CommandKind, ask: RequestKind) -> Action {
    Action::Submit(Command::Redis(Request(ask)), kind)
}

fn counted_bytes(words: &[Bytes]) -> usize {
    words.iter().map(|word| word.len() + ARGUMENT_BYTES).sum()
}
