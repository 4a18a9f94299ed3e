//! The store's commands as pieces, which their groups run side by side.
//!
//! A command splits only if nothing but the memory limit could refuse it, and a piece is bounded only
//! if its partition has room for it.

use psmr_runtime::{Bound, Service};

use super::transaction::Reads;
use crate::collection::Kind;
use crate::limits::PIECES_MAX;
use crate::redis_commands::pieces::{Fetch, Piece};
use crate::redis_commands::request::{Response, ResponseKind};
use crate::store::hash::Hashed;
use crate::store::{State, memory};
use crate::{Bytes, Command, Error, KvStore, Layout, Operation, Reply, Transaction};

type CommandResult = Result<Reply, Error>;

/// A reply or a refusal takes no more than this, beside the value that it holds.
const REPLY_FRAMING_BYTES: usize = 32;

#[inline]
pub(super) fn split(command: &Command, pieces: &mut Vec<Command>) {
    match command {
        Command::Transaction(transaction) => transaction.split(pieces),
        Command::Redis(request) => request.split(|piece| pieces.push(piece.into())),
        _ => {}
    }
}

pub(super) fn join(
    command: &Command,
    replies: impl Iterator<Item = CommandResult>,
) -> CommandResult {
    match command {
        Command::Transaction(transaction) => transaction.join(replies),
        Command::Redis(request) => request.join(replies.map(into_piece_reply)).map(Reply::Redis),
        _ => unreachable!("no other command splits"),
    }
}

#[inline]
pub(super) fn bound(
    piece: &Command,
    state: &State<'_>,
    layout: Layout,
    grown: u64,
) -> Option<Bound> {
    let key = Hashed::declared(piece.key()?, state);
    let fetched_bytes = |fetch| {
        let outline = || layout.outline(state, key).ok();
        let stored = match fetch {
            Fetch::String => outline()?.filter(|it| it.kind == Kind::String).map(|it| it.len),
            Fetch::Element => layout.collection(state, key).ok()?.map(|it| it.item_bytes_max()),
            Fetch::Collection => outline()?.map(|it| it.len),
        };
        Some(stored.unwrap_or(0) + grown as usize)
    };
    let (growth, reply_bytes) = match piece {
        Command::Read { .. } => (None, fetched_bytes(Fetch::String)?),
        Command::Insert { value, .. }
        | Command::Update { value, .. }
        | Command::Put { value, .. } => (Some(value.len()), 0),
        Command::Delete { .. } => (Some(0), 0),
        Command::Redis(request) => request.bound(fetched_bytes)?,
        _ => return None,
    };
    let bound = Bound::reply(reply_bytes + REPLY_FRAMING_BYTES);
    let Some(value_len) = growth else { return Some(bound) };
    let growth = match piece {
        Command::Redis(_) if value_len == 0 => 0,
        _ => memory::entry_bytes(state, layout, key.bytes.len(), value_len) as u64,
    };
    memory::has_own_room(state, key.hash, grown + growth).then_some(bound.with_growth(growth))
}

/// For a write in the default layout, whose key and value grow by at most `added_bytes`.
#[inline]
pub(super) fn bound_by_length(added_bytes: usize, reply_bytes: usize) -> Bound {
    let growth = if added_bytes == 0 { 0 } else { added_bytes + memory::ENTRY_BYTES };
    Bound::reply(reply_bytes + REPLY_FRAMING_BYTES).with_growth(growth as u64)
}

impl Transaction {
    fn split(&self, pieces: &mut Vec<Command>) {
        // A read of another type refuses the whole, so no write may run beside it.
        let has_read =
            self.then.iter().any(|operation| matches!(operation, Operation::Read { .. }));
        if !self.comparisons.is_empty()
            || has_read && !self.only_reads()
            || !self.otherwise.is_empty()
            || self.then.len() > PIECES_MAX
            // The pieces must do the same in every version, and the first has the lowest limits.
            || self.check_limits(1).is_err()
        {
            return;
        }
        pieces.extend(self.then.iter().cloned().map(|operation| match operation {
            Operation::Put { key, value } => Command::Put { key, value },
            Operation::Delete { key } => Command::Delete { key },
            Operation::Read { key } => Command::Read { key },
        }));
    }

    fn join(&self, replies: impl Iterator<Item = CommandResult>) -> CommandResult {
        let mut reads = Reads::new(KvStore::VERSION);
        for (operation, reply) in self.then.iter().zip(replies) {
            if matches!(operation, Operation::Read { .. }) {
                reads.push(into_piece_reply(reply)?)?;
            }
        }
        Ok(Reply::Transaction { held: true, reads: reads.values })
    }
}

impl From<Piece> for Command {
    #[inline]
    fn from(piece: Piece) -> Self {
        match piece {
            Piece::Read(key) => Self::Read { key },
            Piece::Put(key, value) => Self::Put { key, value },
            Piece::Delete(key) => Self::Delete { key },
            Piece::Request(request) => Self::Redis(request),
        }
    }
}

