//! Reads the commonest commands straight from their encoding. A command for several groups is seen by
//! every worker of every replica, and most of those only need to know whose it is.
//!
//! Whatever is not recognized here is left to serde, which these must agree with.

use psmr_runtime::Glance;

use super::pieces;

use crate::Command;
use crate::limits::{KEY_BYTES_MAX, VALUE_BYTES_MAX};
use crate::primitives::push_in_place;
use crate::redis_commands::pieces::short_reply_bytes;
use crate::redis_commands::request::{Request, RequestKind};
use crate::redis_commands::value::Protocol;
use crate::redis_commands::{BOUNDED, Call, Keys, Spec};
use crate::store::hash::hash;

/// The places of variants in [`Command`], and in [`RequestKind`].
const INSERT: u8 = 0;
const UPDATE: u8 = 1;
const READ: u8 = 2;
const DELETE: u8 = 3;
const PUT: u8 = 6;
pub(super) const REDIS: u8 = 7;
const CALL: u8 = 0;

/// Recognizes a sound command that never has another key than its one.
#[inline]
pub(super) fn glance(encoded: &[u8]) -> Option<Glance> {
    let own_bound = Some(pieces::bound_by_length(encoded.len(), 0));
    let (key, read_only, bound, first_version) = match *encoded {
        [INSERT | UPDATE | PUT, ref rest @ ..] => (strings::<2>(rest)?[0], false, own_bound, 1),
        [DELETE, ref rest @ ..] => (strings::<1>(rest)?[0], false, own_bound, 1),
        [READ, ref rest @ ..] => (strings::<1>(rest)?[0], true, None, 1),
        [REDIS, CALL, 0 | 1, count @ 2..0x80, ref rest @ ..] => {
            let mut rest = rest;
            let (spec, key) = (Spec::named(string(&mut rest)?)?, string(&mut rest)?);
            let mut has_get = false;
            for _ in 2..count {
                has_get |= string(&mut rest)?.eq_ignore_ascii_case(b"get");
            }
            let is_sound = matches!(spec.keys, Keys::First(1))
                && spec.takes(count.into())
                && key.len() <= KEY_BYTES_MAX;
            (is_sound && rest.is_empty()).then_some(())?;
            let is_plain = spec.writes && spec.has(BOUNDED) && !spec.fetches() && !has_get;
            let bound = is_plain.then(|| {
                let added_bytes = spec.growth_max(count.into(), encoded.len());
                pieces::bound_by_length(added_bytes, short_reply_bytes(encoded.len()))
            });
            (key, !spec.writes, bound, spec.family.first_version)
        }
        _ => return None,
    };
    Some(Glance { key: hash(key), read_only, bound, first_version })
}

/// Builds the command where it is to stay. Serde would move it from result to result.
#[inline]
pub(super) fn decode(encoded: &[u8], commands: &mut Vec<Command>) -> Option<()> {
    match *encoded {
        [UPDATE, ref rest @ ..] => {
            let [key, value] = strings(rest)?;
            push_in_place(commands, || Command::Update { key: key.into(), value: value.into() });
        }
        [PUT, ref rest @ ..] => {
            let [key, value] = strings(rest)?;
            push_in_place(commands, || Command::Put { key: key.into(), value: value.into() });
        }
        [READ, ref rest @ ..] => {
            let [key] = strings(rest)?;
            push_in_place(commands, || Command::Read { key: key.into() });
        }
        [REDIS, CALL, protocol @ (0 | 1), count @ 1..0x80, ref rest @ ..] => {
            let (mut rest, mut words) = (rest, Vec::with_capacity(count.into()));
            let spec = Spec::named(string(&mut { rest })?)?;
            for _ in 0..count {
                let word = string(&mut rest)?;
                push_in_place(&mut words, || word.into());
            }
            let (true, Ok(call)) = (rest.is_empty(), Call::new(spec, words)) else { return None };
            let protocol = if protocol == 0 { Protocol::Resp2 } else { Protocol::Resp3 };
            push_in_place(commands, || Command::Redis(Request(RequestKind::Call(protocol, call))));
        }
        _ => return None,
    }
    Some(())
}

