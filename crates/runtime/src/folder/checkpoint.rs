//! Reads the checkpoint in a data folder.

use std::sync::Arc;

use psmr_storage::Disk;
use psmr_storage::snapshot::Reader;

use super::{CHECKPOINT, Identity, StorageError};
use crate::replica::{LoadError, Loader, Snapshot};
use crate::service::Service;
use crate::support::Numa;
use crate::version::Catalog;

/// The folder's checkpoint and its size, if it has one. `Err` says what is wrong with it.
pub(crate) fn read_checkpoint<S: Service>(
    disk: &Arc<dyn Disk>,
    identity: &Identity,
    catalog: &Arc<Catalog<S>>,
    numa: &Numa,
) -> Result<Option<(Snapshot<S>, u64)>, LoadError> {
    let Some((cluster, _)) = identity.joined else { return Ok(None) };
    let Some(mut reader) = Reader::open(disk, CHECKPOINT)? else { return Ok(None) };
    let (mut loader, mut bytes) =
        (Loader::new(catalog.clone(), cluster, identity.workers, numa), 0);
    while let Some(piece) = reader.next_piece()? {
        loader.push(&piece)?;
        bytes += piece.len() as u64;
    }
    Ok(Some((loader.finish()?, bytes)))
}

/// A checkpoint that cannot be read is replaced by a peer's, but not if a later release could read it.
pub(super) fn check_checkpoint_format(disk: &Arc<dyn Disk>) -> Result<(), StorageError> {
    let Ok(Some(mut reader)) = Reader::open(disk, CHECKPOINT) else { return Ok(()) };
    match reader.next_piece() {
        Err(error @ psmr_storage::Error::NewerFormat { .. }) => Err(error.into()),
        _ => Ok(()),
    }
}
