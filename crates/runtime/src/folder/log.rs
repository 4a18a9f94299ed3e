//! One stream's log in a data folder, and what is recovered from it.

use std::sync::Arc;

use psmr_paxos::{Health, NodeId, Saved};
use psmr_storage::{DamageKind, Disk, Log, LogMaintainer, LogOptions, Recovery};

use super::StorageError;
use crate::cluster::Cluster;
use crate::groups::StreamId;

pub(super) fn create_log(
    disk: &Arc<dyn Disk>,
    cluster: &Cluster,
    stream: StreamId,
    incarnation: NodeId,
) -> Result<(), StorageError> {
    let (name, owner) = (log_name(cluster, stream), log_owner(incarnation, stream));
    Log::create(disk, &name, owner, log_options(cluster))?;
    Ok(())
}

fn log_name(cluster: &Cluster, stream: StreamId) -> String {
    format!("stream-{}", cluster.stream_name(stream))
}

/// Tells a log's files from those of any other node, and of this node's other streams.
fn log_owner(incarnation: NodeId, stream: StreamId) -> u64 {
    incarnation.wrapping_add(stream as u64)
}

fn log_options(cluster: &Cluster) -> LogOptions {
    LogOptions { segment_bytes: (cluster.log_bytes as u64 / 4).min(16 << 20) }
}

/// One stream's log, read and not yet changed.
pub(crate) struct StoredLog {
    pub(crate) saved: Saved,
    pub(crate) bytes: u64,
    /// What is wrong with it, in words.
    pub(crate) damage: Option<String>,
    recovery: Recovery,
    state: Vec<u8>,
}

impl StoredLog {
    pub(crate) fn read(
        disk: &Arc<dyn Disk>,
        cluster: &Cluster,
        stream: StreamId,
        incarnation: NodeId,
    ) -> Result<Self, StorageError> {
        let (name, mut saved, mut bytes) = (log_name(cluster, stream), Saved::default(), 0);
        let recovery = Log::read(disk, &name, log_owner(incarnation, stream), |_, entry| {
            saved.push(entry);
            bytes += entry.len() as u64;
        })?;
        let found = match recovery.damage().map(|damage| damage.kind) {
            None => Health::Whole,
            Some(DamageKind::Torn) => Health::Torn,
            Some(DamageKind::Rotted) => Health::Rotted,
        };
        let undecodable = || StorageError::Unfit(format!("the state of {name} does not decode"));
        let state = saved.finish(recovery.state(), found).ok_or_else(undecodable)?;
        let damage = recovery.damage().map(ToString::to_string).or_else(|| {
            (saved.health() != Health::Whole).then(|| format!("{name} has not been repaired yet"))
        });
        Ok(Self { saved, bytes, damage, recovery, state })
    }

    pub(crate) fn generation(&self) -> u64 {
        self.recovery.generation()
    }

    /// Notes any damage in the log's state, then cuts it off, to be filled in by the peers.
    pub(crate) fn resume(
        self,
        cluster: &Cluster,
        me: NodeId,
    ) -> Result<(Saved, Log, LogMaintainer), StorageError> {
        if let Some(damage) = &self.damage {
            if self.saved.health() == Health::Rotted && self.saved.is_sole_acceptor(me) {
                let cause =
                    format!("{damage}, and the stream has no other acceptor to repair it from");
                return Err(StorageError::Unfit(cause));
            }
            tracing::warn!(
                "{damage}; this node may have forgotten votes, so until its peers have repaired \
                 the log, an election needs a quorum without it, or every acceptor"
            );
        }
        let (log, maintainer) = self.recovery.resume(&self.state, log_options(cluster))?;
        Ok((self.saved, log, maintainer))
    }
}
