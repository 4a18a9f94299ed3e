//! A score for each of some keys, to look up by key or to go through by score.

use serde::{Deserialize, Serialize};

use crate::primitives::cow::CowBox;
use crate::{Bytes, Tree};

const SCORE_BYTES: usize = size_of::<u64>();

/// Copy-on-write, like the trees that it is made of.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(from = "Tree", into = "Tree")]
pub(crate) struct Scores(Option<CowBox<Trees>>);

/// Most partitions have none, and every write asks. So they are kept out of the partition's own bytes.
#[derive(Clone, Default)]
struct Trees {
    by_key: Tree,
    /// Each key behind its score in big-endian, with no value.
    by_score: Tree,
}

impl Scores {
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

    pub(crate) fn set(&mut self, key: &[u8], score: Option<u64>) {
        let old = self.get(key);
        if old == score {
            return;
        }
        let Trees { by_key, by_score } = self.0.get_or_insert_default().make_mut();
        if let Some(old) = old.map(u64::to_be_bytes) {
            by_key.remove(key);
            by_score.remove(&Bytes::concat(&old, key));
        }
        if let Some(score) = score.map(u64::to_be_bytes) {
            by_key.insert(key, &score.into());
            by_score.insert(&Bytes::concat(&score, key), &Bytes::default());
        }
        self.0.take_if(|trees| trees.by_key.is_empty());
    }

    /// The keys with their scores, the lowest first.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (u64, Bytes)> {
        self.0.iter().flat_map(|trees| trees.by_score.iter()).filter_map(|(scoreed, _)| {
            let (score, key) = scoreed.split_first_chunk::<SCORE_BYTES>()?;
            Some((u64::from_be_bytes(*score), key.into()))
        })
    }
}

impl From<Tree> for Scores {
    fn from(stored: Tree) -> Self {
        let mut scores = Self::default();
        for (key, score) in stored.iter() {
            scores.set(&key, score.as_array().copied().map(u64::from_be_bytes));
        }
        scores
    }
}

impl From<Scores> for Tree {
    fn from(scores: Scores) -> Self {
        scores.0.map(|trees| trees.by_key.clone()).unwrap_or_default()
    }
}
