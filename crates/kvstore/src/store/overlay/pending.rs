//! What a command's writes have made of one key so far.

use psmr_runtime::Abort;

use crate::Bytes;
use crate::store::write::{Entry, Outline, Write};

pub(super) enum Pending {
    Removed,
    Put(Entry),
    /// The stored entry, which is not copied for these patches or for a new deadline.
    Edited(Outline, Vec<(usize, Bytes)>),
}

impl Pending {
    pub(super) fn outline(&self) -> Option<Outline> {
        match self {
            Self::Removed => None,
            Self::Put(entry) => Some(entry.outline()),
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
            Self::Edited(Outline { deadline_ms, .. }, patches) => {
                let Some(Entry { mut value, .. }) = stored()? else { return Ok(None) };
                patches.iter().for_each(|(at, bytes)| value.patch(*at, bytes));
                let entry = Entry { value, deadline_ms: *deadline_ms };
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
            Self::Edited(outline, patches) => {
                patches.iter().try_for_each(|(at, bytes)| store(Write::Patch(*at, bytes)))?;
                store(Write::Deadline(outline.deadline_ms))
            }
        }
    }
}
