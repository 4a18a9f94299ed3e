//! The file system as the runtime sees it.

use psmr_runtime::Dependency::{Always, EqualKey};
use psmr_runtime::{Abort, Access, Dependencies, Key, Service, State};

use crate::state::{Failure, Fs, FsService, Partition, Shared};
use crate::{Command, Error, Reply, Settings, Time};

/// The file-system service.
#[derive(Clone, Debug)]
pub struct NetFs {
    pub(crate) settings: Settings,
    dependencies: Dependencies<Class>,
}

/// The kinds of command in the C-Dep table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Class {
    /// Changes the tree or the table of handles.
    Structure,
    /// Changes one inode.
    Write,
    Read,
}

impl NetFs {
    /// A service with these settings.
    pub fn new(settings: Settings) -> Self {
        use Class::{Read, Structure, Write};
        let dependencies = Dependencies::derive(&[
            Always(Structure, Structure),
            Always(Structure, Write),
            Always(Structure, Read),
            EqualKey(Write, Write),
            EqualKey(Write, Read),
        ]);
        Self { settings, dependencies }
    }
}

impl Default for NetFs {
    fn default() -> Self {
        Self::new(Settings::default())
    }
}

impl FsService for NetFs {}

impl Service for NetFs {
    const NAME: &'static str = "netfs";

    type Command = Command;
    type Reply = Result<Reply, Error>;
    type Shared = Shared;
    type Partition = Partition;

    fn new_shared(&self) -> Shared {
        Shared::new(self.settings.size_limit)
    }

    fn new_partition(&self, index: usize, partitions: usize) -> Partition {
        Partition::new(index, partitions, self.settings.size_limit)
    }

    fn access(&self, command: &Command) -> Access {
        use Command::*;
        let structure = |keys: &[Key]| self.dependencies.access(Class::Structure, keys.to_vec());
        match command {
            Lookup { directory: inode, .. }
            | Lstat { inode }
            | Access { inode, .. }
            | Read { inode, .. }
            | Readdir { inode, .. }
            | Readlink { inode }
            | Seek { inode, .. } => self.dependencies.access(Class::Read, [inode.key()]),
            Statfs => self.dependencies.access(Class::Read, []),
            Write { inode, .. }
            | Truncate { inode, .. }
            | Punch { inode, .. }
            | Chmod { inode, .. }
            | Chown { inode, .. } => self.dependencies.access(Class::Write, [inode.key()]),
            // The paper sends `utimens` to all groups, though it changes only one inode.
            Utimens { inode, .. } => structure(&[inode.key()]),
            Create(entry, handle) => structure(&[entry.directory.key(), Key(handle.mount)]),
            Mknod { entry, .. } | Mkdir(entry) | Symlink { entry, .. } => {
                structure(&[entry.directory.key()])
            }
            Link { inode, directory, .. } => structure(&[inode.key(), directory.key()]),
            Unlink { directory, .. } | Rmdir { directory, .. } => structure(&[directory.key()]),
            Rename(rename) => structure(&[rename.from.0.key(), rename.to.0.key()]),
            Open(inode, handle) | Opendir(inode, handle) => {
                structure(&[inode.key(), Key(handle.mount)])
            }
            Release(handle) | Releasedir(handle) => structure(&[Key(handle.mount)]),
            Renew { mount } | Unmount { mount } => structure(&[Key(*mount)]),
            SetSizeLimit { .. } => structure(&[]),
        }
    }

    fn execute(&self, command: Command, state: &mut State<'_, Self>) -> Result<Self::Reply, Abort> {
        match Fs::new(state, self.settings).execute(command) {
            Ok(reply) => Ok(Ok(reply)),
            Err(Failure::Refused(error)) => Ok(Err(error)),
            Err(Failure::Aborted(abort)) => Err(abort),
        }
    }

    /// Mounts take their leases and handles again, and a backup brings its own size limit. An inode
    /// counts even once it is removed, since a mount may still know it by a number that the backup uses.
    fn is_empty(&self, shared: &Shared, partition: &Partition) -> bool {
        let is_unchanged = partition.inodes.values().all(|root| root.changed == Time::default());
        shared.inodes_made == 0 && is_unchanged
    }

    fn settings(&self) -> String {
        let Settings { size_limit, lease_seconds } = self.settings;
        format!("size_limit = {size_limit}, lease_seconds = {lease_seconds}")
    }
}
