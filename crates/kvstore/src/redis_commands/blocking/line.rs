//! What clients wait for, and whose turn it is.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::Bytes;
use crate::collection::stream::{Id, Stream};
use crate::collection::{Kind, List, SortedSet};
use crate::redis_commands::request::select;
use crate::redis_commands::streams::ids;
use crate::store::Failure;
use crate::store::hash::hash;
use crate::store::overlay::Overlay;
use crate::store::waiters::Ticket;

/// With so many elements to be had, nobody waits for those ahead.
const PLENTY: usize = 64;

/// What a parked read counts beside its words: 512 bytes for itself, as many for its key, and its encoding.
const PARKED_READ_BYTES: usize = 1024 + 64;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Line {
    pub(super) database: u8,
    pub(super) key: Bytes,
    pub(super) want: Want,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Want {
    ListElement,
    SortedSetMember,
    /// An entry of a stream that the group of this name has not been given.
    ForGroup(Bytes),
    /// One after this id, as it is written.
    After(Bytes),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Turn {
    /// There is nothing to be had.
    Nobodys,
    /// What there is goes to those ahead, of whom this is the first.
    Of(Ticket),
    Yours,
}

impl Want {
    /// The number of its kind, and its word.
    fn parts(&self) -> (u8, &[u8]) {
        match self {
            Self::ListElement => (0, &[]),
            Self::SortedSetMember => (1, &[]),
            Self::ForGroup(name) => (2, name),
            Self::After(id) => (3, id),
        }
    }
}

impl Line {
    /// Whether its waiters take nothing away, so that it is the turn of all at once.
    pub(crate) fn is_shared(&self) -> bool {
        matches!(self.want, Want::After(_))
    }

    /// No less than the runtime counts for the read that watches it.
    pub(crate) fn parked_bytes(&self) -> usize {
        PARKED_READ_BYTES + self.key.len() + self.want.parts().1.len()
    }

    /// Stored tickets depend on it.
    pub(crate) fn hash(&self) -> u64 {
        let (kind, name) = self.want.parts();
        let seed = u16::from_le_bytes([self.database, kind]).into();
        xxh3_64_with_seed(&self.key, xxh3_64_with_seed(name, seed))
    }

    pub(super) fn turn(
        &self,
        mut overlay: Overlay<'_, '_>,
        ticket: Ticket,
    ) -> Result<Turn, Failure> {
        select(&mut overlay, self.database)?;
        let served = self.served(&overlay)?;
        let waiters = &overlay.state.partition(hash(&self.key))?.waiters;
        let mut ahead = waiters.ahead(self.hash(), ticket).take(served).peekable();
        Ok(match ahead.peek().copied() {
            _ if served == 0 => Turn::Nobodys,
            Some(first) if served < PLENTY && ahead.count() == served => Turn::Of(first),
            _ => Turn::Yours,
        })
    }

    /// How many waiters would get a reply now, if each took one element.
    fn served(&self, overlay: &Overlay<'_, '_>) -> Result<usize, Failure> {
        let Self { key, want, .. } = self;
        let after = |stream: Stream, id: Id| {
            id.next().map_or(0, |id| stream.len().saturating_sub(stream.rank(id)))
        };
        Ok(match (want, overlay.outline(key)?.map(|outline| outline.kind)) {
            (Want::ListElement, Some(Kind::List)) => overlay.read::<List>(key)?.len(),
            (Want::SortedSetMember, Some(Kind::SortedSet)) => overlay.read::<SortedSet>(key)?.len(),
            (Want::After(id), Some(Kind::Stream)) => {
                let stream = overlay.read(key)?;
                ids::exact(id).map_or(PLENTY, |id| after(stream, id))
            }
            // Without the group, all get an error.
            (Want::ForGroup(name), Some(Kind::Stream)) => {
                let stream: Stream = overlay.read(key)?;
                stream.group(name).map_or(PLENTY, |group| after(stream, group.last_id))
            }
            (Want::ForGroup(_), _) => PLENTY,
            _ => 0,
        })
    }
}
