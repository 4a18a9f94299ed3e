//! A service made to be checked: it uses every kind of access, and forgets nothing. Each write
//! leaves a mark on all later replies, where a store's next write would cover a mistake up.

use std::collections::BTreeMap;

use fastrand::Rng;
use psmr_runtime::{Abort, Access, Bound, Key, Service, State};
use serde::{Deserialize, Serialize};

use super::{Workload, draw_key, draw_mix};
use crate::random::RngExt;

/// The service, and its workload.
#[derive(Clone, Debug, Default)]
pub(crate) struct Probe {
    keys: u64,
    mix: Vec<Kind>,
    padding_max: usize,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Kind {
    /// Appends to the lists of its keys.
    Append,
    /// The same, after it has widened to append to the shared list.
    AppendWidened,
    /// Appends to the shared list too, and keeps its place among all its client's commands.
    AppendAll,
    /// The same, but keeps its place only on its keys.
    AppendAllOn,
    Read,
    /// A read that needs the log.
    ReadWithClock,
    /// Reads only the shared list, in any group.
    ReadShared,
    /// These two see only their keys' lists, one after the other, and split.
    AppendEach,
    ReadEach,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Command {
    pub(crate) kind: Kind,
    pub(crate) id: u64,
    pub(crate) keys: Vec<u64>,
    /// Fills batches and logs.
    pub(crate) padding: String,
}

/// The lists as the command found them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Reply {
    shared: List,
    lists: Vec<List>,
    /// Never in the model, so a replica that says so is caught.
    time_went_back: bool,
}

/// Stands for a list of ids, in constant space.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct List {
    length: u64,
    last: u64,
    hash: u32,
}

