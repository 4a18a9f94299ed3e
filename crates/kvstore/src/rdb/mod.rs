//! The store's keys as an RDB file, for `psmr import` and `psmr export`.

pub(crate) mod objects;
mod streams;

use std::io::{self, Read, Write};

use psmr_rdb::{Key, Reader, Writer};

use self::objects::{Builder, Refusal};
use crate::collection::Kind;
use crate::store::layout::WholeStore;
use crate::store::overlay::Overlay;
use crate::store::{Failure, State, check_key, memory};
use crate::{Bytes, Error, KvStore, Layout};

/// A value counts at most so many times its charge towards the reader's limit, unless it is a stream of short fields.
const UNPACKED_BYTES_PER_CHARGE: u64 = 8;

/// Why a file cannot be imported. Its text speaks of that as "it".
#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    /// It cannot be read, or is no sound RDB file.
    #[error("{0}")]
    Unreadable(String),
    /// The store has no place for something in it.
    #[error("{0}")]
    Refused(String),
}

impl ImportError {
    fn new(refusal: Refusal, key: Option<&Key>) -> Self {
        use psmr_rdb::Error::{Lacking, TooLarge};
        let place = key.map_or(String::new(), |Key { name, database, .. }| {
            format!(
                " (at the key \"{}\" of database {database})",
                name[..name.len().min(100)].escape_ascii()
            )
        });
        match refusal {
            Refusal::Format(TooLarge(_)) | Refusal::Store(Failure::Refused(Error::OutOfMemory)) => {
                Self::Refused(format!(
                    "it holds more than the memory limit allows, which `--limit` can raise{place}"
                ))
            }
            Refusal::Format(error @ Lacking(_)) => Self::Refused(format!("{error}{place}")),
            Refusal::Format(error) => Self::Unreadable(format!("{error}{place}")),
            Refusal::Layout(what) => Self::Refused(format!(
                "it holds {what}, which needs `layout = \"partitioned\"`{place}"
            )),
            Refusal::Store(Failure::Refused(error)) => Self::Refused(format!("{error}{place}")),
            Refusal::Store(Failure::Aborted(abort)) => Self::Refused(format!("{abort}{place}")),
        }
    }
}

/// Puts the keys of a `file` into a `state` that is empty and all at hand, and returns their number. The `memory_limit` replaces that of the settings.
pub fn import(
    store: &KvStore,
    state: &mut State<'_>,
    memory_limit: Option<u64>,
    file: impl Read,
) -> Result<u64, ImportError> {
    let refuse = |refusal: Refusal| ImportError::new(refusal, None);
    let memory_limit = memory_limit.unwrap_or(store.settings.memory_limit);
    memory::set_limit(state, memory_limit).map_err(|failure| refuse(failure.into()))?;
    let reader = Reader::new(file, memory_limit.saturating_mul(UNPACKED_BYTES_PER_CHARGE));
    let (mut reader, mut count) = (reader.map_err(|error| refuse(error.into()))?, 0);
    while let Some(key) = reader.key().map_err(|error| refuse(error.into()))? {
        let added = add(Overlay::new(state, store.settings.layout), &key, &mut reader);
        count += u64::from(added.map_err(|refusal| ImportError::new(refusal, Some(&key)))?);
    }
    Ok(count)
}

/// Returns whether there was a value. Some servers have saved empty collections, which Redis skips.
fn add(
    mut overlay: Overlay<'_, '_>,
    key: &Key,
    reader: &mut Reader<impl Read>,
) -> Result<bool, Refusal> {
    check_key(&key.name)?;
    match u8::try_from(key.database).ok().filter(|&number| number < overlay.databases()) {
        Some(database) => overlay.select(database),
        None if overlay.databases() == 1 => Err(Refusal::Layout("several databases"))?,
        None => {
            Err(psmr_rdb::Error::Lacking(format!("more than {} databases", overlay.databases())))?
        }
    }
    let mut builder = Builder::new(&overlay, overlay.state.shared().memory_limit);
    reader.value(|element| builder.add(element))?;
    let Some(object) = builder.finish() else { return Ok(false) };
    if overlay.contains(&key.name).map_err(Failure::from)? {
        Err(psmr_rdb::Error::Damaged("it has a key twice"))?;
    }
    // The state's time is zero, and the cluster's will tell which deadlines have passed.
    overlay.put_object(&key.name[..].into(), &object, key.deadline_ms)?;
    overlay.commit()?;
    Ok(true)
}

/// Writes the keys of a `state` that is all at hand, and returns their number.
pub fn export(store: &KvStore, state: &mut State<'_>, file: impl Write) -> io::Result<u64> {
    let (layout, mut has_streams, mut count) = (store.settings.layout, false, 0);
    visit_keys(state, layout, |overlay, name| {
        let outline = overlay.outline(&name).map_err(io::Error::other)?;
        has_streams |= outline.is_some_and(|it| it.kind == Kind::Stream);
        Ok(())
    })?;
    let mut writer = Writer::new(file, has_streams)?;
    visit_keys(state, layout, |overlay, name| {
        let found = overlay.object(&name).ok().flatten();
        let (object, deadline_ms) = found.ok_or_else(|| io::Error::other("a key has no value"))?;
        let key = Key { database: overlay.database().into(), name: name.to_vec(), deadline_ms };
        count += 1;
        writer.add(&key, objects::shape(&object), |push| objects::push_elements(object, push))
    })?;
    writer.finish()?.flush().map(|()| count)
}

/// Shows each key, with its database selected.
fn visit_keys(
    state: &mut State<'_>,
    layout: Layout,
    mut visit: impl FnMut(&mut Overlay<'_, '_>, Bytes) -> io::Result<()>,
) -> io::Result<()> {
    let mut overlay = Overlay::new(state, layout);
    for database in 0..overlay.databases() {
        overlay.select(database);
        let store = WholeStore::new(overlay.state, layout, database).map_err(io::Error::other)?;
        for tree in Vec::from_iter(store.trees.into_iter().cloned()) {
            tree.places_from(&[]).try_for_each(|place| visit(&mut overlay, place.key()))?;
        }
    }
    Ok(())
}
