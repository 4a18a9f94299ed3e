//! The key-value store, on a few keys that every client fights over.

use fastrand::Rng;
use psmr_kvstore::{Bytes, Command, Comparison, KvStore, Layout, Operation, Settings, Transaction};

use super::{Workload, draw_key, draw_mix};
use crate::random::RngExt;

/// Every command of the key-value store, in either layout, with or without room to spare.
#[derive(Debug)]
pub(crate) struct KvWorkload {
    settings: Settings,
    keys: u64,
    mix: Vec<Kind>,
    /// One value in so many is large.
    large_odds: u32,
    large_bytes_max: usize,
}

#[derive(Clone, Copy, Debug)]
enum Kind {
    Read,
    Update,
    Insert,
    Delete,
    Range,
    Transaction,
    /// A transaction without comparisons, which splits.
    Batch,
    ReadMany,
    Limit,
}

impl KvWorkload {
    /// Draws the settings and the mix of commands for one run.
    pub(crate) fn draw(rng: &mut Rng) -> Self {
        use Kind::*;
        let keys = rng.pick(&[2, 8, 40]);
        let memory_limit = if rng.one_in(3) { keys * rng.u64(30..200) } else { 1 << 30 };
        let layout = rng.pick(&[Layout::Partitioned, Layout::Shared]);
        let mut mix = vec![Read, Update, Insert];
        mix.extend(draw_mix(
            rng,
            &[Read, Update, Insert, Delete, Range, Transaction, Batch, ReadMany, Limit],
        ));
        let (large_odds, large_bytes_max) = match rng.u32(..16) {
            // Enough to fill windows and queues.
            0 => (2, 1 << 20),
            1..=6 => (10, 20 << 10),
            _ => (20, 300),
        };
        Self {
            settings: Settings::default().with_layout(layout).with_memory_limit(memory_limit),
            keys,
            mix,
            large_odds,
            large_bytes_max,
        }
    }
}

impl Workload for KvWorkload {
    type Service = KvStore;

    fn service(&self) -> KvStore {
        KvStore::new(self.settings)
    }

    fn command(&self, rng: &mut Rng, id: u64) -> Command {
        let key = self.key(rng, id);
        match rng.pick(&self.mix) {
            Kind::Read => Command::Read { key },
            Kind::Update => Command::Update { key, value: self.value(rng, id) },
            Kind::Insert => Command::Insert { key, value: self.value(rng, id) },
            Kind::Delete => Command::Delete { key },
            Kind::Limit => {
                let first = self.settings.memory_limit;
                Command::SetMemoryLimit { bytes: rng.u64(first / 2..first * 2) }
            }
            Kind::Range => {
                let to = rng.bool().then(|| self.key(rng, id));
                Command::Range { from: key, to, limit: rng.u32(1..6) }
            }
            Kind::Batch => batch((0..rng.u32(1..6)).map(|_| self.operation(rng, id))),
            Kind::ReadMany => {
                batch((0..rng.u32(2..5)).map(|_| Operation::Read { key: self.key(rng, id) }))
            }
            Kind::Transaction => Command::Transaction(Box::new(Transaction::new(
                (0..rng.u32(..3)).map(|_| self.comparison(rng, id)).collect(),
                (0..rng.u32(1..4)).map(|_| self.operation(rng, id)).collect(),
                (0..rng.u32(..3)).map(|_| self.operation(rng, id)).collect(),
            ))),
        }
    }
}

impl KvWorkload {
    fn key(&self, rng: &mut Rng, id: u64) -> Bytes {
        format!("k{}", draw_key(rng, self.keys, id)).into()
    }

    fn value(&self, rng: &mut Rng, id: u64) -> Bytes {
        let padding_max = if rng.one_in(self.large_odds) { self.large_bytes_max } else { 24 };
        (id.to_string() + &".".repeat(rng.usize(..padding_max))).into()
    }

    fn comparison(&self, rng: &mut Rng, id: u64) -> Comparison {
        let key = self.key(rng, id);
        match rng.u32(..4) {
            0 => Comparison::Absent { key },
            1 => Comparison::NotEqual { key, value: self.value(rng, id) },
            _ => Comparison::Exists { key },
        }
    }

    fn operation(&self, rng: &mut Rng, id: u64) -> Operation {
        let key = self.key(rng, id);
        match rng.u32(..5) {
            0 => Operation::Delete { key },
            1..=2 => Operation::Read { key },
            _ => Operation::Put { key, value: self.value(rng, id) },
        }
    }
}

fn batch(operations: impl Iterator<Item = Operation>) -> Command {
    Command::Transaction(Box::new(Transaction::new(Vec::new(), operations.collect(), Vec::new())))
}
