//! The way from a root to an entry, which a prefetch leaves behind for the lookup that follows it.
//!
//! A remembered path is only a hint. It counts if the key is at its end, so it never changes a result.

use std::cell::Cell;

/// Sixteen times the lookups that are prefetched together, so that few push each other out.
const HINTS: usize = 1024;
pub(super) const INDEX_BITS: u32 = 6;
const PATH_BITS: u32 = 8 * INDEX_BITS;

thread_local! {
    /// Each is a path of up to eight levels, below the mark of its key.
    static REMEMBERED: [Cell<u64>; HINTS] = const { [const { Cell::new(0) }; HINTS] };
}

/// An index for each level, the root's lowest. Ten levels hold more entries than any memory.
#[derive(Clone, Copy, Default)]
pub(super) struct Path(u64);

impl Path {
    #[inline(always)]
    pub(super) fn set(&mut self, level: u32, index: usize) {
        self.0 |= (index as u64) << (level * INDEX_BITS);
    }

    #[inline(always)]
    pub(super) fn at(self, level: u32) -> usize {
        Self(self.0 >> (level * INDEX_BITS)).step()
    }

    /// Takes off the first index.
    #[inline(always)]
    pub(super) fn step(&mut self) -> usize {
        let index = self.0 % (1 << INDEX_BITS);
        self.0 >>= INDEX_BITS;
        index as usize
    }

    #[inline(always)]
    pub(super) fn remember(self, key: &[u8]) {
        let (place, mark) = fingerprint(key);
        REMEMBERED.with(|hints| hints[place].set(mark << PATH_BITS | self.0));
    }

    /// The path that this thread has last remembered for `key`, or for a key that looks alike.
    #[inline(always)]
    pub(super) fn recall(key: &[u8]) -> Option<Self> {
        let (place, mark) = fingerprint(key);
        let hint = REMEMBERED.with(|hints| hints[place].get());
        (hint >> PATH_BITS == mark).then_some(Self(hint))
    }
}

/// A place among the hints, and a mark that tells most keys of that place apart.
#[inline(always)]
fn fingerprint(key: &[u8]) -> (usize, u64) {
    let word = match (key.first_chunk(), key.last_chunk()) {
        (Some(first), Some(last)) => {
            u64::from_be_bytes(*last).wrapping_add(u64::from_be_bytes(*first).wrapping_mul(2))
        }
        _ => key.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    };
    let mixed = (word ^ word >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    ((mixed >> 32) as usize % HINTS, mixed >> PATH_BITS)
}
