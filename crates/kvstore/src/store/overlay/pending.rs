//! What a command's writes have made of one key so far.

use psmr_runtime::Abort;

use crate::Bytes;
use crate::collection::Collection;
use crate::store::write::{Entry, Outline, Write};

pub(super) enum Pending {
    Removed,
    Put(Entry),
    Collection {
        /// It shares with the stored one all that has not changed.
        collection: Collection,
        deadline_ms: Option<u64>,
        /// Only its index has changed, which is nothing to those who watch it.
        is_quiet: bool,
    },
    /// The stored entry, which is not copied for these patches or for a new deadline.
    Edited(Outline, Vec<(usize, Bytes)>),
}

impl Pending {
    pub(super) fn outline(&self) -> Option<Outline> {
        match self {
            Self::Removed => None,
            Self::Put(entry) => Some(Outline::of_string(&entry.value, entry.deadline_ms)),
            Self::Collection { collection, deadline_ms, .. } => {
                Some(Outline::of_collection(collection, *deadline_ms))
            }
            Self::Edited(outline, _) => Some(*outline),
        }
    }

    /// For the next [`entry`](Self::entry).
    pub(super) fn bytes_to_copy(&self) -> usize {
        match self {
            Self::Edited(outline, patches) if !patches.is_empty() => outline.len,
            _ => 0,
        }
    }

    /// The first look at a patched value copies the `stored` one.
    pub(super) fn entry(
        &mut self,
        stored: impl FnOnce() -> Result<Option<Entry>, Abort>,
    ) -> Result<Option<Entry>, Abort> {
        match self {
            Self::Removed => Ok(None),
            Self::Put(entry) => Ok(Some(entry.clone())),
            &mut Self::Collection { deadline_ms, .. } => {
                Ok(Some(Entry { value: Bytes::default(), is_string: false, deadline_ms }))
            }
            Self::Edited(Outline { deadline_ms, .. }, patches) => {
                let Some(mut entry) = stored()? else { return Ok(None) };
                patches.iter().for_each(|(at, bytes)| entry.value.patch(*at, bytes));
                entry.deadline_ms = *deadline_ms;
                if !patches.is_empty() {
                    *self = Self::Put(entry.clone());
                }
                Ok(Some(entry))
            }
        }
    }

    /// After a patch or a new deadline.
    pub(super) fn edited(mut self, write: Write<'_>) -> Self {
        match (&mut self, write) {
            (Self::Put(entry), Write::Patch(at, bytes)) => entry.value.patch(at, bytes),
            (Self::Put(entry), Write::Deadline(deadline_ms)) => entry.deadline_ms = deadline_ms,
            (Self::Collection { deadline_ms, is_quiet, .. }, Write::Deadline(new_ms)) => {
                (*deadline_ms, *is_quiet) = (new_ms, false)
            }
            (Self::Edited(outline, patches), _) => {
                *outline = write.outline(Some(*outline)).unwrap_or(*outline);
                if let Write::Patch(at, bytes) = write {
                    patches.push((at, bytes.clone()));
                }
            }
            _ => {}
        }
        self
    }

    /// Gives `store` the writes that bring the stored entry to this.
    pub(super) fn apply(
        &self,
        mut store: impl FnMut(Write<'_>) -> Result<(), Abort>,
    ) -> Result<(), Abort> {
        match self {
            Self::Removed => store(Write::Remove),
            Self::Put(entry) => store(Write::Put(&entry.value, entry.deadline_ms)),
            Self::Collection { collection, deadline_ms, .. } => {
                store(Write::PutCollection(collection, *deadline_ms))
            }
            Self::Edited(outline, patches) => {
                patches.iter().try_for_each(|(at, bytes)| store(Write::Patch(*at, bytes)))?;
                store(Write::Deadline(outline.deadline_ms))
            }
        }
    }
}
