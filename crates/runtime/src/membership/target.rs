//! Where a client looks for a node: at the address in its own cluster file, and if that fails, where
//! the cluster says that the node is.

use psmr_transport::{Address, ConnectionId, Network};

use crate::cluster::worker_address;
use crate::wire::{Caller, Hello, Terms};

/// One worker of one node.
pub(crate) struct Target {
    pub(crate) name: String,
    pub(crate) worker: usize,
    pub(crate) connection: ConnectionId,
    /// The node's address that is dialled, and the one that the cluster gave.
    address: Address,
    told: Option<Address>,
    /// The dialled address has worked since the cluster last gave another.
    proven: bool,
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
            told: None,
            proven: false,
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
        self.proven = true;
    }

    pub(crate) fn hear(&mut self, address: &Address) {
        let before = self.told.replace(address.clone());
        self.proven &= before.is_none_or(|before| before == *address);
    }

    /// After a failure: dials the address that the cluster gave, and returns whether it is another.
    pub(crate) fn fall_back(&mut self, network: &mut dyn Network) -> bool {
        let Some(told) = self.told.as_ref().filter(|told| !self.proven && **told != self.address)
        else {
            return false;
        };
        network.close(self.connection);
        self.connection = network.connect(&worker_address(told, self.worker));
        self.address = told.clone();
        true
    }
}
