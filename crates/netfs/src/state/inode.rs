//! A file, a directory, or anything else that has a number.

use serde::{Deserialize, Serialize};

use super::{Contents, Directory};
use crate::limits::{BLOCK_BYTES, INODE_BYTES};
use crate::{Attributes, Error, InodeId, Kind, Name, Owner, Time};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Inode {
    pub(crate) body: Body,
    pub(crate) permissions: u16,
    pub(crate) owner: Owner,
    pub(crate) links: u64,
    /// How many handles and the like keep it after its last link is gone.
    pub(crate) holds: u32,
    pub(crate) accessed: Time,
    pub(crate) modified: Time,
    pub(crate) changed: Time,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Body {
    File(Contents),
    Directory(Box<Directory>),
    Symlink(Name),
    /// Something that the mount's kernel serves by itself.
    Special {
        kind: Kind,
        device: u32,
    },
}

impl Inode {
    /// An inode with one name.
    pub(crate) fn new(body: Body, permissions: u16, owner: Owner, now: Time) -> Self {
        let links = if matches!(body, Body::Directory(_)) { 2 } else { 1 };
        let (accessed, modified, changed) = (now, now, now);
        Self { body, permissions, owner, links, holds: 0, accessed, modified, changed }
    }

    pub(crate) fn kind(&self) -> Kind {
        match self.body {
            Body::File(_) => Kind::File,
            Body::Directory(_) => Kind::Directory,
            Body::Symlink(_) => Kind::Symlink,
            Body::Special { kind, .. } => kind,
        }
    }

    /// What it counts towards the size limit.
    pub(crate) fn footprint(&self) -> u64 {
        INODE_BYTES.saturating_add(match &self.body {
            Body::File(contents) => contents.blocks() * BLOCK_BYTES,
            Body::Directory(directory) => directory.bytes(),
            Body::Symlink(target) => target.len(),
            Body::Special { .. } => 0,
        })
    }

    pub(crate) fn attributes(&self, id: InodeId) -> Attributes {
        let (size, blocks, device) = match &self.body {
            Body::File(contents) => (contents.size(), contents.blocks(), 0),
            Body::Directory(directory) => (directory.bytes(), 0, 0),
            Body::Symlink(target) => (target.len(), 0, 0),
            Body::Special { device, .. } => (0, 0, *device),
        };
        Attributes {
            inode: id,
            kind: self.kind(),
            permissions: self.permissions,
            owner: self.owner,
            links: self.links,
            size,
            blocks,
            device,
            accessed: self.accessed,
            modified: self.modified,
            changed: self.changed,
        }
    }

    /// Notes a change to its contents or its entries.
    pub(crate) fn touch(&mut self, now: Time) {
        (self.modified, self.changed) = (now, now);
    }

    pub(crate) fn contents(&self) -> Result<&Contents, Error> {
        match &self.body {
            Body::File(contents) => Ok(contents),
            Body::Directory(_) => Err(Error::IsDirectory),
            _ => Err(Error::Invalid),
        }
    }

    pub(crate) fn contents_mut(&mut self) -> Result<&mut Contents, Error> {
        match &mut self.body {
            Body::File(contents) => Ok(contents),
            Body::Directory(_) => Err(Error::IsDirectory),
            _ => Err(Error::Invalid),
        }
    }

    pub(crate) fn directory(&self) -> Result<&Directory, Error> {
        match &self.body {
            Body::Directory(directory) => Ok(directory),
            _ => Err(Error::NotDirectory),
        }
    }

    pub(crate) fn directory_mut(&mut self) -> Result<&mut Directory, Error> {
        match &mut self.body {
            Body::Directory(directory) => Ok(directory),
            _ => Err(Error::NotDirectory),
        }
    }
}
