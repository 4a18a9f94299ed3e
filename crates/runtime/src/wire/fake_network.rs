//! A network for tests, on which nobody answers.

use psmr_transport::{Address, ConnectionId, Network, SendError};

/// Keeps the ports that are dialled.
#[derive(Default)]
pub(crate) struct FakeNetwork(pub(crate) Vec<u16>);

impl Network for FakeNetwork {
    fn connect(&mut self, address: &Address) -> ConnectionId {
        self.0.push(address.port());
        ConnectionId::from_raw(self.0.len() as u64)
    }

    fn send(&mut self, _: ConnectionId, _: &[&[u8]]) -> Result<(), SendError> {
        Err(SendError::Disconnected)
    }

    fn backlog(&self, _: ConnectionId) -> usize {
        0
    }

    fn pause(&mut self, _: ConnectionId) {}
    fn resume(&mut self, _: ConnectionId) {}
    fn close(&mut self, _: ConnectionId) {}
}
