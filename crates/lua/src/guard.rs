//! Counts a script's steps, and leaves it at a bound.
//!
//! Leaving is a `longjmp`, as Lua's own errors are. So no frame between [`guarded`] and a call of Lua, [`spend`] or
//! [`leave`] may own anything that has a destructor.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::ptr;

/// Why a script was left unfinished.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Halt {
    /// It has used all its steps.
    Steps = 1,
    /// It has filled its [heap](crate::limits::HEAP_BYTES_MAX).
    Memory,
    /// Its host has said [`Stop`](crate::Stop).
    Stopped,
}

unsafe extern "C-unwind" {
    fn psmr_lua_guard(
        body: unsafe extern "C-unwind" fn(*mut c_void),
        data: *mut c_void,
        steps: *mut i64,
        power: extern "C" fn(f64, f64) -> f64,
    ) -> c_int;
    fn psmr_lua_leave(reason: c_int) -> !;
    fn psmr_lua_spend(steps: usize);
    safe fn psmr_lua_steps_left() -> u64;
}

/// Runs `body` in the C locale, and takes what it spends off `steps`.
pub(crate) fn guarded(steps: &mut u64, mut body: &mut dyn FnMut()) -> Result<(), Halt> {
    unsafe extern "C-unwind" fn enter(body: *mut c_void) {
        // SAFETY: this is the pointer that is passed below.
        unsafe { (*body.cast::<&mut dyn FnMut()>())() }
    }
    extern "C" fn power(base: f64, exponent: f64) -> f64 {
        libm::pow(base, exponent)
    }
    let _locale = PlainLocale::enter();
    let mut left = i64::try_from(*steps).unwrap_or(i64::MAX);
    // SAFETY: both pointers outlive the call.
    let reason = unsafe { psmr_lua_guard(enter, (&raw mut body).cast(), &raw mut left, power) };
    *steps = left.max(0) as u64;
    let halts = [Halt::Steps, Halt::Memory, Halt::Stopped];
    halts.into_iter().find(|&halt| halt as c_int == reason).map_or(Ok(()), Err)
}

/// Of the script that is running.
pub(crate) fn steps_left() -> u64 {
    psmr_lua_steps_left()
}

/// # Safety
///
/// Only within [`guarded`], and as the module says.
pub(crate) unsafe fn spend(steps: usize) {
    // SAFETY: the caller's.
    unsafe { psmr_lua_spend(steps) }
}

/// # Safety
///
/// As for [`spend`].
pub(crate) unsafe fn leave(halt: Halt) -> ! {
    // SAFETY: the caller's.
    unsafe { psmr_lua_leave(halt as c_int) }
}

/// Puts this thread into the C locale, whatever the program has set, and holds the one to go back to.
struct PlainLocale(libc::locale_t);

impl PlainLocale {
    fn enter() -> Self {
        fn plain() -> libc::locale_t {
            // SAFETY: the name is a C string. The C library has one object for this locale, so nothing leaks.
            unsafe { libc::newlocale(libc::LC_ALL_MASK, c"C".as_ptr(), ptr::null_mut()) }
        }
        thread_local!(static PLAIN: libc::locale_t = plain());
        // SAFETY: the locale is never freed.
        Self(PLAIN.with(|&plain| unsafe { libc::uselocale(plain) }))
    }
}

impl Drop for PlainLocale {
    fn drop(&mut self) {
        // SAFETY: it was this thread's locale a moment ago.
        unsafe { libc::uselocale(self.0) };
    }
}