impl List {
    fn append(&mut self, id: u64) {
        let hash = (self.hash.rotate_left(5) ^ id as u32).wrapping_mul(0x9e37_79b9);
        *self = Self { length: self.length + 1, last: id, hash };
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Partition {
    lists: BTreeMap<u64, List>,
    /// The time of the last write, and the randomness of all, for the replicas' digests to cover.
    written_at_us: u64,
    noise: u64,
}

impl Service for Probe {
    const NAME: &'static str = "probe";

    type Command = Command;
    type Reply = Reply;
    type Shared = List;
    type Partition = Partition;

    fn new_shared(&self) -> List {
        List::default()
    }

    fn new_partition(&self, _index: usize, _partitions: usize) -> Partition {
        Partition::default()
    }

    fn access(&self, command: &Command) -> Access {
        let keys = command.keys.iter().copied().map(Key);
        match command.kind {
            Kind::Append | Kind::AppendEach => Access::keys(keys).keys_only(),
            Kind::AppendWidened => Access::keys(keys),
            Kind::AppendAll => Access::all(),
            Kind::AppendAllOn => Access::all_on(keys).keys_only(),
            Kind::Read | Kind::ReadWithClock => Access::keys(keys).read_only(),
            Kind::ReadShared => Access::any(),
            Kind::ReadEach => Access::keys(keys).read_only().keys_only(),
        }
    }

    fn execute(&self, command: Command, state: &mut State<'_, Self>) -> Result<Reply, Abort> {
        let Command { kind, id, keys, .. } = command;
        match kind {
            Kind::ReadShared => look(state, &[], None),
            Kind::Read => look(state, &keys, None),
            Kind::ReadWithClock => {
                // Only one replica runs this, which must not change what the others draw.
                state.random()?;
                look(state, &keys, Some(state.time_us()?))
            }
            Kind::Append => append(state, &keys, id),
            Kind::AppendWidened | Kind::AppendAll | Kind::AppendAllOn => {
                state.widen()?;
                state.shared_mut()?.append(id);
                append(state, &keys, id)
            }
            Kind::AppendEach | Kind::ReadEach => {
                let id = matches!(kind, Kind::AppendEach).then_some(id);
                let replies = keys.iter().map(|&key| visit(state, key, id));
                replies.collect::<Result<Vec<_>, _>>().map(concatenate)
            }
        }
    }

    fn split(&self, command: &Command, pieces: &mut Vec<Command>) {
        let Command { kind, id, ref keys, .. } = *command;
        if matches!(kind, Kind::AppendEach | Kind::ReadEach) && keys.len() > 1 {
            let piece = |&key| Command { kind, id, keys: vec![key], padding: String::new() };
            pieces.extend(keys.iter().map(piece));
        }
    }

    fn join(&self, _command: &Command, replies: impl Iterator<Item = Reply>) -> Reply {
        concatenate(replies)
    }

    /// Now and then one worker is not sure of a piece, and the others are.
    fn bound(&self, piece: &Command, state: &mut State<'_, Self>, _grown: u64) -> Option<Bound> {
        let length = look(state, &piece.keys, None).ok()?.lists[0].length;
        let is_sure = matches!(piece.kind, Kind::AppendEach | Kind::ReadEach) && length % 32 != 31;
        is_sure.then_some(Bound::reply(64))
    }
}

fn look(state: &State<'_, Probe>, keys: &[u64], time_us: Option<u64>) -> Result<Reply, Abort> {
    let mut reply = Reply { shared: *state.shared(), ..Reply::default() };
    for &key in keys {
        let partition = state.partition(Key(key))?;
        reply.lists.push(partition.lists.get(&key).copied().unwrap_or_default());
        reply.time_went_back |= time_us.is_some_and(|now| now < partition.written_at_us);
    }
    Ok(reply)
}

fn append(state: &mut State<'_, Probe>, keys: &[u64], id: u64) -> Result<Reply, Abort> {
    let (time_us, noise) = (state.time_us()?, state.random()?);
    let reply = look(state, keys, Some(time_us))?;
    for &key in keys {
        let partition = state.partition_mut(Key(key))?;
        partition.lists.entry(key).or_default().append(id);
        partition.written_at_us = time_us;
        partition.noise ^= noise;
    }
    Ok(reply)
}

/// Reads the list of `key`, and then appends `id` to it.
fn visit(state: &mut State<'_, Probe>, key: u64, id: Option<u64>) -> Result<Reply, Abort> {
    let time_us = id.map(|_| state.time_us()).transpose()?;
    let reply = Reply { shared: List::default(), ..look(state, &[key], time_us)? };
    if let Some((id, time_us)) = id.zip(time_us) {
        let partition = state.partition_mut(Key(key))?;
        partition.lists.entry(key).or_default().append(id);
        partition.written_at_us = time_us;
    }
    Ok(reply)
}

fn concatenate(replies: impl IntoIterator<Item = Reply>) -> Reply {
    replies.into_iter().fold(Reply::default(), |mut whole, reply| {
        whole.lists.extend(reply.lists);
        whole.time_went_back |= reply.time_went_back;
        whole
    })
}

impl Probe {
    /// Draws the settings and the mix of commands for one run.
    pub(crate) fn draw(rng: &mut Rng) -> Self {
        use Kind::*;
        let common: &[Kind] = rng.pick(&[
            &[Append, Read][..],
            &[AppendEach, ReadEach],
            &[Append, Read, AppendEach, ReadEach],
        ]);
        let mut mix = common.repeat(rng.usize(1..12));
        let rare = [AppendWidened, AppendAll, AppendAllOn, ReadWithClock, ReadShared];
        if !rng.one_in(4) {
            mix.extend(draw_mix(rng, &rare));
        }
        Self { keys: rng.pick(&[1, 3, 8, 24]), mix, padding_max: rng.pick(&[0, 0, 3000, 12_000]) }
    }
}

impl Workload for Probe {
    type Service = Self;

    fn service(&self) -> Self {
        self.clone()
    }

    fn command(&self, rng: &mut Rng, id: u64) -> Command {
        let keys =
            (0..rng.pick(&[1, 1, 1, 1, 2, 3])).map(|_| draw_key(rng, self.keys, id)).collect();
        let padding = ".".repeat(rng.usize(..=self.padding_max));
        Command { kind: rng.pick(&self.mix), id, keys, padding }
    }
}
