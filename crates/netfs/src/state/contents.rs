//! The bytes of a sparse file.

use std::ops::Range;
use std::sync::Arc;

use imbl::OrdMap;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Region;
use crate::limits::{BLOCK_BYTES, FILE_BYTES_MAX};

/// Offsets and sizes are at most [`FILE_BYTES_MAX`].
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Contents {
    size: u64,
    /// By index. What is missing reads as zeros. Every byte from `size` on is zero.
    #[serde(deserialize_with = "super::read_map")]
    blocks: OrdMap<u64, Block>,
}

impl Contents {
    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    pub(crate) fn blocks(&self) -> u64 {
        self.blocks.len() as u64
    }

    /// How many blocks a write to `range` would add.
    pub(crate) fn missing_blocks(&self, range: Range<u64>) -> u64 {
        pieces(range).filter(|(index, _)| !self.blocks.contains_key(index)).count() as u64
    }

    pub(crate) fn read(&self, offset: u64, bytes: u64) -> Vec<u8> {
        let bytes = bytes.min(self.size.saturating_sub(offset));
        let mut data = Vec::with_capacity(bytes as usize);
        for (index, within) in pieces(offset..offset + bytes) {
            match self.blocks.get(&index) {
                Some(block) => data.extend_from_slice(&block.0[within]),
                None => data.resize(data.len() + within.len(), 0),
            }
        }
        data
    }

    pub(crate) fn write(&mut self, offset: u64, mut data: &[u8]) {
        let end = offset + data.len() as u64;
        for (index, within) in pieces(offset..end) {
            let (part, rest) = data.split_at(within.len());
            self.blocks.entry(index).or_default().bytes_mut()[within].copy_from_slice(part);
            (data, self.size) = (rest, self.size.max(end));
        }
    }

    pub(crate) fn truncate(&mut self, size: u64) {
        if size <= self.size {
            self.punch(size..FILE_BYTES_MAX.next_multiple_of(BLOCK_BYTES));
        }
        self.size = size;
    }

    /// Stores the blocks of `range` that are missing, also past the end.
    pub(crate) fn allocate(&mut self, range: Range<u64>) {
        for (index, _) in pieces(range) {
            self.blocks.entry(index).or_default();
        }
    }

    /// Drops the blocks within `range`, and zeroes its part of those at its ends.
    pub(crate) fn punch(&mut self, range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        let stored: Vec<u64> =
            self.blocks.range(indexes(&range)).map(|(&index, _)| index).collect();
        for index in stored {
            let within = within(index, &range);
            if within.len() == BLOCK_BYTES as usize {
                self.blocks.remove(&index);
            } else if let Some(block) = self.blocks.get_mut(&index) {
                block.bytes_mut()[within].fill(0);
            }
        }
    }

    /// The first offset of such a `region`, from `offset` on.
    pub(crate) fn seek(&self, offset: u64, region: Region) -> Option<u64> {
        if offset >= self.size {
            return None;
        }
        let first = offset / BLOCK_BYTES;
        let mut stored = self.blocks.range(first..).map(|(&index, _)| index);
        let index = match region {
            Region::Data => {
                stored.next().filter(|&index| index < self.size.div_ceil(BLOCK_BYTES))?
            }
            Region::Hole => (first..).find(|&index| stored.next() != Some(index))?,
        };
        Some(index.saturating_mul(BLOCK_BYTES).clamp(offset, self.size))
    }
}

/// The blocks that `range` touches, each with its part of the range.
fn pieces(range: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
    let indexes = if range.is_empty() { 0..0 } else { indexes(&range) };
    indexes.map(move |index| (index, within(index, &range)))
}

fn indexes(range: &Range<u64>) -> Range<u64> {
    range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES)
}

fn within(index: u64, range: &Range<u64>) -> Range<usize> {
    let start = index * BLOCK_BYTES;
    range.start.saturating_sub(start) as usize..(range.end - start).min(BLOCK_BYTES) as usize
}

#[derive(Clone)]
struct Block(Arc<[u8; BLOCK_BYTES as usize]>);

impl Block {
    /// Its bytes, copied first if a frozen view shares them.
    fn bytes_mut(&mut self) -> &mut [u8] {
        Arc::make_mut(&mut self.0).as_mut_slice()
    }
}

impl Default for Block {
    fn default() -> Self {
        Self(Arc::new([0; _]))
    }
}

/// Without the zeros at its end, so that small files make small checkpoints.
impl Serialize for Block {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (words, _) = self.0.as_chunks::<16>();
        let used = words.iter().rposition(|word| *word != [0; 16]).map_or(0, |last| last + 1);
        serializer.serialize_bytes(words[..used].as_flattened())
    }
}

impl<'de> Deserialize<'de> for Block {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (bytes, mut block): (Vec<u8>, _) =
            (serde_bytes::deserialize(deserializer)?, Self::default());
        let start = block.bytes_mut().get_mut(..bytes.len());
        start.ok_or_else(|| D::Error::custom("a block is too long"))?.copy_from_slice(&bytes);
        Ok(block)
    }
}
