//! Hints that start loading memory into the cache without waiting for it.

#![allow(unsafe_code)]

pub(crate) const LINE_BYTES: usize = 64;

/// Starts loading `value`.
#[inline(always)]
pub(crate) fn value<T: ?Sized>(value: &T) {
    span(std::ptr::from_ref(value).cast(), size_of_val(value));
}

/// Starts loading the first `bytes` of an `Arc`'s value, and the two counts that precede it.
#[inline(always)]
pub(crate) fn counted<T>(value: *const T, bytes: usize) {
    const COUNTS_BYTES: usize = 2 * size_of::<usize>();
    span(value.cast::<u8>().wrapping_sub(COUNTS_BYTES), COUNTS_BYTES + bytes);
}

/// Starts loading so many `bytes`.
#[inline(always)]
pub(crate) fn span(start: *const u8, bytes: usize) {
    for index in 0..bytes.div_ceil(LINE_BYTES) {
        line(start.wrapping_add(index * LINE_BYTES));
    }
    // A span that starts inside a line can reach into one more.
    line(start.wrapping_add(bytes).wrapping_sub(1));
}

/// Starts loading the cache line that `address` is in.
#[inline(always)]
pub(crate) fn line<T>(address: *const T) {
    cfg_select! {
        target_arch = "x86_64" => {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            // SAFETY: Every x86-64 processor has SSE, and a prefetch never faults.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) }
        }
        target_arch = "aarch64" => {
            // SAFETY: A prefetch never faults, and changes no register or memory.
            unsafe {
                std::arch::asm!(
                    "prfm pldl1keep, [{}]",
                    in(reg) address,
                    options(nostack, readonly, preserves_flags),
                );
            }
        }
        _ => {
            let _ = address;
        }
    }
}
