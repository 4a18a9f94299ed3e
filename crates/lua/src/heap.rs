//! The memory that holds all of Lua's state, and its allocator.
//!
//! It starts at a multiple of 4 GiB. Lua hashes the low 32 bits of an address, so tables that have tables or functions
//! as keys are in the same order in every process. The allocator's own state lies at the start, and so is part of an image.

#![allow(unsafe_code)]

use std::ffi::c_void;
use std::sync::{Mutex, PoisonError};
use std::{io, ptr, slice};

use crate::guard::{self, Halt};
use crate::limits::HEAP_BYTES_MAX;

const ALIGNMENT: usize = 1 << 32;

/// Pages beyond these go back to the system after a run.
const KEPT_BYTES: usize = 4 << 20;

const CLASSES: usize = class_of(HEAP_BYTES_MAX).0 + 1;

/// Places are offsets from the heap's start.
#[repr(C, align(8))]
struct Allocator {
    /// Where the room begins that has never been used.
    top: u32,
    /// For each size, the first free block or 0. A free block starts with the place of the next.
    free: [u32; CLASSES],
}

pub(crate) struct Heap {
    start: *mut u8,
}

// SAFETY: it owns its mapping, which belongs to no thread.
unsafe impl Send for Heap {}

/// Mapped, and never touched.
static RESERVED: Mutex<Vec<Heap>> = Mutex::new(Vec::new());

/// A copy of all that a [`Heap`] holds. It is of use only in the same heap.
pub(crate) struct Image(Box<[u8]>);

impl Image {
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }
}

impl Heap {
    pub(crate) fn new() -> io::Result<Self> {
        let reserved = RESERVED.lock().unwrap_or_else(PoisonError::into_inner).pop();
        let heap = reserved.map_or_else(Self::map, Ok)?;
        // SAFETY: the heap is writable, and starts with its allocator.
        unsafe { (*heap.start.cast::<Allocator>()).top = size_of::<Allocator>() as u32 };
        Ok(heap)
    }

    /// Maps so many for later calls of `new`.
    pub(crate) fn reserve(count: usize) -> io::Result<()> {
        let heaps: Vec<_> = (0..count).map(|_| Self::map()).collect::<io::Result<_>>()?;
        RESERVED.lock().unwrap_or_else(PoisonError::into_inner).extend(heaps);
        Ok(())
    }

    fn map() -> io::Result<Self> {
        let reserved = ALIGNMENT + HEAP_BYTES_MAX;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: this maps new addresses, and gives back those around the aligned part.
        unsafe {
            let all = libc::mmap(ptr::null_mut(), reserved, libc::PROT_NONE, flags, -1, 0);
            if all == libc::MAP_FAILED {
                return Err(io::Error::last_os_error());
            }
            let before = all.addr().next_multiple_of(ALIGNMENT) - all.addr();
            let heap = Self { start: all.add(before).cast() };
            libc::munmap(all, before);
            libc::munmap(all.add(before + HEAP_BYTES_MAX), ALIGNMENT - before);
            let access = libc::PROT_READ | libc::PROT_WRITE;
            if libc::mprotect(heap.start.cast(), HEAP_BYTES_MAX, access) != 0 {
                return Err(io::Error::last_os_error());
            }
            Ok(heap)
        }
    }

    /// For [`reallocate`].
    pub(crate) fn start(&self) -> *mut c_void {
        self.start.cast()
    }

    pub(crate) fn image(&self) -> Image {
        // SAFETY: all up to the top is mapped.
        Image(unsafe { slice::from_raw_parts(self.start, self.top()) }.into())
    }

    pub(crate) fn restore(&mut self, image: &Image) {
        // SAFETY: an image is no larger than a heap, and lies outside it.
        unsafe { self.start.copy_from_nonoverlapping(image.0.as_ptr(), image.len()) };
    }

    /// Ends the use of what it holds.
    pub(crate) fn release(&mut self) {
        if let Some(excess @ 1..) = self.top().checked_sub(KEPT_BYTES) {
            // SAFETY: the range is within the heap, and nothing reads it before the next `restore`.
            unsafe {
                libc::madvise(self.start.add(KEPT_BYTES).cast(), excess, libc::MADV_DONTNEED)
            };
        }
    }

    fn top(&self) -> usize {
        // SAFETY: the heap starts with its allocator.
        unsafe { (*self.start.cast::<Allocator>()).top as usize }
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        // SAFETY: this is what `new` has left mapped.
        unsafe { libc::munmap(self.start.cast(), HEAP_BYTES_MAX) };
    }
}

/// The index and the size of the blocks that hold `len` bytes: multiples of 8, and from 64 on four to each doubling.
const fn class_of(len: usize) -> (usize, usize) {
    if len <= 64 {
        return (len.div_ceil(8), len.next_multiple_of(8));
    }
    let shift = (len - 1).ilog2() as usize - 2;
    let quarters = ((len - 1) >> shift) + 1;
    (4 * shift + quarters - 12, quarters << shift)
}

/// Lua's `lua_Alloc`. It never fails: it leaves the script.
///
/// # Safety
///
/// Only within the guard. `heap` is a [`Heap::start`], and `block` has come from there with `old_len`, or that is 0.
pub(crate) unsafe extern "C" fn reallocate(
    heap: *mut c_void,
    block: *mut c_void,
    old_len: usize,
    new_len: usize,
) -> *mut c_void {
    // SAFETY: the caller's. Every place in the allocator is that of a block within the heap, aligned to 8 bytes.
    unsafe {
        if new_len > HEAP_BYTES_MAX {
            guard::leave(Halt::Memory);
        }
        let allocator = &mut *heap.cast::<Allocator>();
        let ((old_class, _), (class, size)) = (class_of(old_len), class_of(new_len));
        if class == old_class {
            return block;
        }
        guard::spend(4 + old_len.min(new_len) / 16);
        let mut new = ptr::null_mut();
        if allocator.free[class] != 0 {
            new = heap.add(allocator.free[class] as usize);
            allocator.free[class] = new.cast::<u32>().read();
        } else if size > HEAP_BYTES_MAX - allocator.top as usize {
            guard::leave(Halt::Memory);
        } else if size > 0 {
            new = heap.add(allocator.top as usize);
            allocator.top += size as u32;
        }
        if old_len > 0 {
            if new_len > 0 {
                new.copy_from_nonoverlapping(block, old_len.min(new_len));
            }
            block.cast::<u32>().write(allocator.free[old_class]);
            allocator.free[old_class] = block.addr() as u32;
        }
        new
    }
}

#[cfg(test)]
mod tests {
    use super::class_of;

    #[test]
    fn each_class_has_one_size_that_holds_its_lengths() {
        for len in 1..100_000 {
            let ((before, smaller), (class, size)) = (class_of(len - 1), class_of(len));
            assert!(size >= len && size % 8 == 0 && size <= len + 7 + len / 4, "{len}");
            assert_eq!(class, before + usize::from(size != smaller), "{len}");
        }
    }
}
