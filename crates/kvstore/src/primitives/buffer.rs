//! Bytes in one counted allocation, which are written in place while nobody shares them.

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ops::{Deref, Range};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering, fence};

use crate::primitives::pages::{Block, Movable};
use crate::primitives::prefetch;

/// Like an `Arc<Vec<u8>>` in one word and one block.
///
/// The block has a [`Header`] and then `len` initialized bytes. Its size is [`block_bytes`] of `len`.
pub(crate) struct Buffer(NonNull<Header>);

struct Header {
    count: AtomicU32,
    len: u32,
}

// SAFETY: The count is atomic, and all else is written only through the one reference that is left.
unsafe impl Send for Buffer {}
// SAFETY: Likewise.
unsafe impl Sync for Buffer {}

/// What an allocation of `bytes` takes. Common allocators have four sizes to each doubling.
#[inline]
pub(super) fn rounded(bytes: usize) -> usize {
    let step = (1 << bytes.ilog2() >> 2).max(16);
    (bytes + step - 1) & !(step - 1)
}

/// The room that rounding adds costs nothing, and bytes that keep growing are copied about five times in all.
#[inline]
pub(crate) fn block_bytes(len: usize) -> usize {
    rounded(size_of::<Header>() + len)
}

#[inline]
fn layout(len: usize) -> Layout {
    Layout::from_size_align(block_bytes(len), align_of::<Header>()).expect("the length is bounded")
}

impl Buffer {
    pub(crate) const LEN_MAX: usize = u32::MAX as usize;

    /// # Panics
    ///
    /// Beyond [`Self::LEN_MAX`].
    #[inline]
    pub(crate) fn concat<const N: usize>(parts: [&[u8]; N]) -> Self {
        let len = parts.iter().fold(0_usize, |len, part| len.saturating_add(part.len()));
        let header = Header { count: AtomicU32::new(1), len: checked(len) };
        // SAFETY: The layout is not empty, and has room for the header and all the parts, which a new
        // block cannot overlap.
        unsafe {
            let Some(block) = NonNull::new(alloc::alloc(layout(len)).cast::<Header>()) else {
                alloc::handle_alloc_error(layout(len))
            };
            block.write(header);
            let mut end = block.add(1).cast::<u8>().as_ptr();
            for part in parts {
                end.copy_from_nonoverlapping(part.as_ptr(), part.len());
                end = end.add(part.len());
            }
            Self(block)
        }
    }

    #[inline(never)]
    pub(crate) fn copy_of(bytes: &[u8]) -> Self {
        Self::concat([bytes])
    }

    /// Puts `bytes` in place of all from `at` on, which is within the length.
    #[inline]
    pub(crate) fn replace_from(&mut self, at: usize, bytes: &[u8]) {
        assert!(at <= self.len());
        self.write(at, bytes, at + bytes.len());
    }

    /// Writes `bytes` over those at `at`. Any gap before them is filled with zeros.
    pub(crate) fn patch(&mut self, at: usize, bytes: &[u8]) {
        match at.checked_sub(self.len()) {
            Some(gap @ 1..) => self.patch(self.len(), &[&vec![0; gap], bytes].concat()),
            _ => self.write(at, bytes, self.len().max(at + bytes.len())),
        }
    }

    /// Puts `parts` in place of the bytes in `place`, and moves those after them.
    #[inline]
    pub(crate) fn splice(&mut self, place: Range<usize>, [first, second]: [&[u8]; 2]) {
        let (old_len, added) = (self.len(), first.len() + second.len());
        let len = old_len - self[place.clone()].len() + added;
        if block_bytes(len) != block_bytes(old_len) || !self.is_unique() {
            *self = Self::concat([&self[..place.start], first, second, &self[place.end..]]);
            return;
        }
        // SAFETY: No other reference exists, so the parts lie elsewhere. Indexing has checked that `place`
        // is within the old length. The block has room for `len`, and every byte up to there is written
        // here or was before `place`.
        unsafe {
            (*self.0.as_ptr()).len = checked(len);
            let start = self.data().add(place.start);
            start.add(added).copy_from(self.data().add(place.end), old_len - place.end);
            start.copy_from_nonoverlapping(first.as_ptr(), first.len());
            start.add(first.len()).copy_from_nonoverlapping(second.as_ptr(), second.len());
        }
    }

