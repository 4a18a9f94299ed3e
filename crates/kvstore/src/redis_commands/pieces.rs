//! The Redis commands that come apart into pieces on one key each.

use super::request::{Request, RequestKind, Response, encode, encoded};
use super::streams::xack_steps;
use super::value::{Value, begin_array};
use super::{BOUNDED, Call, Spec};
use crate::limits::{
    FIRST_VALUE_BYTES_MAX, PIECES_MAX, VALUE_BYTES_MAX, WORK_STEPS_MAX, WRITTEN_BYTES_MAX,
};
use crate::{Bytes, Error};

/// A longer transaction might pass the limit on what it writes, which no piece would notice. In
/// version 1 each step may count a whole value.
const STEPS_MAX: usize = WRITTEN_BYTES_MAX / FIRST_VALUE_BYTES_MAX;
/// In later ones only a step does that reads what an `APPEND` has changed.
const APPENDS_MAX: usize = WRITTEN_BYTES_MAX / VALUE_BYTES_MAX / 2;
/// With more work in each of its pieces, it might pass the limit on that.
const PIECE_WORK_MAX: usize = WORK_STEPS_MAX / STEPS_MAX / 2;
/// An error or a number takes no more than this, beside the words that it quotes.
const SHORT_REPLY_BYTES: usize = 128;
/// An element takes no more in a reply than its item and this, also with a score.
const ELEMENT_FRAMING_BYTES: usize = 64;
/// Nor does a whole collection take more than so many times its charge.
const REPLY_BYTES_PER_CHARGE: usize = 8;

/// What a piece may put in its reply.
pub(crate) enum Fetch {
    String,
    Element,
    Collection,
}

/// The store's own commands where they do the same, since they are quicker.
pub(crate) enum Piece {
    Read(Bytes),
    Put(Bytes, Bytes),
    Delete(Bytes),
    Request(Request),
}

/// What a piece has found: nothing, or else its value or its encoded reply, if it has either.
pub(crate) type PieceReply = Result<Option<Bytes>, Error>;

impl Request {
    /// Gives each piece to `add`, or none at all.
    pub(crate) fn split(&self, add: impl FnMut(Piece)) {
        let piece = |protocol, call| Piece::Request(Request(RequestKind::Call(protocol, call)));
        match &self.0 {
            RequestKind::Call(protocol, call) if call.keys().nth(PIECES_MAX).is_none() => {
                let (name, keys) = (&call.words[0], call.keys().cloned());
                match call.spec.name {
                    "mget" => keys.map(Piece::Read).for_each(add),
                    "del" | "unlink" => keys.map(Piece::Delete).for_each(add),
                    "mset" if let (pairs, []) = call.words[1..].as_chunks() => {
                        pairs
                            .iter()
                            .cloned()
                            .map(|[key, value]| Piece::Put(key, value))
                            .for_each(add);
                    }
                    "exists" | "touch" if call.words.len() > 2 => {
                        let calls = keys
                            .map(|key| Call { spec: call.spec, words: vec![name.clone(), key] });
                        calls.map(|call| piece(*protocol, call)).for_each(add);
                    }
                    _ => {}
                }
            }
            RequestKind::Exec(protocol, watches, steps)
                if watches.is_empty() && steps.len() <= STEPS_MAX =>
            {
                // No piece would answer for the length of a reply that the door has given.
                let calls =
                    steps.iter().map(|step| step.as_call().filter(|it| it.only_key().is_some()));
                let appends = calls.clone().flatten().filter(|call| call.spec.name == "append");
                if calls.clone().all(|call| call.is_some()) && appends.count() <= APPENDS_MAX {
                    calls.flatten().map(|call| piece(*protocol, call.clone())).for_each(add);
                }
            }
            _ => {}
        }
    }

    /// The response to a request that [splits](Self::split). Only a door joins a long one, for its own client.
    pub(crate) fn join(
        &self,
        replies: impl Iterator<Item = PieceReply>,
    ) -> Result<Response, Error> {
        let reply = encoded(|out| match &self.0 {
            RequestKind::Call(protocol, call) => {
                encode(&join(call.spec, replies)?, *protocol, out, usize::MAX)
            }
            RequestKind::Exec(_, _, steps) => {
                begin_array(out, steps.len());
                for reply in replies {
                    out.extend_from_slice(&reply?.unwrap_or_default());
                }
                Ok(())
            }
            _ => unreachable!("no other request splits"),
        });
        reply.map(Response)
    }

    /// For a request on one key: the most that it adds to the value unless it only reads, and the
    /// longest that its reply can be, given the most bytes that it can fetch of the key.
    pub(crate) fn bound(
        &self,
        stored_bytes: impl FnOnce(Fetch) -> Option<usize>,
    ) -> Option<(Option<usize>, usize)> {
        let RequestKind::Call(_, call) = &self.0 else { return None };
        let is_slow = call.spec.name == "xack" && xack_steps(&call.words[1..]) > PIECE_WORK_MAX;
        if !call.spec.has(BOUNDED) || is_slow || call.only_key().is_none() {
            return None;
        }
        let own_bytes: usize = call.words.iter().map(Bytes::known_len).sum();
        let fetched_bytes = match call.spec.family.uses_collections {
            _ if !call.fetches() => 0,
            false => stored_bytes(Fetch::String)?,
            true if call.fetches_many() => {
                stored_bytes(Fetch::Collection)? * REPLY_BYTES_PER_CHARGE
            }
            true => (stored_bytes(Fetch::Element)? + ELEMENT_FRAMING_BYTES) * call.words.len(),
        };
        let growth = call.spec.writes.then(|| call.growth_max());
        Some((growth, short_reply_bytes(own_bytes) + fetched_bytes))
    }
}

/// The longest error or number that a call of so many `bytes` can get.
#[inline]
pub(crate) fn short_reply_bytes(bytes: usize) -> usize {
    SHORT_REPLY_BYTES + bytes.min(SHORT_REPLY_BYTES)
}

fn join(spec: &Spec, mut replies: impl Iterator<Item = PieceReply>) -> Result<Value, Error> {
    let count = |replies: &mut dyn Iterator<Item = Result<bool, Error>>| {
        replies.map(|counts| counts.map(usize::from)).sum::<Result<usize, _>>().map(Value::from)
    };
    match spec.name {
        "mget" => {
            let strings = replies.map(|it| if it == Err(Error::WrongType) { Ok(None) } else { it });
            strings.map(|reply| reply.map(Value::from)).collect::<Result<_, _>>().map(Value::Array)
        }
        "del" | "unlink" => count(&mut replies.map(|reply| Ok(reply?.is_some()))),
        "exists" | "touch" => {
            count(&mut replies.map(|reply| Ok(reply?.as_deref() == Some(b":1\r\n"))))
        }
        _ => replies.try_for_each(|reply| reply.map(drop)).map(|()| Value::OK),
    }
}
