//! The program's allocator: mimalloc for small blocks, and the system's for large ones.
//!
//! mimalloc gives the trees huge pages, and lets workers reuse what other threads have freed, such as
//! the log that a restart has read. But it grows a large buffer by copying, and keeps the old ones for
//! a second, so that a burst would take several times its size.

#![allow(unsafe_code)]

mod release;

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr;

use mimalloc::MiMalloc;

pub(crate) use self::release::{keep_free_pages, return_free_pages};

const SMALL_BYTES_MAX: usize = 64 << 10;

struct BySize;

#[global_allocator]
static ALLOCATOR: BySize = BySize;

fn is_small(bytes: usize) -> bool {
    bytes <= SMALL_BYTES_MAX
}

#[inline(always)]
fn owner(layout: Layout) -> &'static dyn GlobalAlloc {
    if is_small(layout.size()) { &MiMalloc } else { &System }
}

// SAFETY: A block is always named with its present size, so each call reaches the allocator that
// made it, and both keep the trait's contract.
unsafe impl GlobalAlloc for BySize {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: The caller's promises are passed on. mimalloc aligns every block to a word, and its
        // plain way is quicker than the one that is given an alignment.
        unsafe {
            if is_small(layout.size()) && layout.align() <= size_of::<usize>() {
                libmimalloc_sys::mi_malloc(layout.size()).cast()
            } else {
                if !is_small(layout.size()) {
                    release::note_large_block(layout.size());
                }
                owner(layout).alloc(layout)
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: The caller's promises are passed on.
        unsafe { owner(layout).alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: The caller's promises are passed on.
        unsafe { owner(layout).dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_bytes: usize) -> *mut u8 {
        if is_small(layout.size()) == is_small(new_bytes) {
            // SAFETY: The caller's promises are passed on, and the block keeps its owner.
            return unsafe { owner(layout).realloc(block, layout, new_bytes) };
        }
        // SAFETY: The caller promises that `new_bytes` makes a layout with this alignment. The new
        // block is apart from the old, both hold the bytes copied, and the old is ours to free.
        unsafe {
            let moved = self.alloc(Layout::from_size_align_unchecked(new_bytes, layout.align()));
            if !moved.is_null() {
                ptr::copy_nonoverlapping(block, moved, layout.size().min(new_bytes));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}

#[cfg(test)]
mod tests {
    use super::SMALL_BYTES_MAX;

    #[test]
    fn a_block_keeps_its_bytes_when_it_changes_owner() {
        let bytes: Vec<u8> = (0..=250).cycle().take(SMALL_BYTES_MAX).collect();
        let mut moving = bytes.clone();
        moving.reserve_exact(1);
        assert_eq!(moving, bytes);
        moving.shrink_to_fit();
        assert_eq!(moving, bytes);
    }
}
