//! Where a client looks for a node: at the address in its own cluster file, and if that fails, where
//! the cluster says that the node is. Either may be out of date, so it goes on trying both.

use psmr_transport::{Address, ConnectionId, Network};

use crate::cluster::worker_address;
use crate::wire::{Caller, Hello, Terms};

/// How often an address fails before the other is tried again. Each switch starts the backoff anew.
const FAILURES_MAX: u32 = 4;

/// One worker of one node.
pub(crate) struct Target {
    pub(crate) name: String,
    pub(crate) worker: usize,
    pub(crate) connection: ConnectionId,
    /// The node's address that is dialled, the one in the file, and the one that the cluster gave.
    address: Address,
    listed: Address,
    told: Option<Address>,
    /// How many more failures end the dialled address's turn.
    tries: u32,
}

impl Target {
    pub(crate) fn dial(
        network: &mut dyn Network,
        name: &str,
        address: &Address,
        worker: usize,
    ) -> Self {
        let connection = network.connect(&worker_address(address, worker));
        Self {
            name: name.into(),
            worker,
            connection,
            address: address.clone(),
            listed: address.clone(),
            told: None,
            tries: 1,
        }
    }

    pub(crate) fn is_named(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    pub(crate) fn address(&self) -> Address {
        worker_address(&self.address, self.worker)
    }

    pub(crate) fn greet(&self, network: &mut dyn Network, terms: &Terms, caller: Caller) {
        let to = (self.name.clone(), self.worker);
        Hello { terms: terms.clone(), to, caller }.send(network, self.connection);
    }

    pub(crate) fn answered(&mut self) {
        self.tries = FAILURES_MAX;
    }

    pub(crate) fn hear(&mut self, address: &Address) {
        let before = self.told.replace(address.clone());
        if before.is_some_and(|before| before != *address) {
            self.tries = 1;
        }
    }

    /// After a failure: dials the other address if its turn has come, and returns whether it has.
    pub(crate) fn fall_back(&mut self, network: &mut dyn Network) -> bool {
        self.tries = self.tries.saturating_sub(1);
        let mut others = self.told.iter().chain([&self.listed]).filter(|it| **it != self.address);
        let Some(other) = others.next().filter(|_| self.tries == 0).cloned() else { return false };
        network.close(self.connection);
        self.connection = network.connect(&worker_address(&other, self.worker));
        (self.address, self.tries) = (other, FAILURES_MAX);
        true
    }
}