fn into_piece_reply(reply: CommandResult) -> Result<Option<Bytes>, Error> {
    match reply {
        Ok(Reply::Value(bytes) | Reply::Redis(Response(ResponseKind::Encoded(bytes)))) => {
            Ok(Some(bytes))
        }
        Ok(_) => Ok(Some(Bytes::default())),
        Err(Error::NotFound) => Ok(None),
        Err(error) => Err(error),
    }
}

#[cfg(test)]
mod tests {
    use psmr_runtime::Standalone;

    use super::*;
    use crate::limits::{FIRST_VALUE_BYTES_MAX, WRITTEN_BYTES_MAX};
    use crate::redis_commands::request::{Request, RequestKind, Step};
    use crate::redis_commands::value::Protocol;
    use crate::redis_commands::{Call, Spec};

    /// Each `K` becomes one of a few keys, and each `V` a number.
    fn call(rng: &mut fastrand::Rng, forms: &[&str]) -> Call {
        let form = forms[rng.usize(..forms.len())];
        let words = form.split(' ').map(|word| match word {
            "K" => format!("k{}", rng.u8(..6)).into(),
            "V" => rng.u16(..2000).to_string().into(),
            word => word.into(),
        });
        let words: Vec<Bytes> = words.collect();
        Call::new(Spec::named(&words[0]).unwrap(), words).ok().unwrap()
    }

    fn draw(rng: &mut fastrand::Rng) -> Command {
        let single = [
            "get K",
            "set K V",
            "set K V px 5",
            "incr K",
            "append K x",
            "del K",
            "pttl K",
            "hset K V V",
        ];
        let several = ["mget K K K", "mset K V K V", "mset K V K", "del K K K", "exists K K K"];
        let protocol = if rng.bool() { Protocol::Resp2 } else { Protocol::Resp3 };
        let request = match rng.u8(..5) {
            0 => RequestKind::Call(protocol, call(rng, &single)),
            1 => RequestKind::Call(protocol, call(rng, &several)),
            2 => RequestKind::Watch(vec![format!("k{}", rng.u8(..6)).into()]),
            3 => {
                let steps = (0..rng.u8(..5)).map(|_| match rng.u8(..8) {
                    0 => Step::Answered("+PONG\r\n".into()),
                    1 => Step::Call(call(rng, &several)),
                    _ => Step::Call(call(rng, &single)),
                });
                RequestKind::Exec(protocol, [].into(), steps.collect())
            }
            _ => {
                let operations = (0..rng.u8(..5)).map(|_| {
                    match (format!("k{}", rng.u8(..6)).into(), rng.u8(..3)) {
                        (key, 0) => Operation::Read { key },
                        (key, 1) => Operation::Delete { key },
                        (key, _) => Operation::Put { key, value: rng.u16(..).to_string().into() },
                    }
                });
                return Command::Transaction(
                    Transaction::new(Vec::new(), operations.collect(), Vec::new()).into(),
                );
            }
        };
        Command::Redis(Request(request))
    }

    #[test]
    fn a_transaction_that_may_be_refused_for_its_size_stays_whole() {
        let pieces_of = |steps: Vec<Step>| {
            let (exec, mut pieces) =
                (RequestKind::Exec(Protocol::Resp2, [].into(), steps.into()), Vec::new());
            split(&Command::Redis(Request(exec)), &mut pieces);
            pieces.len()
        };
        let expire = Step::Call(call(&mut fastrand::Rng::with_seed(1), &["expire K V"]));
        let most = WRITTEN_BYTES_MAX / FIRST_VALUE_BYTES_MAX;
        assert_eq!([most, most + 1].map(|steps| pieces_of(vec![expire.clone(); steps])), [most, 0]);
        let append = Step::Call(call(&mut fastrand::Rng::with_seed(1), &["append K V"]));
        assert_eq!([8, 9].map(|steps| pieces_of(vec![append.clone(); steps])), [8, 0]);
        assert_eq!(pieces_of(vec![expire, Step::Answered("+PONG\r\n".into())]), 0);
    }

    #[test]
    fn the_pieces_of_a_command_do_just_what_it_does() {
        let (store, mut rng, mut splits) = (KvStore::default(), fastrand::Rng::with_seed(1), 0);
        let [mut whole, mut in_pieces] = [(); 2].map(|()| Standalone::new(store.clone(), 2, 4));
        for time_us in (0..20_000).map(|step| step * 500) {
            let (command, mut pieces) = (draw(&mut rng), Vec::new());
            store.split(&command, &mut pieces);
            let mut run = |command| in_pieces.execute_at(time_us, command).unwrap();
            let reply = if pieces.is_empty() {
                run(command.clone())
            } else {
                splits += 1;
                store.join(&command, Vec::from_iter(pieces.into_iter().map(&mut run)).into_iter())
            };
            // That counts keys which have expired too.
            let replies = [reply, run(Command::Usage)];
            let expected =
                [command.clone(), Command::Usage].map(|it| whole.execute_at(time_us, it).unwrap());
            assert_eq!(replies, expected, "{command:?}");
        }
        assert!(splits > 4000);
    }
}
