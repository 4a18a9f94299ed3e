//! What the libraries know of the run that is under way.

#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::ptr;

use super::cjson;
use crate::host::{Host, Protocol};
use crate::script::Digest;

thread_local!(static CURRENT: Cell<*const ()> = const { Cell::new(ptr::null()) });

/// Nothing may call Lua while it has borrowed one of the cells.
pub(crate) struct Run<'a> {
    pub(crate) digest: Digest,
    /// In which the host answers.
    pub(crate) protocol: Cell<Protocol>,
    pub(super) host: RefCell<&'a mut dyn Host>,
    pub(super) host_reply: RefCell<&'a mut Vec<u8>>,
    /// The state of `math.random`, once that has a seed.
    pub(super) random: Cell<Option<u64>>,
    pub(super) json: Cell<cjson::Settings>,
    /// The calls of `redis.log` so far.
    pub(super) lines: Cell<usize>,
}

impl<'a> Run<'a> {
    pub(crate) fn new(host: &'a mut dyn Host, digest: Digest, host_reply: &'a mut Vec<u8>) -> Self {
        let (host, host_reply) = (RefCell::new(host), RefCell::new(host_reply));
        let (random, json, lines) = Default::default();
        Self { digest, protocol: Cell::new(Protocol::Resp2), host, host_reply, random, json, lines }
    }

    /// Makes this the thread's run while `body` lasts.
    pub(crate) fn enter<T>(&self, body: impl FnOnce() -> T) -> T {
        struct Exit;
        impl Drop for Exit {
            fn drop(&mut self) {
                CURRENT.set(ptr::null());
            }
        }
        assert!(CURRENT.replace(ptr::from_ref(self).cast()).is_null(), "a host has run a script");
        let _exit = Exit;
        body()
    }

    pub(crate) fn with<T>(look: impl FnOnce(&Run<'_>) -> T) -> T {
        // SAFETY: it is set only while `enter` borrows the run, and `look` can keep nothing of that lifetime.
        look(unsafe { CURRENT.get().cast::<Run<'_>>().as_ref() }.expect("a script is running"))
    }
}
