//! A number for each of some keys, to look up by key or to go through by number.

use serde::{Deserialize, Serialize};

use crate::primitives::cow::CowBox;
use crate::{Bytes, Tree};

const RANK_BYTES: usize = size_of::<u64>();

/// Copy-on-write, like the trees that it is made of.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(from = "Tree", into = "Tree")]
pub(crate) struct Ranks(Option<CowBox<Trees>>);

/// Most partitions have none, and every write asks. So they are kept out of the partition's own bytes.
#[derive(Clone, Default)]
struct Trees {
    by_key: Tree,
    /// Each key behind its rank in big-endian, with no value.
    by_rank: Tree,
}

impl Ranks {
    pub(crate) fn len(&self) -> usize {
        self.0.as_ref().map_or(0, |trees| trees.by_key.len())
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    #[inline]
    pub(crate) fn get(&self, key: &[u8]) -> Option<u64> {
        Some(u64::from_be_bytes(*self.0.as_ref()?.by_key.get(key)?.as_array()?))
    }

    pub(crate) fn set(&mut self, key: &[u8], rank: Option<u64>) {
        let old = self.get(key);
        if old == rank {
            return;
        }
        let Trees { by_key, by_rank } = self.0.get_or_insert_default().make_mut();
        if let Some(old) = old.map(u64::to_be_bytes) {
            by_key.remove(key);
            by_rank.remove(&Bytes::concat(&old, key));
        }
        if let Some(rank) = rank.map(u64::to_be_bytes) {
            by_key.insert(key, &rank.into());
            by_rank.insert(&Bytes::concat(&rank, key), &Bytes::default());
        }
        self.0.take_if(|trees| trees.by_key.is_empty());
    }

    /// The keys with their ranks, the lowest first.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (u64, Bytes)> {
        self.0.iter().flat_map(|trees| trees.by_rank.iter()).filter_map(|(ranked, _)| {
            let (rank, key) = ranked.split_first_chunk::<RANK_BYTES>()?;
            Some((u64::from_be_bytes(*rank), key.into()))
        })
    }
}

impl From<Tree> for Ranks {
    fn from(stored: Tree) -> Self {
        let mut ranks = Self::default();
        for (key, rank) in stored.iter() {
            ranks.set(&key, rank.as_array().copied().map(u64::from_be_bytes));
        }
        ranks
    }
}

impl From<Ranks> for Tree {
    fn from(ranks: Ranks) -> Self {
        ranks.0.map(|trees| trees.by_key.clone()).unwrap_or_default()
    }
}
