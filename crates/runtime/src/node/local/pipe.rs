//! Frames between two threads of one process, or from one thread to itself.

use std::mem;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// An empty buffer with more room than this gives it back.
const KEPT_BYTES_MAX: usize = 2 << 20;

/// One direction. Its ends swap whole buffers with it, once in a turn.
#[derive(Default)]
struct Pipe {
    frames: Mutex<Vec<u8>>,
    /// The length of `frames`, so that an idle reader takes no lock.
    bytes: AtomicUsize,
    is_closed: AtomicBool,
}

impl Pipe {
    fn lock(&self) -> MutexGuard<'_, Vec<u8>> {
        self.frames.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One end of a pair of pipes. It wakes nobody. Dropping it sends what is queued, and closes it.
#[derive(Default)]
pub(super) struct PipeEnd {
    outgoing: Arc<Pipe>,
    incoming: Arc<Pipe>,
    unsent: Vec<u8>,
    unread: Frames,
    received: u64,
}

/// Frames that have arrived.
#[derive(Default)]
pub(super) struct Frames {
    /// Each behind its length.
    bytes: Vec<u8>,
    read: usize,
}

impl Frames {
    pub(super) fn pop(&mut self) -> Option<&[u8]> {
        let (length, rest) = self.bytes[self.read..].split_first_chunk()?;
        let frame = &rest[..usize::from_ne_bytes(*length)];
        self.read += length.len() + frame.len();
        Some(frame)
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes.len() - self.read
    }
}

impl PipeEnd {
    pub(super) fn pair() -> (Self, Self) {
        let (first, mut second) = (Self::default(), Self::default());
        (second.outgoing, second.incoming) = (first.incoming.clone(), first.outgoing.clone());
        (first, second)
    }

    /// Queues one frame, made of `parts`.
    pub(super) fn send(&mut self, parts: &[&[u8]]) {
        let length: usize = parts.iter().map(|part| part.len()).sum();
        self.unsent.extend_from_slice(&length.to_ne_bytes());
        parts.iter().for_each(|part| self.unsent.extend_from_slice(part));
    }

    /// Lets the other end see what is queued. Returns whether there was anything.
    pub(super) fn flush(&mut self) -> bool {
        if self.unsent.is_empty() {
            return false;
        }
        let mut frames = self.outgoing.lock();
        if frames.is_empty() {
            mem::swap(&mut *frames, &mut self.unsent);
        } else {
            frames.append(&mut self.unsent);
        }
        self.outgoing.bytes.store(frames.len(), Relaxed);
        drop(frames);
        recycle(&mut self.unsent);
        true
    }

    /// The bytes that the other end has not taken.
    pub(super) fn backlog(&self) -> usize {
        self.unsent.len() + self.outgoing.bytes.load(Relaxed)
    }

    pub(super) fn received(&self) -> u64 {
        self.received
    }

    pub(super) fn has_frames(&self) -> bool {
        self.unread.bytes() > 0 || self.incoming.bytes.load(Relaxed) > 0
    }

    /// Whether the other end is gone, and all its frames have been taken.
    pub(super) fn has_ended(&self) -> bool {
        self.incoming.is_closed.load(Acquire) && !self.has_frames()
    }

    /// The next frames. They are to be [put back](Self::put_back), read or not.
    pub(super) fn take(&mut self) -> Frames {
        let mut unread = mem::take(&mut self.unread);
        if unread.bytes() == 0 {
            let mut frames = self.incoming.lock();
            mem::swap(&mut *frames, &mut unread.bytes);
            self.incoming.bytes.store(0, Relaxed);
            self.received += unread.bytes() as u64;
        }
        unread
    }

    pub(super) fn put_back(&mut self, mut frames: Frames) {
        if frames.bytes() == 0 {
            recycle(&mut frames.bytes);
            frames.read = 0;
        }
        self.unread = frames;
    }
}

impl Drop for PipeEnd {
    fn drop(&mut self) {
        self.flush();
        self.outgoing.is_closed.store(true, Release);
    }
}

fn recycle(buffer: &mut Vec<u8>) {
    buffer.clear();
    buffer.shrink_to(KEPT_BYTES_MAX);
}
