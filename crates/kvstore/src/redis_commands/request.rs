//! What a door asks of the replicas. Logs hold these types, so new variants go at the end.

use std::cell::Cell;

use psmr_runtime::{Abort, Access, Key};
use serde::{Deserialize, Serialize};

use super::Call;
use super::value::{Protocol, Value, begin_array};
use crate::limits::REPLY_BYTES_MAX;
use crate::store::hash::hash;
use crate::store::overlay::Overlay;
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
    MemoryLimit,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum ResponseKind {
    /// As it goes to the client.
    Encoded(Bytes),
    Watching(Vec<Watch>),
    Deadline(Option<u64>),
    MemoryLimit(u64),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Step {
    Call(Call),
    /// The encoded reply to a command that the door has answered.
    Answered(Bytes),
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
            Self::Answered(_) => None,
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
        let of = |call: &Call| call.spec.family.first_version;
        match &self.0 {
            RequestKind::Call(_, call) => of(call),
            RequestKind::Exec(_, _, steps) => calls(steps).map(of).max().unwrap_or(1),
            _ => 1,
        }
    }

    pub(crate) fn access(&self, layout: Layout) -> Access {
        let partition = |index: &u16| Key((*index).into());
        match &self.0 {
            RequestKind::Call(_, call)
                if let (Some(key), Layout::Partitioned) = (call.only_key(), layout) =>
            {
                let access = Access::key(hash(key)).keys_only();
                if call.only_reads() { access.read_only() } else { access }
            }
            RequestKind::Call(_, call) => access(layout, &[], [call].into_iter()),
            RequestKind::Exec(_, watches, steps) => access(layout, watches, calls(steps)),
            RequestKind::Watch(keys) => Access::keys(keys.iter().map(|key| hash(key))).keys_only(),
            RequestKind::Deadline(index) => Access::key(partition(index)).read_only(),
            RequestKind::Reclaim(index) => layout.access_to([partition(index)].into_iter(), false),
            RequestKind::MemoryLimit => Access::any().read_only(),
        }
    }

    pub(crate) fn execute(
        &self,
        state: &mut State<'_>,
        layout: Layout,
    ) -> Result<Response, Failure> {
        Ok(Response(match &self.0 {
            RequestKind::Call(protocol, call) => {
                let mut overlay = match call.writes_at_once() {
                    true => Overlay::for_one_key(state, layout, call.growth_max()),
                    false => Overlay::new(state, layout),
                };
                if call.only_key().is_none() {
                    overlay.prefetch(call.keys());
                }
                let value = call.run(&mut overlay)?;
                let reply = encoded(|out| encode(&value, *protocol, out))?;
                overlay.commit()?;
                reply
            }
            RequestKind::Exec(protocol, watches, steps) => {
                let mut overlay = Overlay::new(state, layout);
                let reply = match are_unchanged(&overlay, watches)? {
                    true => encoded(|out| run_steps(&mut overlay, steps, *protocol, out))?,
                    false => encoded(|out| encode(&Value::NullArray, *protocol, out))?,
                };
                overlay.commit()?;
                reply
            }
            RequestKind::Watch(keys) => {
                ResponseKind::Watching(watch(&mut Overlay::new(state, layout), keys)?)
            }
            &RequestKind::Deadline(index) => {
                ResponseKind::Deadline(expiry::earliest(state, Key(index.into()))?)
            }
            &RequestKind::Reclaim(index) => {
                ResponseKind::Deadline(expiry::reclaim_some(state, layout, Key(index.into()))?)
            }
            RequestKind::MemoryLimit => ResponseKind::MemoryLimit(state.shared().memory_limit),
        }))
    }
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

fn access<'a>(
    layout: Layout,
    watches: &'a [Watch],
    calls: impl Iterator<Item = &'a Call> + Clone,
) -> Access {
    let only_reads = calls.clone().all(Call::only_reads);
    if calls.clone().any(Call::needs_all_keys) {
        return if only_reads { Access::all().read_only() } else { Access::all() };
    }
    let keys = calls.flat_map(Call::keys).chain(watches.iter().map(|watch| &watch.key));
    layout.access_to(keys.map(|key| hash(key)), only_reads).keys_only()
}

fn run_steps(
    overlay: &mut Overlay<'_, '_>,
    steps: &[Step],
    protocol: Protocol,
    out: &mut Vec<u8>,
) -> Result<(), Failure> {
    overlay.prefetch(calls(steps).flat_map(Call::keys));
    begin_array(out, steps.len());
    for step in steps {
        match step {
            Step::Call(call) => encode(&call.run(overlay)?, protocol, out)?,
            Step::Answered(reply) if out.len() + reply.len() > REPLY_BYTES_MAX => Err(TOO_LONG)?,
            Step::Answered(reply) => out.extend_from_slice(reply),
        }
    }
    Ok(())
}

pub(super) const TOO_LONG: Error = Error::ReplyTooLong { limit: REPLY_BYTES_MAX };

pub(super) fn encode(value: &Value, protocol: Protocol, out: &mut Vec<u8>) -> Result<(), Error> {
    value.encode(protocol, out, REPLY_BYTES_MAX).then_some(()).ok_or(TOO_LONG)
}

fn watch(overlay: &mut Overlay<'_, '_>, keys: &[Bytes]) -> Result<Vec<Watch>, Failure> {
    keys.iter().try_for_each(|key| check_key(key))?;
    let watch = |key: &Bytes| {
        let present = overlay.contains(key)?;
        let ticket = overlay.state.partition_mut(hash(key))?.watches.watch(key);
        Ok(Watch { key: key.clone(), ticket, present })
    };
    keys.iter().map(watch).collect()
}

fn are_unchanged(overlay: &Overlay<'_, '_>, watches: &[Watch]) -> Result<bool, Abort> {
    for Watch { key, ticket, present } in watches {
        let held = overlay.state.partition(hash(key))?.watches.ticket(key);
        if held != Some(*ticket) || overlay.contains(key)? != *present {
            return Ok(false);
        }
    }
    Ok(true)
}
