//! The notices that mounts have yet to answer.

use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use crate::InodeId;
use crate::coherence::{BATCH_MAX, End, Mail, Notice, Ticket};

/// A mount has at most one notice for each of its claims.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Mailboxes {
    /// None is empty.
    #[serde(deserialize_with = "super::read_map")]
    by_mount: OrdMap<u64, Mailbox>,
    /// The mounts whose grants count for nothing until they resume. They get no notices.
    #[serde(deserialize_with = "super::read_map")]
    revoked: OrdMap<u64, ()>,
    posted: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Mailbox(#[serde(deserialize_with = "super::read_map")] OrdMap<InodeId, Unanswered>);

/// Stands for all the notices about one inode that are numbered from `first` to `last`.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Unanswered {
    first: u64,
    last: u64,
    end: Option<End>,
}

impl Mailboxes {
    pub(crate) fn is_revoked(&self, mount: u64) -> bool {
        self.revoked.contains_key(&mount)
    }

    pub(crate) fn has_notice(&self, mount: u64, inode: InodeId) -> bool {
        self.by_mount.get(&mount).is_some_and(|mailbox| mailbox.0.contains_key(&inode))
    }

    /// Returns the notice's number.
    pub(crate) fn post(&mut self, mount: u64, inode: InodeId, end: Option<End>) -> u64 {
        self.posted = self.posted.saturating_add(1);
        let new = Unanswered { first: self.posted, last: self.posted, end };
        let notice = self.by_mount.entry(mount).or_default().0.entry(inode).or_insert(new);
        (notice.last, notice.end) = (new.last, end.or(notice.end));
        self.posted
    }

    pub(crate) fn answer(&mut self, mount: u64, inode: InodeId, number: u64) {
        let Some(Mailbox(notices)) = self.by_mount.get_mut(&mount) else { return };
        match notices.get_mut(&inode) {
            Some(notice) if notice.last > number => notice.first = notice.first.max(number + 1),
            _ => drop(notices.remove(&inode)),
        }
        if notices.is_empty() {
            self.by_mount.remove(&mount);
        }
    }

    pub(crate) fn mail(&self, mount: u64, after: u64) -> Mail {
        let mut mail = Mail { notices: Vec::new(), answered: self.posted, posted: self.posted };
        for (&inode, notice) in self.by_mount.get(&mount).iter().flat_map(|it| &it.0) {
            mail.answered = mail.answered.min(notice.first.saturating_sub(1));
            if notice.last > after {
                mail.notices.push(Notice { number: notice.last, inode, end: notice.end });
            }
        }
        mail.notices.sort_unstable_by_key(|notice| notice.number);
        mail.notices.truncate(BATCH_MAX);
        mail
    }

    /// The mounts other than its `holder` that a ticket still waits for.
    pub(crate) fn awaited(&self, ticket: &Ticket, holder: u64) -> impl Iterator<Item = u64> {
        let is_late = |mailbox: &Mailbox| {
            let mut notices = ticket.inodes.iter().filter_map(|inode| mailbox.0.get(inode));
            notices.any(|notice| notice.first <= ticket.number)
        };
        let late = self.by_mount.iter().filter(move |(_, mailbox)| is_late(mailbox));
        late.map(|(&mount, _)| mount).filter(move |&mount| mount != holder)
    }

    pub(crate) fn revoke(&mut self, mount: u64) {
        self.by_mount.remove(&mount);
        self.revoked.insert(mount, ());
    }

    /// For a mount that has no grants any more.
    pub(crate) fn reset(&mut self, mount: u64) {
        self.by_mount.remove(&mount);
        self.revoked.remove(&mount);
    }
}
