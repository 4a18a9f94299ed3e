//! What is too long for a reply. The reply names an *attachment*, which its client then fetches in parts.
//!
//! Every replica runs such a command at the same place in the log, so each can give any part. Attachments
//! are not replicated state: a replica may drop one, and no snapshot holds any.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// How long one is kept after its client last said that it wants it.
pub const ATTACHMENT_LEASE: Duration = Duration::from_secs(10);

/// One of which no part has been asked for in so long gives way to a new one.
const IDLE_MIN: Duration = Duration::from_secs(1);

/// What each counts beside its blocks, which bounds their number.
const OVERHEAD_BYTES: u64 = 16 << 10;

/// Where a part starts, in the attachment's own terms. The first starts at zeros.
pub type PartStart = [u64; 3];

/// Bytes that are the same on every replica, whatever is written later.
pub trait Attachment: Send + Sync {
    /// Appends the part at `start`, of up to 5 MiB. Returns where the next starts, if there is one. A
    /// client may ask for any `start`.
    fn part(&self, start: PartStart, out: &mut Vec<u8>) -> Option<PartStart>;

    /// The memory that it keeps from being freed: the address of each block, and its bytes. What several
    /// attachments share counts once.
    fn blocks(&self) -> Vec<(usize, usize)>;
}

/// Those of one replica.
#[derive(Default)]
pub(crate) struct Attachments(Mutex<Table>);

#[derive(Default)]
struct Table {
    by_id: BTreeMap<u64, Kept>,
    /// By address: the bytes of a block, and how often it is held.
    blocks: BTreeMap<usize, (u64, usize)>,
    bytes: u64,
    /// As of the last expiry.
    now: Duration,
}

struct Kept {
    attachment: Arc<dyn Attachment>,
    blocks: Vec<(usize, usize)>,
    wanted_at: Duration,
    read_at: Duration,
}

impl Attachments {
    /// Keeps `attachment` if it is the only one, or if all but idle ones take no more than `bytes_max`.
    pub(crate) fn add(&self, id: u64, attachment: Arc<dyn Attachment>, bytes_max: u64) {
        let (blocks, mut table) = (attachment.blocks(), self.table());
        let now = table.now;
        table.insert(id, Kept { attachment, blocks, wanted_at: now, read_at: now });
        while table.bytes > bytes_max && table.by_id.len() > 1 {
            let idle = table.by_id.iter().filter(|(_, kept)| now >= kept.read_at + IDLE_MIN);
            let Some((&idlest, _)) = idle.min_by_key(|(_, kept)| kept.read_at) else {
                return table.remove(id);
            };
            table.remove(idlest);
        }
    }

    pub(crate) fn read(&self, id: u64) -> Option<Arc<dyn Attachment>> {
        let Table { by_id, now, .. } = &mut *self.table();
        let kept = by_id.get_mut(&id)?;
        (kept.wanted_at, kept.read_at) = (*now, *now);
        Some(kept.attachment.clone())
    }

    pub(crate) fn renew(&self, ids: &[u64]) {
        let Table { by_id, now, .. } = &mut *self.table();
        ids.iter().for_each(|id| _ = by_id.entry(*id).and_modify(|kept| kept.wanted_at = *now));
    }

    pub(crate) fn release(&self, id: u64) {
        self.table().remove(id);
    }

    /// Drops those whose leases have ended. It is also how the table learns the time.
    pub(crate) fn expire(&self, now: Duration) {
        let mut table = self.table();
        if table.now.is_zero() {
            // A replica that has just taken on a snapshot has not known the time.
            table.by_id.values_mut().for_each(|kept| (kept.wanted_at, kept.read_at) = (now, now));
        }
        table.now = now;
        let ended = table.by_id.iter().filter(|(_, kept)| now > kept.wanted_at + ATTACHMENT_LEASE);
        Vec::from_iter(ended.map(|(&id, _)| id)).into_iter().for_each(|id| table.remove(id));
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Table {
    fn insert(&mut self, id: u64, kept: Kept) {
        self.remove(id);
        self.bytes += OVERHEAD_BYTES;
        for &(address, bytes) in &kept.blocks {
            let (bytes, holders) = self.blocks.entry(address).or_insert((bytes as u64, 0));
            self.bytes += if *holders == 0 { *bytes } else { 0 };
            *holders += 1;
        }
        self.by_id.insert(id, kept);
    }

    fn remove(&mut self, id: u64) {
        let Some(kept) = self.by_id.remove(&id) else { return };
        self.bytes -= OVERHEAD_BYTES;
        for (address, _) in kept.blocks {
            if let Entry::Occupied(block) = self.blocks.entry(address).and_modify(|it| it.1 -= 1)
                && block.get().1 == 0
            {
                self.bytes -= block.remove().0;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BYTES_MAX: u64 = 5 << 19;

    /// Holds a mebibyte at each of these addresses.
    struct Blocks(&'static [usize]);

    impl Attachment for Blocks {
        fn part(&self, _: PartStart, _: &mut Vec<u8>) -> Option<PartStart> {
            None
        }

        fn blocks(&self) -> Vec<(usize, usize)> {
            self.0.iter().map(|&address| (address, 1 << 20)).collect()
        }
    }

    fn holding(all: &[&'static [usize]]) -> Attachments {
        let attachments = Attachments::default();
        attachments.expire(IDLE_MIN);
        for (id, &addresses) in (0..).zip(all) {
            attachments.add(id, Arc::new(Blocks(addresses)), BYTES_MAX);
        }
        attachments
    }

    fn ids(attachments: &Attachments) -> Vec<u64> {
        attachments.table().by_id.keys().copied().collect()
    }

    #[test]
    fn shared_blocks_count_once_and_one_attachment_always_fits() {
        assert_eq!(ids(&holding(&[&[1], &[1, 2], &[3], &[2, 2]])), [0, 1, 3]);
        assert_eq!(ids(&holding(&[&[1, 2, 3], &[4]])), [0]);
    }

    #[test]
    fn one_that_is_not_read_gives_way_although_it_is_wanted() {
        let attachments = holding(&[&[1], &[2]]);
        attachments.expire(2 * IDLE_MIN);
        attachments.renew(&[0, 1]);
        attachments.read(0);
        attachments.add(2, Arc::new(Blocks(&[3])), BYTES_MAX);
        assert_eq!(ids(&attachments), [0, 2]);
    }

    #[test]
    fn nothing_is_left_of_those_that_are_released_or_not_renewed() {
        let attachments = holding(&[&[1], &[1, 2]]);
        attachments.expire(ATTACHMENT_LEASE);
        attachments.renew(&[1]);
        attachments.expire(2 * ATTACHMENT_LEASE);
        assert_eq!(ids(&attachments), [1]);
        attachments.release(1);
        let table = attachments.table();
        assert_eq!((table.bytes, table.blocks.len()), (0, 0));
    }
}
