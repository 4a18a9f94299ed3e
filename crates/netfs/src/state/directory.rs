//! A directory's entries, by name and in the order of a listing.

use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use crate::limits::ENTRY_BYTES;
use crate::{Entry, InodeId, Kind, Name};

/// The offsets that go on after `.` and after `..`. Those of the entries are greater.
const AFTER_SELF: u64 = 1;
const AFTER_PARENT: u64 = 2;

/// Each entry has a cookie for as long as its name exists, and a listing goes from the newest down.
/// So it has every lasting name once, and ends however many are added meanwhile.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Directory {
    pub(crate) parent: InodeId,
    #[serde(deserialize_with = "super::read_map")]
    by_name: OrdMap<Name, (u64, Child)>,
    #[serde(deserialize_with = "super::read_map")]
    by_cookie: OrdMap<u64, (Name, Child)>,
    last_cookie: u64,
    bytes: u64,
}

/// What an entry names.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Child {
    pub(crate) inode: InodeId,
    pub(crate) kind: Kind,
}

impl Child {
    pub(crate) fn is_directory(self) -> bool {
        self.kind == Kind::Directory
    }
}

impl Directory {
    pub(crate) fn new(parent: InodeId) -> Self {
        let (by_name, by_cookie) = Default::default();
        Self { parent, by_name, by_cookie, last_cookie: AFTER_PARENT, bytes: 0 }
    }

    /// What an entry of this `name` counts towards the size limit.
    pub(crate) fn entry_bytes(name: &Name) -> u64 {
        ENTRY_BYTES + name.len()
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    pub(crate) fn get(&self, name: &Name) -> Option<Child> {
        self.by_name.get(name).map(|&(_, child)| child)
    }

    /// Makes `name` name `child`, or nothing. Returns what it named before.
    pub(crate) fn set(&mut self, name: &Name, child: Option<Child>) -> Option<Child> {
        let old = self.by_name.get(name).copied();
        let cookie = old.map_or(self.last_cookie.saturating_add(1), |(cookie, _)| cookie);
        if let Some(child) = child {
            self.by_name.insert(name.clone(), (cookie, child));
            self.by_cookie.insert(cookie, (name.clone(), child));
            self.last_cookie = self.last_cookie.max(cookie);
            self.bytes = self.bytes.saturating_add(Self::entry_bytes(name));
        } else {
            self.by_name.remove(name);
            self.by_cookie.remove(&cookie);
        }
        self.bytes = self.bytes.saturating_sub(old.map_or(0, |_| Self::entry_bytes(name)));
        old.map(|(_, child)| child)
    }

    /// The entries from `offset` on. The directory's own number is `id`.
    pub(crate) fn list(&self, id: InodeId, offset: u64) -> impl Iterator<Item = Entry> {
        let dots = [(".", id, AFTER_SELF), ("..", self.parent, AFTER_PARENT)].into_iter();
        let dots = dots.filter(move |&(_, _, next)| next > offset).map(|(name, inode, next)| {
            Entry { name: name.into(), inode, kind: Kind::Directory, next }
        });
        let below = if offset > AFTER_PARENT { offset } else { u64::MAX };
        dots.chain(self.by_cookie.range(..below).rev().map(|(&next, (name, child))| Entry {
            name: name.clone(),
            inode: child.inode,
            kind: child.kind,
            next,
        }))
    }
}
