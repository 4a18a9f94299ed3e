//! What a file holds, whatever its encodings.

/// The type of a value, as `TYPE` tells it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// One [`Element::String`].
    String,
    /// [`Element::Item`]s, from the left.
    List,
    /// [`Element::Member`]s.
    Set,
    /// [`Element::Scored`] members.
    SortedSet,
    /// [`Element::Field`]s.
    Hash,
    /// One [`Element::Stream`].
    Stream,
}

/// A key, without its value.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Key {
    /// The number of its database.
    pub database: u64,
    /// Its bytes.
    pub name: Vec<u8>,
    /// In milliseconds since the Unix epoch. It may have passed.
    pub deadline_ms: Option<u64>,
}

/// A part of a value. Nothing checks that a collection has any, or that they differ.
#[derive(Clone, Debug, PartialEq)]
pub enum Element<'a> {
    /// A whole string.
    String(&'a [u8]),
    /// Of a list.
    Item(&'a [u8]),
    /// Of a set.
    Member(&'a [u8]),
    /// A member of a sorted set, and its score, which is not NaN.
    Scored(&'a [u8], f64),
    /// A field of a hash, and its value.
    Field(&'a [u8], &'a [u8]),
    /// A whole stream.
    Stream(Box<Stream>),
}

/// That of a stream's entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id {
    /// The part before the dash.
    pub ms: u64,
    /// The part after it.
    pub sequence: u64,
}

/// A stream with its groups.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stream {
    /// In the order of their ids.
    pub entries: Vec<Entry>,
    /// No entry's is greater.
    pub last_id: Id,
    /// The greatest that `XDEL` has removed.
    pub max_deleted_id: Id,
    /// How many it has ever had.
    pub entries_added: u64,
    /// In the order of their names.
    pub groups: Vec<Group>,
}

/// An entry of a stream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// Its id.
    pub id: Id,
    /// At least one field with its value.
    pub fields: Vec<(Vec<u8>, Vec<u8>)>,
}

/// A consumer group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    /// Its name.
    pub name: Vec<u8>,
    /// The last that it has delivered.
    pub last_id: Id,
    /// How many entries that makes, if it is known.
    pub entries_read: Option<u64>,
    /// In the order of their names.
    pub consumers: Vec<Consumer>,
}

/// A consumer of a group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Consumer {
    /// Its name.
    pub name: Vec<u8>,
    /// When it was last heard of.
    pub seen_ms: u64,
    /// In the order of their ids. No other consumer of the group has any of them.
    pub pending: Vec<Pending>,
}

/// An entry that has been delivered and not acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pending {
    /// That of the entry, which may be gone.
    pub id: Id,
    /// When it was last delivered.
    pub delivered_ms: u64,
    /// How often.
    pub deliveries: u64,
}

impl Id {
    pub(crate) fn from_bytes(bytes: [u8; 16]) -> Self {
        let both = u128::from_be_bytes(bytes);
        Self { ms: (both >> 64) as u64, sequence: both as u64 }
    }

    pub(crate) fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.ms) << 64 | u128::from(self.sequence)).to_be_bytes()
    }
}
