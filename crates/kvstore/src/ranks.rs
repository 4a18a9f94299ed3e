//! A number for each of some keys, to look up by key or to go through by number.

use serde::{Deserialize, Serialize};

use crate::{Bytes, Tree};

const RANK_BYTES: usize = size_of::<u64>();

/// Copy-on-write, like the trees that it is made of.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(from = "Tree", into = "Tree")]
pub(crate) struct Ranks {
    by_key: Tree,
    /// Each key behind its rank in big-endian, with no value.
    by_rank: Tree,
}

impl Ranks {
    pub(crate) fn len(&self) -> usize {
        self.by_key.len()
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.by_key.is_empty()
    }

    #[inline]
    pub(crate) fn get(&self, key: &[u8]) -> Option<u64> {
        if self.is_empty() {
            return None;
        }
        Some(u64::from_be_bytes(*self.by_key.get(key)?.as_array()?))
    }

    pub(crate) fn set(&mut self, key: &[u8], rank: Option<u64>) {
        let old = self.get(key);
        if old == rank {
            return;
        }
        if let Some(old) = old.map(u64::to_be_bytes) {
            self.by_key.remove(key);
            self.by_rank.remove(&Bytes::concat(&old, key));
        }
        if let Some(rank) = rank.map(u64::to_be_bytes) {
            self.by_key.insert(key, &rank.into());
            self.by_rank.insert(&Bytes::concat(&rank, key), &Bytes::default());
        }
    }

    /// The keys with their ranks, the lowest first.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (u64, Bytes)> {
        self.by_rank.iter().filter_map(|(ranked, _)| {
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
        ranks.by_key
    }
}
