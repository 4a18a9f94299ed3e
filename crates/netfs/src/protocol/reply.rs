//! What the file system answers.

use serde::{Deserialize, Serialize};

use crate::coherence::{Changed, Lock, Mail, Stat, Ticket};
use crate::{Attributes, Error, InodeId, Kind, Name, Packed};

/// Declares [`Reply`], with conversions from and to each variant's value.
macro_rules! replies {
    ($($(#[$attribute:meta])* $variant:ident($value:ty)),*) => {
        /// The answer to a [`Command`](crate::Command), whose text says which it gets.
        #[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum Reply {
            $(#[doc = concat!("For the commands that name `", stringify!($value), "`.")] $(#[$attribute])* $variant($value)),*
        }

        $(
            impl From<$value> for Reply {
                fn from(value: $value) -> Self {
                    Self::$variant(value)
                }
            }

            impl TryFrom<Reply> for $value {
                type Error = Reply;

                fn try_from(reply: Reply) -> Result<Self, Reply> {
                    if let Reply::$variant(value) = reply { Ok(value) } else { Err(reply) }
                }
            }
        )*
    };
}

replies! {
    Done(()),
    Inode(InodeId),
    Attributes(Attributes),
    Data(Packed),
    Offset(u64),
    Listing(Listing),
    Target(Name),
    Space(Space),
    Lease(Lease),
    Names(Vec<Name>),
    #[doc(hidden)] Changed(Changed),
    #[doc(hidden)] Recalled(Ticket),
    #[doc(hidden)] Stats(Vec<Option<Stat>>),
    #[doc(hidden)] Conflict(Option<Lock>),
    #[doc(hidden)] Mail(Mail),
    #[doc(hidden)] Pending(bool)
}

impl Reply {
    /// The value, if it is a `T`.
    pub fn into_value<T: TryFrom<Self>>(self) -> Option<T> {
        self.try_into().ok()
    }
}

/// Some entries of a directory, compressed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing(Packed);

impl Listing {
    pub(crate) fn new(entries: &[Entry]) -> Self {
        Self(Packed::new(&postcard::to_stdvec(entries).expect("entries always encode")))
    }

    /// The entries.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`], if they are damaged.
    pub fn entries(&self) -> Result<Vec<Entry>, Error> {
        postcard::from_bytes(&self.0.unpack()?).map_err(|_| Error::Invalid)
    }
}

/// One entry of a [`Listing`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    /// Its name, which may be `.` or `..`.
    pub name: Name,
    /// What it names.
    pub inode: InodeId,
    /// What that is.
    pub kind: Kind,
    /// The offset that goes on after it, also once it is removed.
    pub next: u64,
}

/// How full the file system is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Space {
    /// The size limit.
    pub total_bytes: u64,
    /// What is left of it.
    pub free_bytes: u64,
    /// How many inodes there are.
    pub inodes: u64,
}

/// Names an unbroken time for which a mount has held its handles. When it changes, those opened
/// before are gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease(pub(crate) u64);
