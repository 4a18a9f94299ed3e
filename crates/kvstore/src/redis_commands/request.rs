//! What a door asks of the replicas. Logs hold these types, so new variants go at the end.

use psmr_runtime::{Abort, Access, Key};
use serde::{Deserialize, Serialize};

use super::Call;
use super::value::{Protocol, Value, begin_array};
use crate::limits::REPLY_BYTES_MAX;
use crate::store::draft::Draft;
use crate::store::hash::hash;
use crate::store::{Failure, State, check_key, expiry};
use crate::{Bytes, Error, Layout, Settings};

/// A command from a Redis front door.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request(pub(crate) Ask);

/// The reply to a [`Request`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Response(pub(crate) Answer);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Ask {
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
pub(crate) enum Answer {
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

impl Request {
    pub(crate) fn first_key(&self) -> Option<&Bytes> {
        match &self.0 {
            Ask::Call(_, call) => call.keys().next(),
            _ => None,
        }
    }

    pub(crate) fn access(&self, layout: Layout) -> Access {
        let partition = |index: &u16| Key((*index).into());
        match &self.0 {
            Ask::Call(_, call) => access(layout, &[], [call].into_iter()),
            Ask::Exec(_, watches, steps) => access(layout, watches, calls(steps)),
            Ask::Watch(keys) => Access::keys(keys.iter().map(|key| hash(key))),
            Ask::Deadline(index) => Access::key(partition(index)).read_only(),
            Ask::Reclaim(index) => layout.access_to([partition(index)].into_iter(), false),
            Ask::MemoryLimit => Access::any().read_only(),
        }
    }

    pub(crate) fn execute(
        &self,
        state: &mut State<'_>,
        settings: Settings,
    ) -> Result<Response, Failure> {
        let mut out = Vec::new();
        let mut draft = Draft::new(state, settings);
        match &self.0 {
            Ask::Call(protocol, call) => {
                draft.prefetch(call.keys());
                encode(&call.run(&mut draft)?, *protocol, &mut out)?;
            }
            Ask::Exec(protocol, watches, _) if !are_unchanged(&draft, watches)? => {
                encode(&Value::NullArray, *protocol, &mut out)?;
            }
            Ask::Exec(protocol, _, steps) => run_steps(&mut draft, steps, *protocol, &mut out)?,
            Ask::Watch(keys) => return Ok(Response(Answer::Watching(watch(&mut draft, keys)?))),
            &Ask::Deadline(index) => {
                return Ok(Response(Answer::Deadline(expiry::earliest(state, Key(index.into()))?)));
            }
            &Ask::Reclaim(index) => {
                let overdue = expiry::reclaim_some(state, settings, Key(index.into()))?;
                return Ok(Response(Answer::Deadline(overdue)));
            }
            Ask::MemoryLimit => {
                return Ok(Response(Answer::MemoryLimit(state.shared().memory_limit)));
            }
        }
        draft.commit()?;
        Ok(Response(Answer::Encoded(out.into())))
    }
}

fn calls(steps: &[Step]) -> impl Iterator<Item = &Call> + Clone {
    steps.iter().filter_map(|step| match step {
        Step::Call(call) => Some(call),
        Step::Answered(_) => None,
    })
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
    layout.access_to(keys.map(|key| hash(key)), only_reads)
}

fn run_steps(
    draft: &mut Draft<'_, '_>,
    steps: &[Step],
    protocol: Protocol,
    out: &mut Vec<u8>,
) -> Result<(), Failure> {
    draft.prefetch(calls(steps).flat_map(Call::keys));
    begin_array(out, steps.len());
    for step in steps {
        match step {
            Step::Call(call) => encode(&call.run(draft)?, protocol, out)?,
            Step::Answered(reply) if out.len() + reply.len() > REPLY_BYTES_MAX => Err(TOO_LONG)?,
            Step::Answered(reply) => out.extend_from_slice(reply),
        }
    }
    Ok(())
}

const TOO_LONG: Error = Error::ReplyTooLong { limit: REPLY_BYTES_MAX };

fn encode(value: &Value, protocol: Protocol, out: &mut Vec<u8>) -> Result<(), Error> {
    value.encode(protocol, out, REPLY_BYTES_MAX).then_some(()).ok_or(TOO_LONG)
}

fn watch(draft: &mut Draft<'_, '_>, keys: &[Bytes]) -> Result<Vec<Watch>, Failure> {
    keys.iter().try_for_each(|key| check_key(key))?;
    let watch = |key: &Bytes| {
        let present = draft.contains(key)?;
        let ticket = draft.state.partition_mut(hash(key))?.watches.watch(key);
        Ok(Watch { key: key.clone(), ticket, present })
    };
    keys.iter().map(watch).collect()
}

fn are_unchanged(draft: &Draft<'_, '_>, watches: &[Watch]) -> Result<bool, Abort> {
    for Watch { key, ticket, present } in watches {
        let held = draft.state.partition(hash(key))?.watches.ticket(key);
        if held != Some(*ticket) || draft.contains(key)? != *present {
            return Ok(false);
        }
    }
    Ok(true)
}
