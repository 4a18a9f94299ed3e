//! Buffers that have been used, so that a steady flow of commands allocates none.

use crate::limits::BATCH_BYTES_MAX;

const BUFFERS_MAX: usize = 64;

/// Each has room for a batch.
#[derive(Default)]
pub(crate) struct BufferPool(Vec<Vec<u8>>);

impl BufferPool {
    pub(crate) fn copy_of(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut buffer = self.0.pop().unwrap_or_else(|| Vec::with_capacity(BATCH_BYTES_MAX));
        buffer.extend_from_slice(bytes);
        buffer
    }

    pub(crate) fn keep(&mut self, mut buffer: Vec<u8>) {
        if self.0.len() < BUFFERS_MAX && buffer.capacity() == BATCH_BYTES_MAX {
            buffer.clear();
            self.0.push(buffer);
        }
    }
}
