//! What is too long for a reply. The reply names an *attachment*, which its client then fetches in parts.
//!
//! Every replica runs such a command at the same place in the log, so each can give any part. Attachments
//! are not replicated state: a replica may drop one, and no snapshot holds any.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// How long one is kept after its client last said that it wants it.
const ATTACHMENT_LEASE: Duration = Duration::from_secs(10);

/// How often a client says so, and whether it is reading.
pub const ATTACHMENT_RENEWAL: Duration = Duration::from_secs(1);

/// One that has not been read for so long is idle.
const IDLE_MIN: Duration = ATTACHMENT_RENEWAL.saturating_mul(3);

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

    /// Whether its command only reads, so that its client could ask again.
    fn is_repeatable(&self) -> bool;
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
    /// Keeps `attachment` if enough others give way that it is alone, or that all take no more than `bytes_max`.
    pub(crate) fn add(&self, id: u64, attachment: Arc<dyn Attachment>, bytes_max: u64) {
        let (blocks, mut table) = (attachment.blocks(), self.table());
        let now = table.now;
        table.insert(id, Kept { attachment, blocks, wanted_at: now, read_at: now });
        if table.is_within(bytes_max) {
            return;
        }
        let (mut yielding, mut removed) = (table.yielding_to(id).into_iter(), Vec::new());
        while !table.is_within(bytes_max) {
            let Some(other) = yielding.next() else {
                table.remove(id);
                break;
            };
            removed.extend(table.remove(other).map(|kept| (other, kept)));
        }
        // Blocks are shared, so only now is it known which have gone in vain.
        for (other, kept) in removed.into_iter().rev() {
            table.insert(other, kept);
            if !table.is_within(bytes_max) {
                table.remove(other);
            }
        }
    }

    pub(crate) fn read(&self, id: u64) -> Option<Arc<dyn Attachment>> {
        let Table { by_id, now, .. } = &mut *self.table();
        let kept = by_id.get_mut(&id)?;
        (kept.wanted_at, kept.read_at) = (*now, *now);
        Some(kept.attachment.clone())
    }

    pub(crate) fn renew(&self, ids: &[u64], are_read: bool) {
        let Table { by_id, now, .. } = &mut *self.table();
        for id in ids {
            let Some(kept) = by_id.get_mut(id) else { continue };
            (kept.wanted_at, kept.read_at) = (*now, if are_read { *now } else { kept.read_at });
        }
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
        Vec::from_iter(ended.map(|(&id, _)| id)).into_iter().for_each(|id| _ = table.remove(id));
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Table {
    fn is_within(&self, bytes_max: u64) -> bool {
        self.bytes <= bytes_max || self.by_id.len() == 1
    }

    /// Those that give way to the `new` one, in that order. A read's does if it is idle or the new one is a
    /// write's, and a write's if both hold.
    fn yielding_to(&self, new: u64) -> Vec<u64> {
        let is_write = !self.by_id[&new].attachment.is_repeatable();
        let others = self.by_id.iter().filter(|(id, _)| **id != new);
        let mut yielding = Vec::from_iter(others.filter_map(|(&id, kept)| {
            let (is_read, is_idle) =
                (kept.attachment.is_repeatable(), self.now >= kept.read_at + IDLE_MIN);
            let yields = if is_read { is_idle || is_write } else { is_idle && is_write };
            yields.then_some((!is_read, kept.read_at, id))
        }));
        yielding.sort_unstable();
        yielding.into_iter().map(|(.., id)| id).collect()
    }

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

    fn remove(&mut self, id: u64) -> Option<Kept> {
        let kept = self.by_id.remove(&id)?;
        self.bytes -= OVERHEAD_BYTES;
        for &(address, _) in &kept.blocks {
            if let Entry::Occupied(block) = self.blocks.entry(address).and_modify(|it| it.1 -= 1)
                && block.get().1 == 0
            {
                self.bytes -= block.remove().0;
            }
        }
        Some(kept)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BYTES_MAX: u64 = 5 << 19;

    /// Holds a mebibyte at each of these addresses.
    struct Blocks(&'static [usize], bool);

    fn of_read(addresses: &'static [usize]) -> Arc<Blocks> {
        Arc::new(Blocks(addresses, true))
    }

    fn of_write(addresses: &'static [usize]) -> Arc<Blocks> {
        Arc::new(Blocks(addresses, false))
    }

    impl Attachment for Blocks {
        fn part(&self, _: PartStart, _: &mut Vec<u8>) -> Option<PartStart> {
            None
        }

        fn blocks(&self) -> Vec<(usize, usize)> {
            self.0.iter().map(|&address| (address, 1 << 20)).collect()
        }

        fn is_repeatable(&self) -> bool {
            self.1
        }
    }

    fn holding(all: &[&'static [usize]]) -> Attachments {
        let attachments = Attachments::default();
        attachments.expire(IDLE_MIN);
        for (id, &addresses) in (0..).zip(all) {
            attachments.add(id, of_read(addresses), BYTES_MAX);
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
        attachments.renew(&[0, 1], false);
        attachments.read(0);
        attachments.add(2, of_read(&[3]), BYTES_MAX);
        assert_eq!(ids(&attachments), [0, 2]);
    }

    #[test]
    fn none_gives_way_in_vain() {
        let attachments = holding(&[&[1], &[1], &[2]]);
        attachments.expire(2 * IDLE_MIN);
        attachments.renew(&[1], true);
        attachments.add(3, of_read(&[3, 4]), BYTES_MAX);
        assert_eq!(ids(&attachments), [0, 1, 2]);
        attachments.add(4, of_read(&[3]), BYTES_MAX);
        assert_eq!(ids(&attachments), [0, 1, 4]);
    }

    #[test]
    fn those_of_writes_come_before_those_of_reads() {
        let attachments = holding(&[&[1], &[2]]);
        (2..5)
            .zip([&[3], &[4], &[5]])
            .for_each(|(id, it)| attachments.add(id, of_write(it), BYTES_MAX));
        assert_eq!(ids(&attachments), [2, 3]);
        attachments.expire(2 * IDLE_MIN);
        attachments.add(5, of_read(&[6]), BYTES_MAX);
        attachments.add(6, of_write(&[7]), BYTES_MAX);
        assert_eq!(ids(&attachments), [3, 6]);
    }

    #[test]
    fn nothing_is_left_of_those_that_are_released_or_not_renewed() {
        let attachments = holding(&[&[1], &[1, 2]]);
        attachments.expire(ATTACHMENT_LEASE);
        attachments.renew(&[1], false);
        attachments.expire(2 * ATTACHMENT_LEASE);
        assert_eq!(ids(&attachments), [1]);
        attachments.release(1);
        let table = attachments.table();
        assert_eq!((table.bytes, table.blocks.len()), (0, 0));
    }
}
