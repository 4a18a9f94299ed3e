//! A service that is easy to tell stories about: numbered registers, each in a group of its own.

use std::collections::BTreeMap;

use psmr_runtime::{Abort, Access, Bound, Key, Service, State};
use psmr_sim::{Rng, Workload};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Registers;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Command {
    /// Register `i` belongs to group `i % 2`.
    registers: Vec<u64>,
    /// What to put in each, with some ballast that fills logs and checkpoints.
    write: Option<(u64, String)>,
}

pub(crate) fn read(registers: &[u64]) -> Command {
    Command { registers: registers.into(), write: None }
}

pub(crate) fn write(registers: &[u64], value: u64) -> Command {
    write_with_ballast(registers, value, 0)
}

pub(crate) fn write_with_ballast(registers: &[u64], value: u64, bytes: usize) -> Command {
    Command { registers: registers.into(), write: Some((value, ".".repeat(bytes))) }
}

impl Service for Registers {
    const NAME: &'static str = "registers";

    type Command = Command;
    /// What the registers held before; zero at first.
    type Reply = Vec<u64>;
    type Shared = ();
    type Partition = BTreeMap<u64, (u64, String)>;

    fn new_shared(&self) {}

    fn new_partition(&self, _index: usize, _partitions: usize) -> Self::Partition {
        BTreeMap::new()
    }

    fn access(&self, command: &Command) -> Access {
        let access = Access::keys(command.registers.iter().copied().map(Key)).keys_only();
        if command.write.is_some() { access } else { access.read_only() }
    }

    fn execute(&self, command: Command, state: &mut State<'_, Self>) -> Result<Vec<u64>, Abort> {
        let visit = |register| {
            let before = state.partition(Key(register))?.get(&register).map_or(0, |held| held.0);
            if let Some(contents) = &command.write {
                state.partition_mut(Key(register))?.insert(register, contents.clone());
            }
            Ok(before)
        };
        command.registers.iter().copied().map(visit).collect()
    }

    fn split(&self, command: &Command, pieces: &mut Vec<Command>) {
        let piece = |&register| Command { registers: vec![register], write: command.write.clone() };
        pieces.extend(command.registers.iter().map(piece));
    }

    fn join(&self, _command: &Command, replies: impl Iterator<Item = Vec<u64>>) -> Vec<u64> {
        replies.flatten().collect()
    }

    fn bound(&self, _piece: &Command, _state: &mut State<'_, Self>, _grown: u64) -> Option<Bound> {
        Some(Bound::reply(16))
    }
}

impl Workload for Registers {
    type Service = Self;

    fn service(&self) -> Self {
        Self
    }

    fn command(&self, rng: &mut Rng, id: u64) -> Command {
        let registers = [&[0][..], &[1], &[0, 1]][rng.usize(..3)];
        if rng.bool() { read(registers) } else { write(registers, 1_000_000 + id) }
    }
}
