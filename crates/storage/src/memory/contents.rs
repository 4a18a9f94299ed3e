//! The bytes of a simulated file, and what a loss of power does to them.

use std::collections::BTreeSet;
use std::mem;

use fastrand::Rng;

use crate::aligned::PAGE_BYTES;

const SECTOR_BYTES: usize = 512;

#[derive(Default)]
pub(super) struct Contents {
    pub(super) identity: u64,
    durable: Vec<u8>,
    /// Offsets and bytes, oldest first.
    unsynced: Vec<(usize, Vec<u8>)>,
    /// The offsets of the pages that cannot be read until all of one is written again.
    unreadable: BTreeSet<usize>,
}

impl Contents {
    pub(super) fn durable(identity: u64, bytes: Vec<u8>) -> Contents {
        Contents { identity, durable: bytes, ..Contents::default() }
    }

    pub(super) fn synced_part(&self) -> Vec<u8> {
        self.durable.clone()
    }

    pub(super) fn len(&self) -> usize {
        let ends = self.unsynced.iter().map(|(offset, bytes)| offset + bytes.len());
        ends.fold(self.durable.len(), usize::max)
    }

    pub(super) fn read(&self, offset: usize, buffer: &mut [u8]) {
        buffer.fill(0);
        let unsynced = self.unsynced.iter().map(|(start, bytes)| (*start, bytes));
        for (start, bytes) in [(0, &self.durable)].into_iter().chain(unsynced) {
            let (from, to) = (start.max(offset), (start + bytes.len()).min(offset + buffer.len()));
            if from < to {
                buffer[from - offset..to - offset]
                    .copy_from_slice(&bytes[from - start..to - start]);
            }
        }
    }

    pub(super) fn write(&mut self, offset: usize, bytes: &[u8]) {
        self.unreadable.retain(|&page| page < offset || page + PAGE_BYTES > offset + bytes.len());
        self.unsynced.push((offset, bytes.to_vec()));
    }

    /// Returns whether the byte is on the disk.
    pub(super) fn make_unreadable(&mut self, byte: usize) -> bool {
        let exists = byte < self.durable.len();
        self.unreadable.extend(exists.then_some(byte - byte % PAGE_BYTES));
        exists
    }

    pub(super) fn is_readable(&self, offset: usize, length: usize) -> bool {
        self.unreadable.range(offset - offset % PAGE_BYTES..offset + length).next().is_none()
    }

    pub(super) fn sync(&mut self) {
        for (offset, bytes) in mem::take(&mut self.unsynced) {
            self.area(offset, bytes.len()).copy_from_slice(&bytes);
        }
    }

    /// Drops, keeps or tears each unsynced write.
    pub(super) fn interrupt(&mut self, random: &mut Rng) {
        for (offset, bytes) in mem::take(&mut self.unsynced) {
            match random.u8(..3) {
                0 => {}
                1 => self.area(offset, bytes.len()).copy_from_slice(&bytes),
                _ => self.tear(offset, &bytes, random),
            }
        }
    }

    /// Each sector ends up old or new, or now and then garbled.
    fn tear(&mut self, mut offset: usize, mut bytes: &[u8], random: &mut Rng) {
        let lost_sixteenths = random.u8(1..12);
        while !bytes.is_empty() {
            let length = bytes.len().min(SECTOR_BYTES - offset % SECTOR_BYTES);
            if random.u8(..16) >= lost_sixteenths {
                self.area(offset, length).copy_from_slice(&bytes[..length]);
            } else if random.u8(..8) == 0 {
                random.fill(self.area(offset, length));
            }
            (offset, bytes) = (offset + length, &bytes[length..]);
        }
    }

    /// Returns whether the bit is on the disk.
    pub(super) fn flip(&mut self, bit: u64) -> bool {
        self.durable.get_mut((bit / 8) as usize).map(|byte| *byte ^= 1 << (bit % 8)).is_some()
    }

    fn area(&mut self, offset: usize, length: usize) -> &mut [u8] {
        self.durable.resize(self.durable.len().max(offset + length), 0);
        &mut self.durable[offset..][..length]
    }
}
