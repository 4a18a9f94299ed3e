//! The provided-buffer ring, from which the kernel takes a buffer for each receive.

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ptr::NonNull;
use std::{io, slice};

use io_uring::IoUring;
use io_uring::types::BufRingEntry;

pub(super) const GROUP: u16 = 0;
/// A power of two, as the kernel demands.
pub(super) const COUNT: u16 = 64;
/// The largest packet that the kernel merges, and 17 cache lines. At a power of two, the starts of
/// all buffers would compete for one set of the cache.
const BUFFER_BYTES: usize = (64 << 10) + 17 * 64;
/// The entries must start on a page, and this is the largest page size in use.
const ENTRIES_BYTES: usize = 64 << 10;

/// The entries, then the buffers. Only the entries' first page counts as locked memory.
const LAYOUT: Layout =
    match Layout::from_size_align(ENTRIES_BYTES + COUNT as usize * BUFFER_BYTES, ENTRIES_BYTES) {
        Ok(layout) => layout,
        Err(_) => panic!("the alignment is a power of two"),
    };

/// Every buffer is the kernel's, except the one that is borrowed.
pub(super) struct Buffers {
    /// Raw, because the kernel writes to some buffers while we read another.
    memory: NonNull<u8>,
    tail: u16,
    /// A buffer's id, and how much of it the kernel has filled.
    borrowed: Option<(u16, usize)>,
}

impl Buffers {
    /// # Safety
    ///
    /// The result must not be dropped while `ring` has, or may yet get, a receive in flight.
    pub(super) unsafe fn register(ring: &IoUring) -> io::Result<Buffers> {
        // SAFETY: The layout's size is not zero.
        let memory = unsafe { alloc::alloc(LAYOUT) };
        let memory = NonNull::new(memory).ok_or(io::ErrorKind::OutOfMemory)?;
        // SAFETY: The entries lie at the start of the allocation.
        unsafe { memory.write_bytes(0, usize::from(COUNT) * size_of::<BufRingEntry>()) };
        let mut buffers = Buffers { memory, tail: 0, borrowed: None };
        (0..COUNT).for_each(|id| buffers.provide(id));

        let entries = memory.as_ptr() as u64;
        // SAFETY: The entries are initialized and aligned, and the caller keeps them alive.
        unsafe { ring.submitter().register_buf_ring_with_flags(entries, COUNT, GROUP, 0) }?;
        Ok(buffers)
    }

    /// Borrows a buffer until [`give_back`](Self::give_back).
    ///
    /// # Safety
    ///
    /// A completion, not used before, must say that the kernel put `filled` bytes in buffer `id`.
    pub(super) unsafe fn borrow(&mut self, id: u16, filled: usize) {
        assert!(self.borrowed.is_none() && id < COUNT && filled <= BUFFER_BYTES);
        self.borrowed = Some((id, filled));
    }

    /// The bytes in the borrowed buffer, if there is one.
    pub(super) fn borrowed(&self) -> &[u8] {
        let Some((id, filled)) = self.borrowed else { return &[] };
        // SAFETY: The kernel has initialized these bytes, and leaves them alone until `give_back`,
        // which cannot run while the slice borrows `self`.
        unsafe { slice::from_raw_parts(self.buffer(id), filled) }
    }

    pub(super) fn give_back(&mut self) {
        if let Some((id, _)) = self.borrowed.take() {
            self.provide(id);
        }
    }

    fn buffer(&self, id: u16) -> *mut u8 {
        self.memory.as_ptr().wrapping_add(ENTRIES_BYTES + usize::from(id) * BUFFER_BYTES)
    }

    fn provide(&mut self, id: u16) {
        let entries = self.memory.cast::<BufRingEntry>();
        // SAFETY: The index is in bounds. There are as many entries as buffers, and the kernel
        // lacks this buffer, so it has consumed the entry at the tail.
        let entry = unsafe { entries.add(usize::from(self.tail % COUNT)).as_mut() };
        entry.set_addr(self.buffer(id) as u64);
        entry.set_len(BUFFER_BYTES as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: `entries` is the ring's first entry, and the one new entry is complete.
        unsafe { BufRingEntry::publish_tail(entries.as_ptr(), self.tail) };
    }
}

impl Drop for Buffers {
    fn drop(&mut self) {
        // SAFETY: Allocated with this layout. By the contract of `register`, no receive is left.
        unsafe { alloc::dealloc(self.memory.as_ptr(), LAYOUT) };
    }
}
