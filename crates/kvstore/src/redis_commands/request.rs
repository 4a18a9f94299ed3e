//! What a door asks of the replicas. Logs hold these types, so new variants go at the end.

use psmr_runtime::{Abort, Access, Key};
use serde::{Deserialize, Serialize};

use super::Call;
use super::value::{Protocol, Value, begin_array};
use crate::limits::REPLY_BYTES_MAX;
use crate::store::hash::hash;
use crate::store::overlay::Overlay;
use crate::store::{Failure, State, check_key, expiry};
use crate::{Bytes, Error, Layout, Settings};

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
    Exec(Protocol, Vec<Watch>, Vec<Step>),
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
    pub(crate) fn only_key(&self) -> Option<&Bytes> {
        match &self.0 {
            RequestKind::Call(_, call) => {
                call.keys().next().filter(|_| call.keys().nth(1).is_none())
            }
            _ => None,
        }
    }

    pub(crate) fn access(&self, layout: Layout) -> Access {
        let partition = |index: &u16| Key((*index).into());
        match &self.0 {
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
        settings: Settings,
    ) -> Result<Response, Failure> {
        let mut out = Vec::new();
        let mut overlay = Overlay::new(state, settings);
        match &self.0 {
            RequestKind::Call(protocol, call) => {
                overlay.prefetch(call.keys());
                encode(&call.run(&mut overlay)?, *protocol, &mut out)?;
            }
            RequestKind::Exec(protocol, watches, _) if !are_unchanged(&overlay, watches)? => {
                encode(&Value::NullArray, *protocol, &mut out)?;
            }
            RequestKind::Exec(protocol, _, steps) => {
                run_steps(&mut overlay, steps, *protocol, &mut out)?
            }
            RequestKind::Watch(keys) => {
                return Ok(Response(ResponseKind::Watching(watch(&mut overlay, keys)?)));
            }
            &RequestKind::Deadline(index) => {
                return Ok(Response(ResponseKind::Deadline(expiry::earliest(
                    state,
                    Key(index.into()),
                )?)));
            }
            &RequestKind::Reclaim(index) => {
                let overdue = expiry::reclaim_some(state, settings, Key(index.into()))?;
                return Ok(Response(ResponseKind::Deadline(overdue)));
            }
            RequestKind::MemoryLimit => {
                return Ok(Response(ResponseKind::MemoryLimit(state.shared().memory_limit)));
            }
        }
        overlay.commit()?;
        Ok(Response(ResponseKind::Encoded(out.into())))
    }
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
