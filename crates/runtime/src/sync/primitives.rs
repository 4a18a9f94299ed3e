//! The standard library's primitives in loom's shape, so that the loom tests can swap them.

#![allow(unsafe_code)]

pub(super) use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, fence};

pub(super) struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

/// Under loom, the access lasts as long as this value.
pub(super) struct Pointer<T>(*mut T);

impl<T> UnsafeCell<T> {
    pub(super) fn new(value: T) -> Self {
        Self(value.into())
    }

    pub(super) fn get(&self) -> ConstPointer<T> {
        ConstPointer(self.0.get())
    }

    pub(super) fn get_mut(&self) -> Pointer<T> {
        Pointer(self.0.get())
    }
}

pub(super) struct ConstPointer<T>(*const T);

impl<T> ConstPointer<T> {
    /// # Safety
    ///
    /// The cell is alive, and nothing writes to it while the reference is.
    pub(super) unsafe fn deref(&self) -> &T {
        // SAFETY: the caller's promise.
        unsafe { &*self.0 }
    }
}

impl<T> Pointer<T> {
    /// # Safety
    ///
    /// The cell is alive, and nothing else uses it while the reference is.
    #[allow(clippy::mut_from_ref)]
    pub(super) unsafe fn deref(&self) -> &mut T {
        // SAFETY: the caller's promise.
        unsafe { &mut *self.0 }
    }
}
