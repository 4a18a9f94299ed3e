//! Fills a new cluster from a backup, by commands in the log, so that every replica does the same.

use serde::{Deserialize, Serialize};

use super::runner::HeldGroups;
use super::snapshot::Manifest;
use crate::service::{Access, Service};
use crate::sync::SharedRef;
use crate::version::Catalog;
use crate::wire::RestoreStep;

/// The largest piece of a backup, which is one partition or the shared value.
const PIECE_BYTES_MAX: usize = 16 << 30;

/// Keeps a restore and the service's commands apart, in each group.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) enum RestoreState {
    /// No command has written, so a restore would lose nothing.
    #[default]
    Fresh,
    /// The progress is kept in group 0 alone.
    Restoring(Progress),
    /// With the restore that ended here, so that it can be told so again.
    Written(Option<(u64, u64)>),
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Progress {
    id: u64,
    next: u64,
    piece: Vec<u8>,
}

impl RestoreState {
    /// Whether a command with this `access` may run.
    #[inline]
    pub(super) fn admits(&mut self, access: &Access) -> bool {
        if let (Self::Fresh, false) = (&self, access.read_only) {
            *self = Self::Written(None);
        }
        !matches!(self, Self::Restoring(_))
    }

    /// Whether it admits every command, and none changes it.
    pub(super) fn is_written(&self) -> bool {
        matches!(self, Self::Written(_))
    }
}

/// Takes step `number` of the restore `id` if it is due, and returns the one that is due then.
/// The backup is of this `version` of the service, and everything is `held`.
pub(super) fn step<S: Service>(
    held: &mut HeldGroups<'_, S>,
    (service, catalog): (&S, &Catalog<S>),
    id: u64,
    (version, number, step): (u32, u64, RestoreStep),
    bytes: &[u8],
) -> Result<u64, String> {
    let piece = match &mut held.owned[0].1.metadata.restore_state {
        RestoreState::Written(Some((ended, next))) if *ended == id => return Ok(*next),
        RestoreState::Restoring(progress) if progress.id == id => {
            if number != progress.next {
                return Ok(progress.next);
            }
            if progress.piece.len() + bytes.len() > PIECE_BYTES_MAX {
                return Err(format!("a piece of the backup is over {PIECE_BYTES_MAX} bytes"));
            }
            progress.piece.extend_from_slice(bytes);
            if step == RestoreStep::Part {
                progress.next = number.saturating_add(1);
                return Ok(progress.next);
            }
            std::mem::take(&mut progress.piece)
        }
        _ if step == RestoreStep::Manifest => return begin(held, (service, catalog), id, bytes),
        _ => return Err("another restore has taken over".into()),
    };
    let unreadable = "the backup's state does not decode";
    match (step, &mut held.shared) {
        (RestoreStep::Shared, SharedRef::Writable(shared)) => {
            **shared = catalog.shared(version).decode(&piece).ok_or(unreadable)?;
        }
        (RestoreStep::Partition(index) | RestoreStep::NextPart(index), _) => {
            let mut shards = held.owned.iter_mut().map(|(_, group)| &mut group.shard);
            let partition = shards.find_map(|shard| shard.get_mut(index)?.as_mut());
            let restored = catalog.partition(version).decode(&piece);
            let (partition, restored) = partition.zip(restored).ok_or(unreadable)?;
            if step == RestoreStep::Partition(index) {
                *partition = restored;
            } else if !S::append_part(partition, restored) {
                return Err(unreadable.into());
            }
        }
        (RestoreStep::End, _) => {
            set_restore_states(held, &RestoreState::Written(Some((id, number.saturating_add(1)))))
        }
        _ => return Err(unreadable.into()),
    }
    // Only now: the steps behind one that failed must not end the restore.
    if let RestoreState::Restoring(progress) = &mut held.owned[0].1.metadata.restore_state {
        progress.next = number.saturating_add(1);
    }
    Ok(number.saturating_add(1))
}

/// A restore that was interrupted can be started again, since every piece is written anew.
fn begin<S: Service>(
    held: &mut HeldGroups<'_, S>,
    (service, catalog): (&S, &Catalog<S>),
    id: u64,
    manifest: &[u8],
) -> Result<u64, String> {
    if has_data(held, service) {
        return Err(
            "the cluster has been written to; a backup is restored into one that holds nothing"
                .into(),
        );
    }
    let manifest = Manifest::decode(manifest).ok_or("the backup's manifest does not decode")?;
    manifest.check_restorable(held.owned[0].1.metadata.version)?;
    let fits = catalog.check(&manifest.origin, manifest.version);
    fits.map_err(|why| format!("the backup does not fit: {why}"))?;
    set_restore_states(held, &RestoreState::Restoring(Progress { id, next: 1, piece: Vec::new() }));
    Ok(1)
}

/// Under format 1 every command that may write counts, as it did when such logs were written.
fn has_data<S: Service>(held: &HeldGroups<'_, S>, service: &S) -> bool {
    let mut groups = held.owned.iter().map(|(_, group)| group);
    let is_written = groups
        .clone()
        .any(|group| matches!(group.metadata.restore_state, RestoreState::Written(_)));
    is_written
        && groups.any(|group| {
            let mut partitions = group.shard.iter().flatten();
            group.metadata.version.format == 1
                || !partitions.all(|partition| service.is_empty(held.shared.get(), partition))
        })
}

fn set_restore_states<S: Service>(held: &mut HeldGroups<'_, S>, restore_state: &RestoreState) {
    held.owned
        .iter_mut()
        .for_each(|(_, group)| group.metadata.restore_state = restore_state.clone());
}