    /// `at` is within the old length, and `len` is that or else the end of `bytes`, and no less.
    #[inline]
    fn write(&mut self, at: usize, bytes: &[u8], len: usize) {
        let fits = len == self.len() || block_bytes(len) == block_bytes(self.len());
        if !fits || !self.is_unique() {
            let rest = self.get(at + bytes.len()..len).unwrap_or_default();
            *self = Self::concat([&self[..at], bytes, rest]);
            return;
        }
        // SAFETY: No other reference exists, so `bytes` lie elsewhere. They end within `len`, for which
        // the block has room, and every byte up to there is either old or one of them.
        unsafe {
            (*self.0.as_ptr()).len = checked(len);
            self.data().add(at).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        }
    }

    /// Starts loading the header and the first `bytes`, without reading the length.
    #[inline(always)]
    pub(crate) fn prefetch(&self, bytes: usize) {
        prefetch::span(self.0.as_ptr().cast(), size_of::<Header>() + bytes);
    }

    /// The load pairs with the release in the drop of the last clone, whose reads thus precede our writes.
    #[inline]
    fn is_unique(&self) -> bool {
        self.header().count.load(Ordering::Acquire) == 1
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: The block lives while this reference counts, and is written only through `&mut self`.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    fn data(&self) -> *mut u8 {
        self.0.as_ptr().wrapping_add(1).cast()
    }
}

#[inline]
fn checked(len: usize) -> u32 {
    len.try_into().expect("a byte string is shorter than 4 GiB")
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: So many bytes are initialized, and none is written while `self` is borrowed.
        unsafe { std::slice::from_raw_parts(self.data(), self.header().len as usize) }
    }
}

impl Movable for Buffer {
    fn block(&self) -> Option<Block> {
        let address = self.0.addr().get();
        self.is_unique().then(|| Block { address, bytes: block_bytes(self.len()) })
    }

    fn reallocate(&mut self) {
        *self = Self::copy_of(self);
    }
}

impl Clone for Buffer {
    #[inline]
    fn clone(&self) -> Self {
        if self.header().count.fetch_add(1, Ordering::Relaxed) > u32::MAX / 2 {
            std::process::abort();
        }
        Self(self.0)
    }
}

impl Drop for Buffer {
    #[inline]
    fn drop(&mut self) {
        if self.is_unique() || self.header().count.fetch_sub(1, Ordering::Release) == 1 {
            fence(Ordering::Acquire);
            // SAFETY: This was the last reference, and every length that the block has had gives the
            // layout that it was made with.
            unsafe { alloc::dealloc(self.0.as_ptr().cast(), layout(self.len())) }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_behaves_as_a_vector_and_leaves_its_clones_alone() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut buffer, mut model) = (Buffer::concat([]), Vec::new());
        let mut frozen = Vec::new();
        for step in 0..if cfg!(miri) { 200 } else { 5000 } {
            let bytes = vec![step as u8; rng.usize(..40)];
            if rng.u8(..8) == 0 {
                let at = rng.usize(..=model.len());
                buffer.replace_from(at, &bytes);
                model.splice(at.., bytes);
            } else if rng.bool() {
                let start = rng.usize(..=model.len());
                let place = start..rng.usize(start..=model.len().min(start + 30));
                buffer.splice(place.clone(), bytes.split_at(bytes.len() / 3).into());
                model.splice(place, bytes);
            } else {
                let at = rng.usize(model.len() / 2..model.len() + 9);
                buffer.patch(at, &bytes);
                model.resize(model.len().max(at + bytes.len()), 0);
                model[at..][..bytes.len()].copy_from_slice(&bytes);
            }
            assert_eq!(*buffer, *model);
            frozen.extend((step % 7 == 0).then(|| (buffer.clone(), model.clone())));
        }
        assert!(frozen.iter().all(|(buffer, model)| **buffer == **model));
    }

    #[test]
    fn a_block_wastes_at_most_a_quarter() {
        for len in (0..5000).chain([1 << 20, Buffer::LEN_MAX]) {
            let needed = size_of::<Header>() + len;
            assert!((needed..needed + 16.max(needed / 4)).contains(&block_bytes(len)), "{len}");
        }
    }
}
