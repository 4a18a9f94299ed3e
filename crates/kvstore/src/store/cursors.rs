//! The cursors of Redis's `SCAN`.

use serde::{Deserialize, Serialize};

use crate::{Bytes, Tree};

/// The most cursors that the cluster remembers; a scan under way has two.
pub const CURSORS_MAX: usize = 16_384;

/// Where the scans under way have got to. Clients take a cursor for a number, too small to hold a key.
/// The table is replicated, so a scan can go on through any node.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Cursors {
    /// By cursor: the cursor that led to it, then the key to go on from.
    positions: Tree,
    last: u64,
}

impl Cursors {
    /// A scan whose cursor is forgotten starts again, which repeats keys and misses none.
    pub(crate) fn resume(&mut self, cursor: u64) -> Bytes {
        let position = self.positions.get(&cursor.to_be_bytes()).unwrap_or_default();
        let Some((earlier, key)) = position.split_first_chunk::<8>() else {
            return Bytes::default();
        };
        self.positions.remove(earlier);
        key.into()
    }

    pub(crate) fn add(&mut self, earlier: u64, key: &[u8]) -> u64 {
        let oldest = self.positions.places_from(&[]).next().map(|place| place.key());
        if let Some(oldest) = oldest.filter(|_| self.positions.len() >= CURSORS_MAX) {
            self.positions.remove(&oldest);
        }
        self.last = self.last.wrapping_add(1).max(1);
        self.positions.insert(
            &self.last.to_be_bytes(),
            &Bytes::concat(&earlier.to_be_bytes(), key),
            None,
        );
        self.last
    }
}
