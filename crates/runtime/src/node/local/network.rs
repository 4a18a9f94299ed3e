//! A worker's connections in memory and those of its transport, as one network.

use std::time::Duration;

use psmr_transport::{Address, ConnectionId, Network, SendError};

use super::pipe::PipeEnd;
use super::{BULK_BYTES, LocalConnections, Side, State};

/// As much as a transport queues for a connection.
const BACKLOG_BYTES_MAX: usize = 64 << 20;

pub(in crate::node) struct NodeNetwork<'a> {
    pub(super) local: &'a mut LocalConnections,
    pub(super) outer: &'a mut dyn Network,
}

impl NodeNetwork<'_> {
    fn pipe(&self, connection: ConnectionId) -> Option<&PipeEnd> {
        self.local.ends.get(&connection)?.pipe()
    }

    fn set_paused(&mut self, connection: ConnectionId, is_paused: bool) {
        if let Some(end) = self.local.ends.get_mut(&connection) {
            end.is_paused = is_paused;
        }
    }
}

fn is_local(connection: ConnectionId) -> bool {
    u32::try_from(connection.into_raw()).is_ok()
}

impl Network for NodeNetwork<'_> {
    fn connect(&mut self, address: &Address) -> ConnectionId {
        self.outer.connect(address)
    }

    fn connect_named(&mut self, address: &Address, name: &str) -> ConnectionId {
        match self.local.workers.iter().position(|worker| worker.address == *address) {
            Some(worker) if name == self.local.name[0] => {
                self.local.add(Side::Dialled, worker, State::DialAt(Duration::ZERO))
            }
            _ => self.outer.connect_named(address, name),
        }
    }

    fn peer_names(&self, connection: ConnectionId) -> &[String] {
        if is_local(connection) { &self.local.name } else { self.outer.peer_names(connection) }
    }

    fn set_logged_in(&mut self, connection: ConnectionId, logged_in: bool) {
        self.outer.set_logged_in(connection, logged_in);
    }

    fn send(&mut self, connection: ConnectionId, parts: &[&[u8]]) -> Result<(), SendError> {
        if !is_local(connection) {
            return self.outer.send(connection, parts);
        }
        let end = self.local.ends.get_mut(&connection).ok_or(SendError::Disconnected)?;
        let pipe = end.pipe_mut().ok_or(SendError::Disconnected)?;
        if pipe.backlog() > BACKLOG_BYTES_MAX {
            return Err(SendError::Full);
        }
        pipe.send(parts);
        end.is_held_up |= pipe.backlog() >= BULK_BYTES;
        Ok(())
    }

    fn backlog(&self, connection: ConnectionId) -> usize {
        if !is_local(connection) {
            return self.outer.backlog(connection);
        }
        self.pipe(connection).map_or(0, PipeEnd::backlog)
    }

    fn received(&self, connection: ConnectionId) -> u64 {
        if !is_local(connection) {
            return self.outer.received(connection);
        }
        self.pipe(connection).map_or(0, PipeEnd::received)
    }

    // Each side passes over the ids that it does not know.

    fn pause(&mut self, connection: ConnectionId) {
        self.set_paused(connection, true);
        self.outer.pause(connection);
    }

    fn resume(&mut self, connection: ConnectionId) {
        self.set_paused(connection, false);
        self.outer.resume(connection);
    }

    fn close(&mut self, connection: ConnectionId) {
        self.local.remove(connection);
        self.outer.close(connection);
    }

    fn abort(&mut self, connection: ConnectionId) {
        self.local.remove(connection);
        self.outer.abort(connection);
    }
}
