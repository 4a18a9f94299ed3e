//! The scripts that `EVALSHA` can name.

use serde::{Deserialize, Serialize};

use crate::{Bytes, Tree};

/// What the scripts of `SCRIPT LOAD` may take together. They stay until `SCRIPT FLUSH`.
pub const LOADED_SCRIPTS_BYTES_MAX: usize = 32 << 20;

/// What is kept of the scripts that only `EVAL` has brought. The oldest make room.
pub const EVALUATED_SCRIPTS_BYTES_MAX: usize = 8 << 20;

/// What a script counts beside its text.
const SCRIPT_BYTES: usize = 256;

/// They are replicated, so a script that one node has been sent is known to all, also after a restart.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Scripts {
    loaded: Texts,
    evaluated: Texts,
    /// The digests of the evaluated ones, by the order in which they came.
    arrivals: Tree,
    last_arrival: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Texts {
    by_digest: Tree,
    bytes: usize,
}

impl Scripts {
    #[inline]
    pub(crate) fn get(&self, digest: &[u8]) -> Option<Bytes> {
        self.loaded.by_digest.get(digest).or_else(|| self.evaluated.by_digest.get(digest))
    }

    pub(crate) fn is_loaded(&self, digest: &[u8]) -> bool {
        self.loaded.by_digest.get(digest).is_some()
    }

    /// Returns whether there was room.
    pub(crate) fn load(&mut self, digest: &[u8], text: &[u8]) -> bool {
        let has_room = self.loaded.bytes_with(text) <= LOADED_SCRIPTS_BYTES_MAX;
        if has_room {
            self.loaded.add(digest, text);
        }
        has_room
    }

    /// Adds one that is not here.
    pub(crate) fn remember(&mut self, digest: &[u8], text: &[u8]) {
        while self.evaluated.bytes_with(text) > EVALUATED_SCRIPTS_BYTES_MAX {
            let oldest = self.arrivals.places_from(&[]).next().map(|place| place.key());
            let Some(oldest) = oldest else { break };
            self.evaluated.remove(&self.arrivals.get(&oldest).unwrap_or_default());
            self.arrivals.remove(&oldest);
        }
        self.last_arrival = self.last_arrival.wrapping_add(1);
        self.arrivals.insert(&self.last_arrival.to_be_bytes(), digest, None);
        self.evaluated.add(digest, text);
    }
}

impl Texts {
    fn bytes_with(&self, text: &[u8]) -> usize {
        self.bytes.saturating_add(text.len() + SCRIPT_BYTES)
    }

    fn add(&mut self, digest: &[u8], text: &[u8]) {
        self.bytes = self.bytes_with(text);
        self.by_digest.insert(digest, text, None);
    }

    fn remove(&mut self, digest: &[u8]) {
        let len = self.by_digest.get(digest).map_or(0, |text| text.len());
        self.bytes = self.bytes.saturating_sub(len + SCRIPT_BYTES);
        self.by_digest.remove(digest);
    }
}
