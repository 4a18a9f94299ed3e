//! What a door asks of the replicas. Logs hold these types, so new variants go at the end.

use std::cell::Cell;
use std::iter;

use psmr_runtime::{Access, Advance, Key};
use serde::{Deserialize, Serialize};

use super::blocking::{BlockingRequest, Served, Turn, Waiter};
use super::inbox::{InboxRequest, InboxResponse};
use super::long_reply::LongReply;
use super::spec::{ON_CHANNELS, SCRIPTING};
use super::users::{UsersRequest, UsersResponse};
use super::value::{Protocol, Value, begin_array};
use super::{Call, databases};
use crate::store::channels::{CHANNELS, Notifications};
use crate::store::hash::{Hashed, hash};
use crate::store::overlay::Overlay;
use crate::store::users::{UNRESTRICTED, UserId};
use crate::store::{Failure, State, check_key, expiry};
use crate::{Bytes, Error, Layout};

/// What a thread keeps of the memory in which it has encoded a reply.
const SPARE_BYTES_MAX: usize = 16 << 10;

/// A command from a Redis front door.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request(pub(crate) RequestKind);

/// The reply to a [`Request`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Response(pub(crate) ResponseKind);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum RequestKind {
    Call(Protocol, Call),
    /// Runs the steps at once, unless a watched key has changed.
    Exec(Protocol, Box<[Watch]>, Box<[Step]>),
    Watch(Vec<Bytes>),
    /// For the earliest deadline in the partition with this index.
    Deadline(u16),
    /// Frees expired keys in it.
    Reclaim(u16),
    /// Version 2 answers with all the settings that doors follow.
    MemoryLimit,
    /// These two are for a database other than the first.
    CallIn(u8, Protocol, Call),
    WatchIn(u8, Vec<Bytes>),
    Keyspace,
    Inbox(InboxRequest),
    Blocking(Box<BlockingRequest>),
    Users(Box<UsersRequest>),
    /// Like `CallIn`, for the script of a user who may not do everything.
    CallAs(UserId, u8, Protocol, Box<Call>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum ResponseKind {
    /// As it goes to the client.
    Encoded(Bytes),
    Watching(Vec<Watch>),
    Deadline(Option<u64>),
    MemoryLimit(u64),
    /// Also the notifications, and the revision of the users.
    Settings(u64, Notifications, u64),
    Keyspace(Box<databases::Census>),
    Inbox(InboxResponse),
    Blocked(Box<Waiter>),
    Turn(Turn),
    Served(Box<Served>),
    /// The id of a [long reply](super::long_reply).
    Attached(u64),
    Users(Box<UsersResponse>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Step {
    Call(Call),
    /// The encoded reply to a command that the door has answered.
    Answered(Bytes),
    /// The database of the calls that follow. It has no reply.
    Select(u8),
    /// Nor has a watch in a database other than the first, which is checked before any call.
    Watched(u8, Watch),
    /// Nor has the user whose rules hold in the scripts that follow.
    Caller(UserId),
}

/// A key as a client has seen it. Expiry and `FLUSHALL` leave its ticket alone, and show in `present`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Watch {
    pub(crate) key: Bytes,
    ticket: u64,
    present: bool,
}

impl Step {
    pub(super) fn as_call(&self) -> Option<&Call> {
        match self {
            Self::Call(call) => Some(call),
            _ => None,
        }
    }
}

impl RequestKind {
    #[inline]
    pub(crate) fn call(database: u8, protocol: Protocol, call: Call) -> Self {
        if database == 0 {
            Self::Call(protocol, call)
        } else {
            Self::CallIn(database, protocol, call)
        }
    }
}

impl Request {
    #[inline]
    pub(crate) fn only_key(&self) -> Option<&Bytes> {
        match &self.0 {
            RequestKind::Call(_, call) => call.only_key(),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn first_version(&self) -> u32 {
        match &self.0 {
            RequestKind::Call(_, call) => call.first_version(),
            RequestKind::Exec(_, _, steps) => {
                let versions = steps.iter().map(|step| match step {
                    Step::Call(call) => call.first_version(),
                    Step::Answered(_) => 1,
                    Step::Select(_) | Step::Watched(..) | Step::Caller(_) => 2,
                });
                versions.max().unwrap_or(1)
            }
            RequestKind::Watch(_)
            | RequestKind::Deadline(_)
            | RequestKind::Reclaim(_)
            | RequestKind::MemoryLimit => 1,
            _ => 2,
        }
    }

    pub(crate) fn access(&self, layout: Layout) -> Access {
        let partition = |index: &u16| Key((*index).into());
        match &self.0 {
            RequestKind::Call(_, call) | RequestKind::CallIn(_, _, call)
                if let (Some(key), Layout::Partitioned) = (call.only_key(), layout) =>
            {
                let access = Access::key(hash(key)).keys_only();
                if call.only_reads() { access.read_only() } else { access }
            }
            RequestKind::Call(_, call) | RequestKind::CallIn(_, _, call) => {
                access(layout, iter::empty(), iter::once(call))
            }
            RequestKind::Exec(_, watches, steps) => {
                access(layout, all_watches(watches, steps), calls(steps))
            }
            RequestKind::Watch(keys) | RequestKind::WatchIn(_, keys) => {
                Access::keys(keys.iter().map(|key| hash(key))).keys_only()
            }
            RequestKind::Deadline(index) => Access::key(partition(index)).read_only(),
            RequestKind::Reclaim(index) => layout.access_to([partition(index)].into_iter(), false),
            RequestKind::MemoryLimit => Access::any().read_only(),
            RequestKind::Keyspace => Access::all().read_only(),
            RequestKind::Inbox(request) => request.access(),
            RequestKind::Blocking(request) => request.access(layout),
            RequestKind::Users(request) => request.access(),
            RequestKind::CallAs(.., call) => access(layout, iter::empty(), iter::once(&**call)),
        }
    }

    pub(crate) fn execute(
        &self,
        state: &mut State<'_>,
        layout: Layout,
    ) -> Result<Response, Failure> {
        Ok(Response(match &self.0 {
            RequestKind::Call(protocol, call) => {
                run_call(state, layout, (UNRESTRICTED, 0, *protocol), call)?
            }
            RequestKind::CallIn(database, protocol, call) => {
                run_call(state, layout, (UNRESTRICTED, *database, *protocol), call)?
            }
            RequestKind::CallAs(user, database, protocol, call) => {
                run_call(state, layout, (*user, *database, *protocol), call)?
            }
            RequestKind::Exec(protocol, watches, steps) => {
                let mut overlay = Overlay::new(state, layout);
                let reply = match are_unchanged(&mut overlay, all_watches(watches, steps))? {
                    true => run_steps(&mut overlay, steps, *protocol)?,
                    false => encoded(|out| encode(&Value::NullArray, *protocol, out, usize::MAX))?,
                };
                overlay.commit()?;
                reply
            }
            RequestKind::Watch(keys) => watch(Overlay::new(state, layout), 0, keys)?,
            RequestKind::WatchIn(database, keys) => {
                watch(Overlay::new(state, layout), *database, keys)?
            }
            &RequestKind::Deadline(index) => {
                ResponseKind::Deadline(expiry::earliest(state, Key(index.into()))?)
            }
            &RequestKind::Reclaim(index) => {
                ResponseKind::Deadline(expiry::reclaim_some(state, layout, Key(index.into()))?)
            }
            RequestKind::MemoryLimit => match (state.version(), state.shared()) {
                (1, shared) => ResponseKind::MemoryLimit(shared.memory_limit),
                (_, it) => {
                    ResponseKind::Settings(it.memory_limit, it.notifications, it.users.revision)
                }
            },
            RequestKind::Keyspace => ResponseKind::Keyspace(
                databases::take_census(&mut Overlay::new(state, layout))?.into(),
            ),
            RequestKind::Inbox(request) => ResponseKind::Inbox(request.execute(state)?),
            RequestKind::Blocking(request) => request.execute(state, layout)?,
            RequestKind::Users(request) => ResponseKind::Users(request.execute(state)?.into()),
        }))
    }

    pub(crate) fn advance(&mut self, response: &Response) -> Advance {
        match (&mut self.0, &response.0) {
            (RequestKind::Inbox(request), ResponseKind::Inbox(response)) => {
                request.advance(response)
            }
            (RequestKind::Blocking(request), ResponseKind::Turn(turn)) => request.advance(*turn),
            _ => Advance::End,
        }
    }
}

#[inline(always)]
fn run_call(
    state: &mut State<'_>,
    layout: Layout,
    (caller, database, protocol): (UserId, u8, Protocol),
    call: &Call,
) -> Result<ResponseKind, Failure> {
    let mut overlay = match call.writes_at_once() {
        true => Overlay::for_one_key(state, layout, call.growth_max()),
        false => Overlay::new(state, layout),
    };
    overlay.caller = caller;
    if database != 0 {
        select(&mut overlay, database)?;
    }
    if call.sole_key().is_none() {
        overlay.prefetch(call.keys());
    }
    let value = call.run(&mut overlay)?;
    let mut long = LongReply::new(protocol);
    let mut reply = encoded(|out| long.push(overlay.state, out, (call, value)))?;
    if long.has_begun() {
        reply = long.finish(overlay.state, call.only_reads())?;
    }
    overlay.commit()?;
    Ok(reply)
}

/// A door asks only for the databases that there are.
pub(super) fn select(overlay: &mut Overlay<'_, '_>, database: u8) -> Result<(), Error> {
    (database < overlay.databases()).then(|| overlay.select(database)).ok_or(Error::NotFound)
}

/// The reply that `write` encodes. A short one takes no allocation.
#[inline]
pub(super) fn encoded<E>(
    write: impl FnOnce(&mut Vec<u8>) -> Result<(), E>,
) -> Result<ResponseKind, E> {
    thread_local!(static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) });
    let mut out = SPARE.take();
    write(&mut out)?;
    let reply = Bytes::from(&out[..]);
    out.clear();
    out.shrink_to(SPARE_BYTES_MAX);
    SPARE.set(out);
    Ok(ResponseKind::Encoded(reply))
}

fn calls(steps: &[Step]) -> impl Iterator<Item = &Call> + Clone {
    steps.iter().filter_map(Step::as_call)
}

/// Each with its database.
fn all_watches<'a>(
    watches: &'a [Watch],
    steps: &'a [Step],
) -> impl Iterator<Item = (u8, &'a Watch)> {
    let others = steps.iter().filter_map(|step| match step {
        Step::Watched(database, watch) => Some((*database, watch)),
        _ => None,
    });
    watches.iter().map(|watch| (0, watch)).chain(others)
}

pub(super) fn access<'a>(
    layout: Layout,
    watches: impl Iterator<Item = (u8, &'a Watch)>,
    calls: impl Iterator<Item = &'a Call> + Clone,
) -> Access {
    let only_reads = calls.clone().all(Call::only_reads);
    if calls.clone().any(Call::needs_all_keys) {
        return if only_reads { Access::all().read_only() } else { Access::all() };
    }
    let channels = calls.clone().any(|call| call.spec.has(ON_CHANNELS)).then_some(CHANNELS);
    let script = calls.clone().find(|call| call.spec.has(SCRIPTING) && call.spec.writes);
    let keys = calls.flat_map(Call::keys).chain(watches.map(|(_, watch)| &watch.key));
    let mut keys = keys.map(|key| hash(key)).chain(channels).peekable();
    let Some(script) = script else { return layout.access_to(keys, only_reads).keys_only() };
    // A script may use the rest of its partitions. One without keys needs any, in order to be widened.
    let home = keys.peek().is_none().then(|| hash(&script.words[1]));
    layout.access_to(keys.chain(home), false)
}

fn run_steps(
    overlay: &mut Overlay<'_, '_>,
    steps: &[Step],
    protocol: Protocol,
) -> Result<ResponseKind, Failure> {
    overlay.prefetch(calls(steps).flat_map(Call::keys));
    let answered = steps.iter().filter(|it| matches!(it, Step::Call(_) | Step::Answered(_)));
    let mut long = LongReply::new(protocol);
    let short = encoded(|out| {
        begin_array(out, answered.count());
        steps.iter().try_for_each(|step| match step {
            Step::Call(call) => {
                let value = call.run(overlay)?;
                long.push(overlay.state, out, (call, value))
            }
            Step::Answered(reply) => long.push_encoded(overlay.state, out, reply),
            Step::Select(database) => Ok(select(overlay, *database)?),
            Step::Caller(user) => {
                overlay.caller = *user;
                Ok(())
            }
            Step::Watched(..) => Ok(()),
        })
    })?;
    if long.has_begun() {
        long.finish(overlay.state, calls(steps).all(Call::only_reads))
    } else {
        Ok(short)
    }
}

pub(super) fn encode(
    value: &Value,
    protocol: Protocol,
    out: &mut Vec<u8>,
    limit: usize,
) -> Result<(), Error> {
    value.encode(protocol, out, limit).then_some(()).ok_or(Error::ReplyTooLong { limit })
}

fn watch(
    mut overlay: Overlay<'_, '_>,
    database: u8,
    keys: &[Bytes],
) -> Result<ResponseKind, Failure> {
    keys.iter().try_for_each(|key| check_key(key))?;
    select(&mut overlay, database)?;
    let watch = |key: &Bytes| {
        let (present, hashed) = (overlay.contains(key)?, Hashed::new(key).within(database));
        let ticket = overlay.state.partition_mut(hashed.hash)?.watches.watch(hashed);
        Ok(Watch { key: key.clone(), ticket, present })
    };
    keys.iter().map(watch).collect::<Result<_, _>>().map(ResponseKind::Watching)
}

fn are_unchanged<'a>(
    overlay: &mut Overlay<'_, '_>,
    watches: impl Iterator<Item = (u8, &'a Watch)>,
) -> Result<bool, Failure> {
    for (database, Watch { key, ticket, present }) in watches {
        select(overlay, database)?;
        let hashed = Hashed::new(key).within(database);
        let held = overlay.state.partition(hashed.hash)?.watches.ticket(hashed);
        if held != Some(*ticket) || overlay.contains(key)? != *present {
            return Ok(false);
        }
    }
    overlay.select(0);
    Ok(true)
}
