//! The extended attributes of a partition's inodes.

use std::ops::Bound;
use std::sync::Arc;

use imbl::OrdMap;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::limits::ENTRY_BYTES;
use crate::{InodeId, Name};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Xattrs(
    #[serde(deserialize_with = "super::read_map")] OrdMap<(InodeId, Name), Arc<ByteBuf>>,
);

impl Xattrs {
    /// What an attribute counts towards the size limit.
    pub(crate) fn footprint(name: &Name, value: Option<&[u8]>) -> u64 {
        value.map_or(0, |value| ENTRY_BYTES + name.len() + value.len() as u64)
    }

    pub(crate) fn get(&self, inode: InodeId, name: &Name) -> Option<&[u8]> {
        self.0.get(&(inode, name.clone())).map(|value| value.as_slice())
    }

    pub(crate) fn names(&self, inode: InodeId) -> impl Iterator<Item = &Name> {
        // Most partitions have none, and so need no key made.
        let from = (!self.0.is_empty()).then(|| Bound::Included((inode, Name::from(""))));
        let keys = from.into_iter().flat_map(|from| self.0.range((from, Bound::Unbounded)));
        keys.map_while(move |((each, name), _)| (*each == inode).then_some(name))
    }

    /// Sets or removes an attribute, and returns by how much the footprint has grown.
    pub(crate) fn set(&mut self, inode: InodeId, name: &Name, value: Option<&[u8]>) -> i64 {
        let old = match value {
            Some(value) => self.0.insert((inode, name.clone()), ByteBuf::from(value).into()),
            None => self.0.remove(&(inode, name.clone())),
        };
        let before = Self::footprint(name, old.as_ref().map(|old| old.as_slice()));
        Self::footprint(name, value) as i64 - before as i64
    }

    /// Removes all of an inode's, and returns the same.
    pub(crate) fn remove_inode(&mut self, inode: InodeId) -> i64 {
        let names: Vec<Name> = self.names(inode).cloned().collect();
        names.iter().map(|name| self.set(inode, name, None)).sum()
    }
}
