//! Connections whose peers have yet to authenticate. They get little time, and give way to
//! newcomers: refusing those instead would let anybody keep everybody out.

use std::time::Instant;

use super::table::{Connection, Table};
use super::{Engine, Handler};
use crate::driver::Driver;
use crate::{CloseReason, ConnectionId, Tls};

impl Table {
    /// Takes note if the peer has become a stranger, or has ceased to be one.
    pub(super) fn review(&mut self, id: ConnectionId) {
        let timeout = self.options.stranger_timeout;
        let Some(connection) = self.get(id) else { return };
        let logged_in = connection.logged_in;
        let is_stranger = connection.stream().is_some_and(|it| !logged_in || it.is_handshaking());
        if is_stranger == connection.stranger_since.is_some() {
            return;
        }
        let since = connection.stranger_since.unwrap_or_else(Instant::now);
        connection.stranger_since = is_stranger.then_some(since);
        let (framed, accepted) = (connection.framed, connection.dialler.is_none());
        if !connection.closed && !connection.stream().is_some_and(|stream| stream.is_parting()) {
            self.set_deadline(id, is_stranger.then_some(timeout));
        }
        let strangers = &mut self.quota(framed).strangers;
        if is_stranger && accepted {
            strangers.insert((since, id));
        } else {
            strangers.remove(&(since, id));
        }
    }

    /// The oldest stranger, if a newcomer needs its place.
    pub(super) fn stranger_in_the_way(&mut self, framed: bool) -> Option<ConnectionId> {
        let strangers_max = self.options.strangers_max;
        let quota = self.quota(framed);
        let is_crowded = quota.count >= quota.limit || quota.strangers.len() >= strangers_max;
        quota.strangers.first().filter(|_| is_crowded).map(|&(_, id)| id)
    }
}

impl<D: Driver> Engine<D> {
    /// Ends the connections of peers whose certificates have ceased to be trusted.
    pub(super) fn expel_distrusted(&mut self, handler: &mut Handler<'_>) {
        let changes = self.table.options.tls.as_ref().map_or(0, Tls::changes);
        if std::mem::replace(&mut self.table.tls_changes, changes) == changes {
            return;
        }
        let distrusted = self.table.connections.iter_mut().filter_map(|(key, connection)| {
            Some((ConnectionId::from_raw(key), connection.stream()?.tls.as_ref()?.review().err()?))
        });
        for (id, reason) in Vec::from_iter(distrusted) {
            match self.table.get_open(id) {
                Some(_) => self.go_down(id, reason, handler),
                None => self.discard(id),
            }
        }
    }

    /// Ends, without further waiting, a connection that is closed, parting or a stranger's.
    pub(super) fn expel(&mut self, id: ConnectionId, handler: &mut Handler<'_>) {
        let Some(stream) = self.table.get_open(id).and_then(Connection::stream) else {
            return self.discard(id);
        };
        let reason = stream.parting.take().unwrap_or(CloseReason::Unauthenticated);
        self.go_down(id, reason, handler);
    }
}
