//! What lies behind a simulated disk and its open files: names, faults and power.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{io, mem};

use fastrand::Rng;

use super::contents::Contents;

/// A file lives while a name or a handle refers to it.
pub(super) type Inode = Arc<Mutex<Contents>>;

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(super) fn io_failure() -> io::Error {
    io::Error::from_raw_os_error(libc::EIO)
}

/// An atomic change of names: a removal, a creation, or both in a rename.
pub(super) struct Change {
    pub(super) unlink: Option<String>,
    pub(super) link: Option<(String, Inode)>,
}

impl Change {
    fn apply(&self, names: &mut BTreeMap<String, Inode>) {
        if let Some(name) = &self.unlink {
            names.remove(name);
        }
        names.extend(self.link.clone());
    }
}

pub(super) struct Device {
    pub(super) random: Rng,
    pub(super) names: BTreeMap<String, Inode>,
    pub(super) durable_names: BTreeMap<String, Inode>,
    unsynced: Vec<Change>,
    /// That of the newest file.
    identity: u64,
    /// Counts the losses of power. A handle from an earlier one is dead.
    pub(super) boot: u64,
    /// How many more changes and syncs succeed before the disk stops.
    pub(super) operations_left: Option<u64>,
    pub(super) fail_write: bool,
    pub(super) fail_sync: bool,
    pub(super) capacity: Option<u64>,
}

impl Device {
    pub(super) fn new(seed: u64) -> Device {
        Device {
            random: Rng::with_seed(seed),
            names: BTreeMap::new(),
            durable_names: BTreeMap::new(),
            unsynced: Vec::new(),
            identity: seed,
            boot: 0,
            operations_left: None,
            fail_write: false,
            fail_sync: false,
            capacity: None,
        }
    }

    pub(super) fn new_file(&mut self, bytes: Vec<u8>) -> Inode {
        self.identity = self.identity.wrapping_add(1);
        Arc::new(Mutex::new(Contents::durable(self.identity, bytes)))
    }

    pub(super) fn count_operation(&mut self) -> io::Result<()> {
        if let Some(left) = &mut self.operations_left {
            *left = left.checked_sub(1).ok_or_else(io_failure)?;
        }
        Ok(())
    }

    pub(super) fn find(&self, name: &str) -> io::Result<Inode> {
        self.names.get(name).cloned().ok_or_else(|| io::Error::from_raw_os_error(libc::ENOENT))
    }

    pub(super) fn bytes_used(&self) -> u64 {
        self.names.values().map(|inode| lock(inode).len() as u64).sum()
    }

    pub(super) fn change(&mut self, change: Change) -> io::Result<()> {
        self.count_operation()?;
        change.apply(&mut self.names);
        self.unsynced.push(change);
        Ok(())
    }

    /// Gives a name a file, or none, from outside: durably, and whatever the faults.
    pub(super) fn set(&mut self, name: &str, inode: Option<Inode>) {
        self.sync_names();
        let link = inode.map(|inode| (name.to_owned(), inode));
        Change { unlink: Some(name.to_owned()), link }.apply(&mut self.names);
        self.sync_names();
    }

    pub(super) fn sync_names(&mut self) {
        self.unsynced.clear();
        self.durable_names = self.names.clone();
    }

    pub(super) fn lose_power(&mut self) {
        for change in mem::take(&mut self.unsynced) {
            if self.random.bool() {
                change.apply(&mut self.durable_names);
            }
        }
        self.names = self.durable_names.clone();
        for inode in self.names.values() {
            lock(inode).interrupt(&mut self.random);
        }
        self.boot += 1;
        self.operations_left = None;
    }
}