/// All that is left must be these.
#[inline(always)]
fn strings<const N: usize>(mut rest: &[u8]) -> Option<[&[u8]; N]> {
    let mut strings = [&[][..]; N];
    for each in &mut strings {
        *each = string(&mut rest)?;
    }
    rest.is_empty().then_some(strings)
}

const _: () = assert!(VALUE_BYTES_MAX >= 16 << 10);

/// One of under 16 KiB, after its length.
#[inline(always)]
fn string<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (len, after) = match **rest {
        [len @ ..0x80, ref after @ ..] => (usize::from(len), after),
        [low, high @ ..0x80, ref after @ ..] => {
            (usize::from(low & 0x7f) | usize::from(high) << 7, after)
        }
        _ => return None,
    };
    let string;
    (string, *rest) = after.split_at_checked(len)?;
    Some(string)
}

#[cfg(test)]
mod tests {
    use psmr_runtime::{Access, Service, Standalone};

    use super::*;
    use crate::{Bytes, KvStore, Reply};

    fn draw(rng: &mut fastrand::Rng) -> Vec<u8> {
        let mut word = || match rng.usize(..9) {
            7 => Bytes::from("GET"),
            8 => Bytes::from("9999999"),
            size => Bytes::from(vec![b'{'; [0, 3, 17, 127, 128, 4097, 1 << 14][size]]),
        };
        let (key, value, mut words) = (word(), word(), vec![word(), word(), word(), word()]);
        let mut encoded = match rng.u8(..10) {
            0 => postcard::to_stdvec(&Command::Insert { key, value }),
            1 => postcard::to_stdvec(&Command::Update { key, value }),
            2 => postcard::to_stdvec(&Command::Put { key, value }),
            3 => postcard::to_stdvec(&Command::Read { key }),
            4 => postcard::to_stdvec(&Command::Delete { key }),
            _ => {
                words[0] = Spec::all().nth(rng.usize(..Spec::all().count())).unwrap().name.into();
                postcard::to_stdvec(&(REDIS, CALL, rng.u8(..3), &words[..rng.usize(..=4)]))
            }
        }
        .unwrap();
        let place = rng.usize(..encoded.len().min(12));
        match rng.u8(..8) {
            0 => encoded.push(0),
            1 => _ = encoded.pop(),
            2 => encoded[place] = rng.u8(..),
            _ => {}
        }
        encoded
    }

    fn used(state: &mut Standalone<KvStore>) -> u64 {
        let Ok(Ok(Reply::Usage { used, .. })) = state.execute(Command::Usage) else { panic!() };
        used
    }

    #[test]
    fn what_is_recognized_is_what_serde_decodes() {
        let (store, mut rng) = (KvStore::default(), fastrand::Rng::with_seed(1));
        let (mut glanced, mut decoded, mut bounded) = (0, 0, 0);
        let mut state = Standalone::new(store.clone(), 1, 1);
        for encoded in (0..50_000).map(|_| draw(&mut rng)) {
            let whole = postcard::take_from_bytes::<Command>(&encoded).ok();
            let expected = whole.filter(|(_, rest)| rest.is_empty()).map(|(command, _)| command);
            let mut commands = Vec::new();
            match decode(&encoded, &mut commands) {
                Some(()) => assert_eq!(commands, [expected.clone().unwrap()]),
                None => assert!(commands.is_empty()),
            }
            decoded += commands.len();
            if let Some(Glance { key, read_only: only_reads, bound, first_version }) =
                glance(&encoded)
            {
                let (command, access) = (expected.unwrap(), Access::key(key).keys_only());
                assert_eq!(
                    store.access(&command),
                    if only_reads { access.read_only() } else { access }
                );
                commands.clear();
                store.split(&command, &mut commands);
                assert!(commands.is_empty() && store.first_version(&command) == first_version);
                glanced += 1;
                if let Some(bound) = bound {
                    let before = used(&mut state);
                    let reply = postcard::to_stdvec(&state.execute(command).unwrap()).unwrap();
                    let growth = used(&mut state).saturating_sub(before);
                    assert!(bound.allows(reply.len(), growth), "{encoded:?}");
                    bounded += 1;
                }
            }
        }
        assert!(glanced.min(decoded).min(bounded) > 5000, "{glanced} {decoded} {bounded}");
    }
}
