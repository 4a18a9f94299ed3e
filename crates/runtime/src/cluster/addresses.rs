//! Where the workers of one node listen.

use psmr_transport::Address;
use serde::{Deserialize, Serialize};

use crate::limits::WORKERS_MAX;

/// The addresses of a node's workers. Those beyond the list follow its last, port by port.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<String>", into = "Vec<String>")]
pub struct Addresses(Vec<Address>);

impl Addresses {
    /// The list is kept as short as can be, so that equal addresses make equal lists.
    pub(crate) fn new(first: Address, others: impl Iterator<Item = Address>) -> Self {
        let mut list: Vec<Address> = [first].into_iter().chain(others).collect();
        while matches!(&list[..], [.., before, last] if *last == offset(before, 1)) {
            list.pop();
        }
        Self(list)
    }

    /// Where `worker` listens. Worker 0's address is the node's.
    pub fn of_worker(&self, worker: usize) -> Address {
        let listed = worker.min(self.0.len() - 1);
        offset(&self.0[listed], worker - listed)
    }

    /// Whether they are those of one place. A node that came back empty has its predecessor's, and
    /// would reach only itself there.
    pub(crate) fn coincide(&self, other: &Self) -> bool {
        self.0[0] == other.0[0]
    }
}

fn offset(address: &Address, ports: usize) -> Address {
    address.with_port(address.port().saturating_add(ports as u16))
}

impl From<Address> for Addresses {
    fn from(first: Address) -> Self {
        Self(vec![first])
    }
}

impl From<Addresses> for Vec<String> {
    fn from(addresses: Addresses) -> Self {
        addresses.0.iter().map(ToString::to_string).collect()
    }
}

impl TryFrom<Vec<String>> for Addresses {
    type Error = String;

    fn try_from(texts: Vec<String>) -> Result<Self, String> {
        if !(1..=WORKERS_MAX).contains(&texts.len()) {
            return Err(format!("a node cannot have {} addresses", texts.len()));
        }
        let parsed = texts.iter().map(|text| text.parse::<Address>());
        parsed.collect::<Result<_, _>>().map(Self).map_err(|error| error.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn addresses(texts: &[&str]) -> Addresses {
        let mut parsed = texts.iter().map(|text| text.parse().unwrap());
        Addresses::new(parsed.next().unwrap(), parsed)
    }

    #[test]
    fn spelling_out_the_default_changes_nothing() {
        assert_eq!(addresses(&["h:1", "h:2", "h:3"]), addresses(&["h:1"]));
        let mixed = addresses(&["h:1", "i:1", "i:2"]);
        assert_eq!([0, 1, 2].map(|i| mixed.of_worker(i).to_string()), ["h:1", "i:1", "i:2"]);
    }
}
