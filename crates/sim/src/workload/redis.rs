//! The key-value store with its Redis front doors.

use fastrand::Rng;
use psmr_kvstore::{Command, KvStore, Layout, Settings};

use super::{Workload, draw_key};
use crate::random::RngExt;

/// The model does not see what Redis clients write, so the native ones keep to keys of their own.
#[derive(Debug, Default)]
pub(crate) struct RedisWorkload(Settings);

impl RedisWorkload {
    pub(crate) fn draw(rng: &mut Rng) -> Self {
        Self(Settings::default().with_layout(rng.pick(&[Layout::Partitioned, Layout::Shared])))
    }
}

impl Workload for RedisWorkload {
    type Service = KvStore;

    fn service(&self) -> KvStore {
        KvStore::new(self.0)
    }

    fn command(&self, rng: &mut Rng, id: u64) -> Command {
        let key = format!("k{}", draw_key(rng, 8, id));
        if rng.bool() { Command::read(key) } else { Command::put(key, id.to_string()) }
    }

    fn redis_store(&self) -> Option<KvStore> {
        Some(self.service())
    }
}
