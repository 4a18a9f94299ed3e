//! Small files that hold their contents twice.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use crc32c::crc32c;

use crate::aligned::{Aligned, PAGE_BYTES};
use crate::format::{Fields, NO_OWNER, PREAMBLE_BYTES, Preamble};
use crate::handle::{Handle, PendingFile};
use crate::{Caching, Disk, Error};

pub(crate) const VALUE_BYTES_MAX: usize = 64 << 10;
/// The largest value, and a page for headers.
const COPY_BYTES_MAX: usize = VALUE_BYTES_MAX + PAGE_BYTES;
pub(crate) const COPY_OFFSETS: [u64; 2] = [0, COPY_BYTES_MAX as u64];

const PREAMBLE: Preamble = Preamble { magic: b"psmr-val", owner: NO_OWNER };

/// Reads what [`write_value`] wrote, or `None` if there is no such file.
pub fn read_value(disk: &Arc<dyn Disk>, name: &str) -> Result<Option<Vec<u8>>, Error> {
    let Some(file) = Handle::open(&**disk, name, Caching::Direct)? else { return Ok(None) };
    Ok(read_copies(&file, PREAMBLE)?.pop())
}

/// Writes a value anew if it is down to one sound copy, and returns whether it was.
pub fn repair_value(disk: &Arc<dyn Disk>, name: &str) -> Result<bool, Error> {
    let Some(file) = Handle::open(&**disk, name, Caching::Direct)? else { return Ok(false) };
    match &read_copies(&file, PREAMBLE)?[..] {
        [only] => write_value(disk, name, only).map(|()| true),
        _ => Ok(false),
    }
}

/// Durably replaces a value of up to 64 KiB. A crash leaves the old value or the new one.
pub fn write_value(disk: &Arc<dyn Disk>, name: &str, value: &[u8]) -> Result<(), Error> {
    check_length(disk, name, value)?;
    replace_copies(disk, name, PREAMBLE, value).map(drop)
}

fn check_length(disk: &Arc<dyn Disk>, name: &str, value: &[u8]) -> Result<(), Error> {
    if value.len() > VALUE_BYTES_MAX {
        return Err(Error::io("write", &disk.path(name))(io::Error::from(ErrorKind::FileTooLarge)));
    }
    Ok(())
}

/// Like [`write_value`], but binds the value to its new file, so that a copy of that can be told.
pub fn write_bound_value(disk: &Arc<dyn Disk>, name: &str, value: &[u8]) -> Result<(), Error> {
    check_length(disk, name, value)?;
    let pending = PendingFile::create(disk, name, Caching::Direct)?;
    let contents = [&pending.handle.identity()?, value].concat();
    commit_copies(pending, PREAMBLE, &contents).map(drop)
}

/// Reads what [`write_bound_value`] wrote, and whether the file is a copy of the one that it made.
pub fn read_bound_value(
    disk: &Arc<dyn Disk>,
    name: &str,
) -> Result<Option<(Vec<u8>, bool)>, Error> {
    let Some(file) = Handle::open(&**disk, name, Caching::Direct)? else { return Ok(None) };
    let (identity, mut bound_to) = (file.identity()?, read_copies(&file, PREAMBLE)?.swap_remove(0));
    let value = bound_to.split_off(identity.len().min(bound_to.len()));
    Ok(Some((value, bound_to != identity)))
}

/// Fills the empty `buffer` with one copy, in whole pages.
pub(crate) fn encode_copy(preamble: Preamble, contents: &[u8], buffer: &mut Aligned) {
    buffer.extend(&preamble.encode());
    buffer.extend(&(contents.len() as u32).to_le_bytes());
    buffer.extend(contents);
    let checksum = crc32c(&buffer[PREAMBLE_BYTES..]);
    buffer.extend(&checksum.to_le_bytes());
    buffer.pad_to_page();
}

fn decode_copy(copy: &[u8]) -> Option<&[u8]> {
    let body = copy.get(PREAMBLE_BYTES..)?;
    let mut fields = Fields(body);
    let length = fields.u32()? as usize;
    let contents = fields.bytes(length)?;
    (fields.u32()? == crc32c(&body[..4 + length])).then_some(contents)
}

/// The contents of the sound copies: at least one.
pub(crate) fn read_copies(file: &Handle, preamble: Preamble) -> Result<Vec<Vec<u8>>, Error> {
    let length = file.len()?.min(2 * COPY_BYTES_MAX as u64) as usize;
    let mut bytes = Aligned::zeroed(length - length % PAGE_BYTES);
    let failures = file.read_pages_at(0, &mut bytes)?;
    let mut sound = Vec::new();
    for copy in bytes.chunks(COPY_BYTES_MAX) {
        if preamble.opens(copy, &file.path)? {
            sound.extend(decode_copy(copy).map(<[u8]>::to_vec));
        }
    }
    if sound.is_empty() {
        // The whole disk may be at fault, and that may pass.
        let damaged = || Error::damaged(&file.path, "neither of its two copies is readable");
        return Err(failures.into_values().next().unwrap_or_else(damaged));
    }
    Ok(sound)
}

/// Puts a new file in place of the old one, which may be down to its last sound copy.
pub(crate) fn replace_copies(
    disk: &Arc<dyn Disk>,
    name: &str,
    preamble: Preamble,
    contents: &[u8],
) -> Result<Handle, Error> {
    commit_copies(PendingFile::create(disk, name, Caching::Direct)?, preamble, contents)
}

fn commit_copies(
    pending: PendingFile,
    preamble: Preamble,
    contents: &[u8],
) -> Result<Handle, Error> {
    let mut copy = Aligned::default();
    encode_copy(preamble, contents, &mut copy);
    COPY_OFFSETS.into_iter().try_for_each(|offset| pending.handle.write_at(offset, &copy))?;
    pending.commit()
}
