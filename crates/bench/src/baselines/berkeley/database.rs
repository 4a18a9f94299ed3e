//! A safe handle on one of Berkeley DB's B-trees.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr;

use psmr_kvstore::Bytes;

/// The longest key or value. With it, a read needs no allocation.
const BYTES_MAX: usize = 1024;

const PAGE_BYTES: u32 = 4096;

unsafe extern "C" {
    #[link_name = "psmr_db_not_found"]
    safe static NOT_FOUND: c_int;
    #[link_name = "psmr_db_key_exists"]
    safe static KEY_EXISTS: c_int;
    #[link_name = "psmr_db_deadlock"]
    safe static DEADLOCK: c_int;

    fn psmr_db_open(cache_gibibytes: u32, page_bytes: u32, opened: *mut *mut c_void) -> c_int;
    fn psmr_db_close(db: *mut c_void);
    fn psmr_db_read(
        db: *mut c_void,
        key: *const u8,
        key_size: u32,
        value: *mut u8,
        size: *mut u32,
    ) -> c_int;
    fn psmr_db_insert(
        db: *mut c_void,
        key: *const u8,
        key_size: u32,
        value: *const u8,
        size: u32,
    ) -> c_int;
    fn psmr_db_update(
        db: *mut c_void,
        key: *const u8,
        key_size: u32,
        value: *const u8,
        size: u32,
    ) -> c_int;
    fn psmr_db_delete(db: *mut c_void, key: *const u8, key_size: u32) -> c_int;
    safe fn db_strerror(error: c_int) -> *const c_char;
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Refusal {
    #[error("no such key")]
    NotFound,
    #[error("the key exists")]
    Exists,
    #[error("{0}")]
    Other(String),
}

pub(super) struct Database(*mut c_void);

// SAFETY: the handle is opened with `DB_THREAD`, which lets any threads use it at once.
unsafe impl Send for Database {}
// SAFETY: as for `Send`.
unsafe impl Sync for Database {}

impl Database {
    pub(super) fn open(cache_gibibytes: u32) -> Result<Database, Refusal> {
        let mut handle = ptr::null_mut();
        // SAFETY: `handle` can be written.
        attempt(|| unsafe { psmr_db_open(cache_gibibytes, PAGE_BYTES, &raw mut handle) })?;
        Ok(Database(handle))
    }

    pub(super) fn read(&self, key: &[u8]) -> Result<Bytes, Refusal> {
        let (mut value, mut size, key_size) = ([0; BYTES_MAX], 0, length(key)?);
        attempt(|| {
            size = BYTES_MAX as u32;
            // SAFETY: the handle is open, and each pointer has as many bytes as its size says.
            unsafe {
                psmr_db_read(self.0, key.as_ptr(), key_size, value.as_mut_ptr(), &raw mut size)
            }
        })?;
        Ok(value[..size as usize].into())
    }

    pub(super) fn insert(&self, key: &[u8], value: &[u8]) -> Result<(), Refusal> {
        let (key_size, size) = (length(key)?, length(value)?);
        // SAFETY: as in `read`.
        attempt(|| unsafe { psmr_db_insert(self.0, key.as_ptr(), key_size, value.as_ptr(), size) })
    }

    pub(super) fn update(&self, key: &[u8], value: &[u8]) -> Result<(), Refusal> {
        let (key_size, size) = (length(key)?, length(value)?);
        // SAFETY: as in `read`.
        attempt(|| unsafe { psmr_db_update(self.0, key.as_ptr(), key_size, value.as_ptr(), size) })
    }

    pub(super) fn delete(&self, key: &[u8]) -> Result<(), Refusal> {
        let key_size = length(key)?;
        // SAFETY: as in `read`.
        attempt(|| unsafe { psmr_db_delete(self.0, key.as_ptr(), key_size) })
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        // SAFETY: the handle is open, and nobody else has it.
        unsafe { psmr_db_close(self.0) };
    }
}

fn length(bytes: &[u8]) -> Result<u32, Refusal> {
    let too_long = || Refusal::Other(format!("a key or a value is over {BYTES_MAX} bytes"));
    (bytes.len() <= BYTES_MAX).then_some(bytes.len() as u32).ok_or_else(too_long)
}

/// Makes a `call`, and again whenever the library has chosen it to end a deadlock.
fn attempt(mut call: impl FnMut() -> c_int) -> Result<(), Refusal> {
    loop {
        return match call() {
            0 => Ok(()),
            error if error == DEADLOCK => continue,
            error if error == NOT_FOUND => Err(Refusal::NotFound),
            error if error == KEY_EXISTS => Err(Refusal::Exists),
            error => {
                // SAFETY: the library has a terminated text for every number.
                let text = unsafe { CStr::from_ptr(db_strerror(error)) };
                Err(Refusal::Other(text.to_string_lossy().into_owned()))
            }
        };
    }
}
