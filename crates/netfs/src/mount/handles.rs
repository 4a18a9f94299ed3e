//! What a mount has open, so that it can bring the cluster's table in line after a failure.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use crate::{Command, Handle, InodeId};

pub(super) struct MountHandles {
    pub(super) mount: u64,
    table: Mutex<HandleTable>,
}

#[derive(Default)]
pub(super) struct HandleTable {
    last_number: u64,
    /// The command that opens each handle again.
    pub(super) open: BTreeMap<u64, Command>,
    /// Releases that the cluster has not confirmed.
    pub(super) unreleased: Vec<Command>,
}

/// Files and directories have their own commands to open and release them.
#[derive(Clone, Copy)]
pub(super) enum Opened {
    File,
    Directory,
}

impl Opened {
    pub(super) fn open(self, inode: InodeId, handle: Handle) -> Command {
        match self {
            Self::File => Command::Open(inode, handle),
            Self::Directory => Command::Opendir(inode, handle),
        }
    }

    pub(super) fn release(self, handle: Handle) -> Command {
        match self {
            Self::File => Command::Release(handle),
            Self::Directory => Command::Releasedir(handle),
        }
    }
}

impl MountHandles {
    pub(super) fn new() -> Self {
        Self { mount: RandomState::new().hash_one(SystemTime::now()), table: Mutex::default() }
    }

    pub(super) fn table(&self) -> MutexGuard<'_, HandleTable> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A handle that has never been used.
    pub(super) fn next(&self) -> Handle {
        let mut table = self.table();
        table.last_number += 1;
        Handle { mount: self.mount, number: table.last_number }
    }
}
