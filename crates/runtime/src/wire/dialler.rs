//! Where a client looks for a node: at the address in its own cluster file, and if that fails, where
//! the cluster says that the node is. Either may be out of date, so it goes on trying both.

use psmr_transport::{Address, ConnectionId, Network};

use super::{Caller, Hello, Terms};
use crate::cluster::Addresses;
use crate::security;

/// How often an address fails before the other is tried again. Each switch starts the backoff anew.
const FAILURES_MAX: u32 = 4;

/// One worker of one node.
pub(crate) struct Dialler {
    pub(crate) name: String,
    pub(crate) worker: usize,
    pub(crate) connection: ConnectionId,
    /// The address that is dialled, the one in the file, and the one that the cluster gave.
    address: Address,
    listed: Address,
    told: Option<Address>,
    /// How many more failures end the dialled address's turn.
    tries: u32,
}

impl Dialler {
    pub(crate) fn dial(
        network: &mut dyn Network,
        name: &str,
        addresses: &Addresses,
        worker: usize,
    ) -> Self {
        let address = addresses.of_worker(worker);
        let connection = security::dial(network, name, &address);
        Self {
            name: name.into(),
            worker,
            connection,
            address: address.clone(),
            listed: address,
            told: None,
            tries: 1,
        }
    }

    pub(crate) fn is_named(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    pub(crate) fn address(&self) -> Address {
        self.address.clone()
    }

    pub(crate) fn greet(&self, network: &mut dyn Network, terms: &Terms, caller: Caller) {
        let to = (self.name.clone(), self.worker);
        Hello { terms: terms.clone(), to, caller }.send(network, self.connection);
    }

    pub(crate) fn answered(&mut self) {
        self.tries = FAILURES_MAX;
    }

    pub(crate) fn hear(&mut self, addresses: &Addresses) {
        let address = addresses.of_worker(self.worker);
        let before = self.told.replace(address.clone());
        if before.is_some_and(|before| before != address) {
            self.tries = 1;
        }
    }

    /// One silence costs more time than a whole turn of refusals, so it ends the address's turn.
    pub(crate) fn timed_out(&mut self) {
        self.tries = 1;
    }

    /// After a failure: dials the other address if its turn has come, and returns whether it has.
    pub(crate) fn fall_back(&mut self, network: &mut dyn Network) -> bool {
        self.tries = self.tries.saturating_sub(1);
        let mut others = self.told.iter().chain([&self.listed]).filter(|it| **it != self.address);
        let Some(other) = others.next().filter(|_| self.tries == 0).cloned() else { return false };
        network.close(self.connection);
        self.connection = security::dial(network, &self.name, &other);
        (self.address, self.tries) = (other, FAILURES_MAX);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::FakeNetwork;

    #[test]
    fn the_listed_address_and_the_told_one_take_turns() {
        let [listed, told] =
            ["127.0.0.1:1", "127.0.0.1:2"].map(|text| text.parse::<Address>().unwrap().into());
        let mut network = FakeNetwork::default();
        let mut dialler = Dialler::dial(&mut network, "a", &listed, 0);
        assert!(!dialler.fall_back(&mut network), "there is no other yet");
        dialler.hear(&told);
        let switches = [(); 5].map(|()| dialler.fall_back(&mut network));
        assert_eq!(switches, [true, false, false, false, true]);
        dialler.timed_out();
        assert!(dialler.fall_back(&mut network));
        assert_eq!(network.0, [1, 2, 1, 2]);
    }
}
