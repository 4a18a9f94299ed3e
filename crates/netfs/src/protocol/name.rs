//! Names in directories and of extended attributes, and the targets of symbolic links.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Error;
use crate::limits::{NAME_BYTES_MAX, TARGET_BYTES_MAX};

/// Bytes that need not be text, and are cheap to clone.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Arc<[u8]>);

impl Name {
    /// The bytes.
    pub fn as_os_str(&self) -> &OsStr {
        OsStr::from_bytes(&self.0)
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn len(&self) -> u64 {
        self.0.len() as u64
    }

    /// Refuses what no directory can hold.
    pub(crate) fn check_as_entry(&self) -> Result<(), Error> {
        if matches!(&*self.0, b"." | b"..") || self.0.contains(&b'/') {
            return Err(Error::Invalid);
        }
        self.check(NAME_BYTES_MAX)
    }

    /// Refuses what no symbolic link can point to.
    pub(crate) fn check_as_target(&self) -> Result<(), Error> {
        self.check(TARGET_BYTES_MAX)
    }

    /// Refuses what no extended attribute can be called.
    pub(crate) fn check_as_xattr(&self) -> Result<(), Error> {
        let namespaces = [&b"user."[..], b"trusted.", b"security."];
        match namespaces.iter().find_map(|namespace| self.0.strip_prefix(*namespace)) {
            Some([]) => Err(Error::Invalid),
            Some(_) => self.check(NAME_BYTES_MAX),
            None => Err(Error::UnknownNamespace),
        }
    }

    fn check(&self, bytes_max: usize) -> Result<(), Error> {
        match self.0.len() {
            0 => Err(Error::NotFound),
            bytes if bytes > bytes_max => Err(Error::NameTooLong),
            _ if self.0.contains(&0) => Err(Error::Invalid),
            _ => Ok(()),
        }
    }
}

impl<T: AsRef<OsStr> + ?Sized> From<&T> for Name {
    fn from(name: &T) -> Self {
        Self(name.as_ref().as_bytes().into())
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_os_str().fmt(f)
    }
}

impl Serialize for Name {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for Name {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        serde_bytes::deserialize(deserializer).map(|bytes: Vec<u8>| Self(bytes.into()))
    }
}
