//! A growable buffer that direct I/O accepts.

use std::ops::{Deref, DerefMut};

/// The unit of writing. No disk has larger sectors, so no write touches another's bytes.
pub(crate) const PAGE_BYTES: usize = 4096;

/// Bytes that begin at a page boundary in memory, some way into a plain `Vec`.
#[derive(Default)]
pub(crate) struct Aligned {
    vec: Vec<u8>,
    start: usize,
}

impl Aligned {
    /// An empty buffer in the allocation of `vec`.
    pub(crate) fn reuse(mut vec: Vec<u8>) -> Aligned {
        vec.clear();
        vec.reserve(PAGE_BYTES);
        let start = vec.as_ptr().addr().wrapping_neg() % PAGE_BYTES;
        vec.resize(start, 0);
        Aligned { vec, start }
    }

    pub(crate) fn zeroed(bytes: usize) -> Aligned {
        let mut buffer = Aligned::default();
        buffer.pad_to(bytes);
        buffer
    }

    pub(crate) fn extend(&mut self, bytes: &[u8]) {
        self.reserve(bytes.len());
        self.vec.extend_from_slice(bytes);
    }

    /// Adds zeros until the length is `bytes`.
    pub(crate) fn pad_to(&mut self, bytes: usize) {
        self.reserve(bytes - self.len());
        self.vec.resize(self.start + bytes, 0);
    }

    pub(crate) fn pad_to_page(&mut self) {
        self.pad_to(self.len().next_multiple_of(PAGE_BYTES));
    }

    /// Moves the first `pages` to the end of `other`.
    pub(crate) fn move_front(&mut self, pages: usize, other: &mut Aligned) {
        other.extend(&self[..pages * PAGE_BYTES]);
        self.start += pages * PAGE_BYTES;
    }

    /// The `Vec`, and where in it the bytes start.
    pub(crate) fn into_parts(self) -> (Vec<u8>, usize) {
        (self.vec, self.start)
    }

    /// The `Vec` must never grow by itself: it would move to any address.
    pub(crate) fn reserve(&mut self, more: usize) {
        if self.vec.capacity() - self.vec.len() < more {
            let capacity = (self.len() + more).max(2 * self.len()).next_multiple_of(PAGE_BYTES);
            let mut larger = Aligned::reuse(Vec::with_capacity(capacity + PAGE_BYTES));
            larger.vec.extend_from_slice(self);
            *self = larger;
        }
    }
}

impl Deref for Aligned {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.vec[self.start..]
    }
}

impl DerefMut for Aligned {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.vec[self.start..]
    }
}
