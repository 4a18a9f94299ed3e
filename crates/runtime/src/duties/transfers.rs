//! Sends the snapshots that the keeper encodes, to peers and to `psmr backup`.

use std::sync::mpsc::TryRecvError;

use psmr_transport::{ConnectionId, Network};

use crate::commons::Commons;
use crate::links::Links;
use crate::replica::{Job, Outlet, Tap};
use crate::service::Service;
use crate::wire::{Frame, Refusal};

/// Each snapshot that is being sent holds a frozen view.
const SNAPSHOTS_MAX: usize = 2;
/// A snapshot fills its connection's queue up to this.
const SNAPSHOT_BACKLOG_BYTES: usize = 2 << 20;

#[derive(Default)]
pub(crate) struct Transfers {
    taps: Vec<(ConnectionId, Tap)>,
}

impl Transfers {
    /// Has the keeper encode a snapshot for `connection`: a fresh one, or that of a `backup`.
    pub(crate) fn start<S: Service>(
        &mut self,
        commons: &Commons<S>,
        connection: ConnectionId,
        backup: Option<u64>,
    ) -> Result<(), Refusal> {
        if self.taps.len() == SNAPSHOTS_MAX {
            return Err(Refusal::passing("it is busy sending other snapshots"));
        }
        let (outlet, tap) = Outlet::new(commons.doorbells[0].clone());
        self.taps.push((connection, tap));
        commons.desk.give(Job::Send { backup, outlet });
        Ok(())
    }

    /// Sends on what the keeper has encoded. A connection ends with its snapshot, whole or not.
    pub(crate) fn pour(&mut self, links: &mut Links, network: &mut dyn Network) {
        self.taps.retain(|(connection, tap)| {
            while links.get(*connection).is_some() {
                if network.backlog(*connection) > SNAPSHOT_BACKLOG_BYTES {
                    return true;
                }
                match tap.chunks.try_recv() {
                    Ok(chunk) => Frame::Chunk.post(network, *connection, &chunk),
                    Err(TryRecvError::Empty) => return true,
                    // Closing now would give a slow reader only so long.
                    Err(TryRecvError::Disconnected) if network.backlog(*connection) > 0 => {
                        return true;
                    }
                    Err(TryRecvError::Disconnected) => {
                        network.close(*connection);
                        links.forget(*connection);
                    }
                }
            }
            false
        });
    }
}
