//! The Redis commands that come apart into pieces on one key each.

use super::request::{Request, RequestKind, Response, TOO_LONG, encode, encoded};
use super::value::{Value, begin_array};
use super::{Call, Spec};
use crate::limits::{PIECES_MAX, REPLY_BYTES_MAX, VALUE_BYTES_MAX, WRITTEN_BYTES_MAX};
use crate::{Bytes, Error};

/// A longer transaction might pass the limit on what it writes, which no piece would notice.
const STEPS_MAX: usize = WRITTEN_BYTES_MAX / VALUE_BYTES_MAX;
/// An error or a number takes no more than this, beside the words that it quotes.
const SHORT_REPLY_BYTES: usize = 128;
/// What a number can add to a value.
pub(crate) const NUMBER_BYTES: usize = 20;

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
                    steps.iter().map(|step| step.as_call().filter(|it| it.keys().count() == 1));
                if calls.clone().all(|call| call.is_some()) {
                    calls.flatten().map(|call| piece(*protocol, call.clone())).for_each(add);
                }
            }
            _ => {}
        }
    }

    /// The response to a request that [splits](Self::split).
    pub(crate) fn join(
        &self,
        replies: impl Iterator<Item = PieceReply>,
    ) -> Result<Response, Error> {
        let reply = encoded(|out| match &self.0 {
            RequestKind::Call(protocol, call) => encode(&join(call.spec, replies)?, *protocol, out),
            RequestKind::Exec(_, _, steps) => {
                begin_array(out, steps.len());
                for reply in replies {
                    let reply = reply?.unwrap_or_default();
                    (out.len() + reply.len() <= REPLY_BYTES_MAX).then_some(()).ok_or(TOO_LONG)?;
                    out.extend_from_slice(&reply);
                }
                Ok(())
            }
            _ => unreachable!("no other request splits"),
        });
        reply.map(Response)
    }

    /// For a request on one key: the most that it adds to the value unless it only reads, and the
    /// longest that its reply can be, given the most `value_bytes` that the key can hold.
    pub(crate) fn bound(
        &self,
        value_bytes: impl FnOnce() -> Option<usize>,
    ) -> Option<(Option<usize>, usize)> {
        let RequestKind::Call(_, call) = &self.0 else { return None };
        if !call.spec.is_bounded() || call.only_key().is_none() {
            return None;
        }
        let own_bytes: usize = call.words.iter().map(Bytes::known_len).sum();
        let fetched_bytes = if call.fetches() { value_bytes()? } else { 0 };

        let growth = call.spec.writes.then_some(own_bytes + NUMBER_BYTES);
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
            replies.map(|reply| reply.map(Value::from)).collect::<Result<_, _>>().map(Value::Array)
        }
        "del" | "unlink" => count(&mut replies.map(|reply| Ok(reply?.is_some()))),
        "exists" | "touch" => {
            count(&mut replies.map(|reply| Ok(reply?.as_deref() == Some(b":1\r\n"))))
        }
        _ => replies.try_for_each(|reply| reply.map(drop)).map(|()| Value::OK),
    }
}
