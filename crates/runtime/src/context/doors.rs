//! Which nodes serve Redis clients, so that a door can send its own elsewhere.
//!
//! Each control thread tells the other nodes how its own stands. This is hearsay and decides nothing: any
//! node that serves takes any command. Time is counted in the control thread's ticks, so a node that has
//! been frozen does not blame the others.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use psmr_paxos::HEARTBEAT_INTERVAL;
use psmr_transport::{Address, ConnectionId};

use crate::cluster::NodeConfig;
use crate::wire::DoorReport;

/// A node that is silent or unhealthy for so many heartbeat intervals is not just in an election.
const PATIENCE_TICKS: u32 = 20;
/// How often a report is sent that has not changed.
const REPORT_TICKS: u32 = 4;

/// One node's `redis` address, as this node knows it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DoorStanding {
    /// The node's name.
    pub node: String,
    /// Where clients reach it.
    pub address: Address,
    /// Since when it has been fit for clients, by the cluster's time. `None` if it is not, or is silent.
    pub serves_since: Option<Duration>,
}

#[derive(Default)]
pub(crate) struct Doors {
    serves_since: Option<Duration>,
    unhealthy_ticks: u32,
    /// A client has asked some node where to go.
    pub(crate) is_consulted: Arc<AtomicBool>,
    /// The last report, and the ticks since it was sent.
    sent: Option<(DoorReport, u32)>,
    /// By the names of members.
    heard: BTreeMap<String, Heard>,
}

struct Heard {
    connection: ConnectionId,
    address: Address,
    serves_since: Option<Duration>,
    silent_ticks: u32,
}

impl Doors {
    /// From the doors, whenever they find their node healthy.
    pub(crate) fn note_health(&mut self, unix_time: Duration) {
        self.serves_since.get_or_insert(unix_time);
        self.unhealthy_ticks = 0;
    }

    pub(crate) fn stop_serving(&mut self) {
        self.serves_since = None;
    }

    /// Returns what to tell the other nodes. A worker that `is_busy` with a long command neither hears them
    /// nor looks at the node's health.
    pub(crate) fn tick(
        &mut self,
        own: &NodeConfig,
        is_busy: bool,
        late: Duration,
    ) -> Option<DoorReport> {
        // The others have given it up, and their clients are not to be called back.
        self.serves_since.take_if(|_| late > HEARTBEAT_INTERVAL * (PATIENCE_TICKS - REPORT_TICKS));
        if !is_busy {
            self.unhealthy_ticks = self.unhealthy_ticks.saturating_add(1);
            self.serves_since.take_if(|_| self.unhealthy_ticks > PATIENCE_TICKS);
            for heard in self.heard.values_mut() {
                heard.silent_ticks = heard.silent_ticks.saturating_add(1);
                heard.serves_since.take_if(|_| heard.silent_ticks > PATIENCE_TICKS);
            }
        }
        let report = DoorReport {
            address: advertised(own)?.to_string(),
            serves_since: self.serves_since,
            is_consulted: self.is_consulted.load(Relaxed),
        };
        if let Some((_, ticks @ ..REPORT_TICKS)) = self.sent.as_mut().filter(|it| it.0 == report) {
            *ticks += 1;
            return None;
        }
        self.sent = Some((report.clone(), 1));
        Some(report)
    }

    pub(crate) fn hear(&mut self, node: &str, connection: ConnectionId, report: &DoorReport) {
        let Ok(address) = report.address.parse() else { return };
        let serves_since = report.serves_since;
        self.heard
            .insert(node.into(), Heard { connection, address, serves_since, silent_ticks: 0 });
        if report.is_consulted {
            self.is_consulted.store(true, Relaxed);
        }
    }

    /// The connection of some control thread has ended.
    pub(crate) fn lose(&mut self, connection: ConnectionId) {
        let reporters = self.heard.values_mut().filter(|heard| heard.connection == connection);
        reporters.for_each(|heard| heard.serves_since = None);
    }

    /// Those of the `members` that have a door. One that has never been heard is where the `file` says.
    pub(crate) fn standings(
        &mut self,
        own: &str,
        members: &[String],
        file: &[NodeConfig],
    ) -> Vec<DoorStanding> {
        self.heard.retain(|name, _| members.contains(name));
        let others =
            members.iter().map(String::as_str).filter(|name| !name.eq_ignore_ascii_case(own));
        let standing = |node: &str| {
            let in_file = || advertised(file.iter().find(|it| it.name.eq_ignore_ascii_case(node))?);
            let (address, serves_since) = match self.heard.get(node) {
                _ if node == own => (in_file()?, self.serves_since),
                Some(heard) => (heard.address.clone(), heard.serves_since),
                None => (in_file()?, None),
            };
            Some(DoorStanding { node: node.into(), address, serves_since })
        };
        [own].into_iter().chain(others).filter_map(standing).collect()
    }
}

/// No client can dial a wildcard, so the node's own host stands in for one.
fn advertised(node: &NodeConfig) -> Option<Address> {
    let address = node.redis.as_ref()?;
    let is_wildcard = address.host().parse().is_ok_and(|ip: IpAddr| ip.is_unspecified());
    Some(if is_wildcard { node.address.with_port(address.port()) } else { address.clone() })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(name: &str, redis: &str) -> NodeConfig {
        let config = NodeConfig::new(name, format!("{name}.example:7400").parse().unwrap());
        NodeConfig { redis: Some(redis.parse().unwrap()), ..config }
    }

    #[test]
    fn a_node_counts_until_it_is_long_silent_while_it_could_be_heard() {
        let (file, members) = ([node("a", "a.example:1")], ["a", "b"].map(String::from));
        let (mut a, mut b) = (Doors::default(), Doors::default());
        b.note_health(Duration::from_secs(7));
        let report = b.tick(&node("b", "0.0.0.0:2"), false, Duration::ZERO).unwrap();
        a.hear("b", ConnectionId::from_raw(1), &report);

        let mut after = |ticks, is_busy| {
            (0..ticks).for_each(|_| _ = a.tick(&file[0], is_busy, Duration::ZERO));
            let standing = a.standings("a", &members, &file).remove(1);
            assert_eq!(standing.address.to_string(), "b.example:2");
            standing.serves_since
        };
        assert_eq!(after(10 * PATIENCE_TICKS, true), Some(Duration::from_secs(7)));
        assert_eq!(after(PATIENCE_TICKS, false), Some(Duration::from_secs(7)));
        assert_eq!(after(1, false), None);
    }
}
