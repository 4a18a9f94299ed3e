//! What a slot holds, and the reuse of its memory.

use std::ops::Deref;
use std::sync::Arc;

/// Buffers of up to so many bytes are reused.
const REUSED_BYTES_MAX: usize = 8 << 10;
/// How many are kept of each size.
const SPARES_MAX: usize = 256;

/// The bytes in a slot, which the stream never looks inside. Clones share them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Batch(Arc<Vec<u8>>);

impl Deref for Batch {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl From<&[u8]> for Batch {
    fn from(bytes: &[u8]) -> Self {
        bytes.to_vec().into()
    }
}

impl From<Vec<u8>> for Batch {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Arc::new(bytes))
    }
}

/// Batches that the log is done with, so that a steady stream allocates none.
#[derive(Default)]
pub(crate) struct BatchPool {
    /// By the logarithm of their capacity.
    by_size: [Vec<Batch>; REUSED_BYTES_MAX.ilog2() as usize + 1],
}

impl BatchPool {
    pub(crate) fn copy_of(&mut self, bytes: &[u8]) -> Batch {
        let capacity = bytes.len().next_power_of_two();
        let Some(pool) = self.by_size.get_mut(capacity.ilog2() as usize) else {
            return bytes.into();
        };
        let mut batch = pool.pop().unwrap_or_else(|| Vec::with_capacity(capacity).into());
        let buffer = Arc::make_mut(&mut batch.0);
        buffer.clear();
        buffer.extend_from_slice(bytes);
        batch
    }

    pub(crate) fn keep(&mut self, batch: Batch) {
        let size = batch.0.capacity().checked_ilog2().filter(|_| Arc::strong_count(&batch.0) == 1);
        if let Some(pool) = size.and_then(|size| self.by_size.get_mut(size as usize))
            && pool.len() < SPARES_MAX
        {
            pool.push(batch);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_is_reused_only_once_nobody_else_holds_it() {
        let mut pool = BatchPool::default();
        let held = pool.copy_of(b"first");
        pool.keep(held.clone());
        let second = pool.copy_of(b"second");
        assert_eq!((&*held, &*second), (&b"first"[..], &b"second"[..]));

        let address = second.as_ptr();
        pool.keep(second);
        let third = pool.copy_of(b"third");
        assert_eq!((third.as_ptr(), &*third), (address, &b"third"[..]));
    }
}
