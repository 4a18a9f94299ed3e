//! How many entries one `XREAD` or `XREADGROUP` gives. The rest are for the next.

use std::iter;

use crate::Bytes;
use crate::limits::{PAGE_BYTES_MAX, WORK_STEPS_MAX};

/// No more than this encloses the fields of an entry, with its id, or the entries of a key.
const FRAMING_BYTES_MAX: usize = 64;

/// The pending entries of one read then also take well under the margin of a full store.
const DELIVERY_STEPS_MAX: usize = WORK_STEPS_MAX / 4;

/// The room that is left in a reply.
pub(super) struct Page {
    bytes: usize,
    entries: usize,
    is_empty: bool,
}

impl Page {
    /// For the entries of these `keys`, each of which takes so many `steps` to deliver.
    pub(super) fn new(keys: &[Bytes], steps: usize) -> Self {
        let framing: usize = keys.iter().map(|key| key.len() + FRAMING_BYTES_MAX).sum();
        let bytes = PAGE_BYTES_MAX.saturating_sub(framing + FRAMING_BYTES_MAX);
        Self { bytes, entries: DELIVERY_STEPS_MAX / steps, is_empty: true }
    }

    /// As many of `entries` as fit. The very first always does, or a reader would never learn of it.
    pub(super) fn fill<T>(
        &mut self,
        mut entries: impl Iterator<Item = T>,
        fields: fn(&T) -> &[Bytes],
    ) -> Vec<T> {
        let next = || {
            let entry = (self.entries > 0).then(|| entries.next())??;
            let bytes = FRAMING_BYTES_MAX + fields(&entry).iter().map(encoded_len).sum::<usize>();
            let fits = self.is_empty || bytes <= self.bytes;
            self.entries = if fits { self.entries - 1 } else { 0 };
            (self.bytes, self.is_empty) = (self.bytes.saturating_sub(bytes), false);
            fits.then_some(entry)
        };
        iter::from_fn(next).collect()
    }
}

fn encoded_len(word: &Bytes) -> usize {
    "$\r\n\r\n".len() + itoa::Buffer::new().format(word.len()).len() + word.len()
}
