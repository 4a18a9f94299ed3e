//! Which mounts hold a partition's inodes open, or cache them.

use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use crate::InodeId;
use crate::coherence::Level;

/// Each claim is one of its inode's holds, and its mount has a lease.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Claims {
    #[serde(deserialize_with = "super::read_map")]
    by_inode: OrdMap<(InodeId, u64), Level>,
    #[serde(deserialize_with = "super::read_map")]
    by_mount: OrdMap<(u64, InodeId), Level>,
}

impl Claims {
    pub(crate) fn len(&self) -> usize {
        self.by_inode.len()
    }

    pub(crate) fn level(&self, inode: InodeId, mount: u64) -> Level {
        self.by_inode.get(&(inode, mount)).copied().unwrap_or_default()
    }

    /// The mounts that claim `inode`.
    pub(crate) fn on(&self, inode: InodeId) -> impl Iterator<Item = (u64, Level)> {
        let claims = self.by_inode.range((inode, 0)..=(inode, u64::MAX));
        claims.map(|(&(_, mount), &level)| (mount, level))
    }

    /// The inodes that `mount` claims.
    pub(crate) fn of(&self, mount: u64) -> impl Iterator<Item = (InodeId, Level)> {
        let claims = self.by_mount.range((mount, InodeId(0))..=(mount, InodeId(u64::MAX)));
        claims.map(|(&(_, inode), &level)| (inode, level))
    }

    pub(crate) fn set(&mut self, inode: InodeId, mount: u64, level: Level) {
        if level == Level::None {
            self.by_inode.remove(&(inode, mount));
            self.by_mount.remove(&(mount, inode));
        } else {
            self.by_inode.insert((inode, mount), level);
            self.by_mount.insert((mount, inode), level);
        }
    }
}
