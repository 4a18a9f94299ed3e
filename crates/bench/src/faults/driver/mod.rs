//! How requests reach a cluster. A protocol needs a [`Driver`], and nothing else in a fault run
//! knows of it.

mod native;
mod redis;
pub(super) mod resp;

use std::time::Duration;

use psmr_runtime::Cluster;

pub(super) use self::redis::is_watched;
use psmr_local::Error;

use super::history::{ABSENT, FAMILY_KEYS, Outcome, Request, Value};

/// The most requests that a driver is given at once.
pub(super) const BATCH_MAX: usize = 1024;

/// One client's way to the cluster. It stays on the thread that made it.
pub(super) trait Driver {
    /// Has all of `requests` in flight together, and gives their outcomes in the same order.
    ///
    /// # Errors
    ///
    /// If the run is interrupted, or this host fails. Trouble with the cluster is an outcome.
    fn execute(&mut self, requests: &[Request]) -> Result<Vec<Outcome>, Error>;

    /// Whether `request` keeps its order with the other such ones that it is executed with.
    fn is_pipelined(&self, _request: &Request) -> bool {
        false
    }
}

/// A driver that gives a request up after `timeout`. It is a Redis client of the node at index `door`,
/// or else a native one.
pub(super) fn connect(
    cluster: &Cluster,
    door: Option<usize>,
    timeout: Duration,
) -> Result<Box<dyn Driver>, Error> {
    let address =
        door.map(|node| cluster.nodes[node].redis.clone().expect("every node has a door"));
    Ok(match address {
        Some(address) => Box::new(redis::Redis::new(address, timeout)),
        None => Box::new(native::Native::connect(cluster, timeout)?),
    })
}

/// The names of a request's keys in the store.
fn key_names(request: &Request) -> impl Iterator<Item = String> {
    request.keys.iter().map(|key| format!("{}.{key}", request.family))
}

/// A value's bytes in the store. A few are long, and some of those fill more than a batch.
fn encode(value: Value) -> Option<Vec<u8>> {
    let repeats = match value {
        ABSENT => return None,
        _ if value.is_multiple_of(1009) => 1000,
        _ if value.is_multiple_of(61) => 50,
        _ => 1,
    };
    Some(format!("{value};").repeat(repeats).into_bytes())
}

fn decode(bytes: &[u8]) -> Option<Value> {
    let value = str::from_utf8(bytes).ok()?.split(';').next()?.parse().ok()?;
    (encode(value)? == bytes).then_some(value)
}

/// The outcome of a request whose keys held `stored`.
fn found(request: &Request, stored: &[Option<impl AsRef<[u8]>>]) -> Outcome {
    if stored.len() != request.keys.len() {
        return Outcome::Nonsense(format!("{} values", stored.len()));
    }
    let mut values = [ABSENT; FAMILY_KEYS];
    for (key, bytes) in request.keys.iter().zip(stored) {
        let Some(bytes) = bytes.as_ref().map(AsRef::as_ref) else { continue };
        let Some(value) = decode(bytes) else {
            return Outcome::Nonsense(format!("the value \"{}\"", bytes.escape_ascii()));
        };
        values[key] = value;
    }
    Outcome::Found(values)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::faults::history::{Action, Keys};

    #[test]
    fn only_whole_values_are_taken() {
        let read = Request { family: 0, keys: Keys(0b1010), action: Action::Read };
        assert_eq!(found(&read, &[encode(61), encode(ABSENT)]), Outcome::Found([0, 61, 0, 0]));
        for wrong in [&[Some("7;")][..], &[Some("61;"), None], &[None, Some("0;")]] {
            assert!(matches!(found(&read, wrong), Outcome::Nonsense(_)), "{wrong:?}");
        }
    }
}
