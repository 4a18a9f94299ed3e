//! The control thread, as a step function. Off the command path, it forms or joins the cluster, tells
//! the other nodes where this one is, and vouches for workers that are inside long commands.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::discriminant;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use psmr_paxos::HEARTBEAT_INTERVAL;
use psmr_transport::{Address, CloseReason, ConnectionId, Event, Network};

use crate::context::{Instructions, NodeContext};
use crate::folder::{Identity, StorageError};
use crate::limits::VOUCH_MAX;
use crate::membership::{ClusterId, NodeInfo, Phase, Roster};
use crate::security;
use crate::service::Service;
use crate::support::{ThrottledLog, printable};
use crate::version::Version;
use crate::wire::{Caller, Frame, Hello};

/// How long a node waits for the others before it says so.
const NOTICE_AFTER: Duration = Duration::from_secs(3);
/// How often a node that has its place talks to the others.
const SETTLED_INTERVAL: Duration = Duration::from_millis(500);

/// A node's control thread. It is driven like a [`Worker`](crate::step::Worker), but only dials, and
/// blocks on the disk only when the node joins, and at an upgrade.
pub struct Control<S: Service> {
    context: Arc<NodeContext<S>>,
    instructions: Instructions<S>,
    identity: Identity,
    links: BTreeMap<ConnectionId, Link>,
    /// The versions of the roster and of the directory that the links were made for, and whether
    /// one goes to this node.
    dialled: Option<([u64; 2], bool)>,
    /// By worker: its busy count, and since when that has stood.
    samples: Vec<(u64, Duration)>,
    unsettled_since: Option<Duration>,
    vouch_at: Duration,
    talk_at: Duration,
    warnings: ThrottledLog,
}

/// To one worker of a node in the cluster file or the roster.
struct Link {
    place: (String, Address, usize),
    /// From worker 0: what it last said on a connection that is still up.
    info: Option<NodeInfo>,
}

impl<S: Service> Control<S> {
    pub(crate) fn new(
        context: Arc<NodeContext<S>>,
        instructions: Instructions<S>,
        identity: Identity,
    ) -> Self {
        Self {
            instructions,
            identity,
            links: BTreeMap::new(),
            dialled: None,
            samples: vec![(0, Duration::ZERO); context.cluster.workers],
            unsettled_since: None,
            vouch_at: Duration::ZERO,
            talk_at: Duration::ZERO,
            warnings: ThrottledLog::default(),
            context,
        }
    }

    /// Takes in one event.
    pub fn handle(&mut self, network: &mut dyn Network, event: Event<'_>, now: Duration) {
        let overdue = self.is_overdue(now);
        let Some(link) = self.links.get_mut(&event.connection()) else { return };
        let (name, address, worker) = &link.place;
        let cause = match event {
            Event::Connected { connection } => {
                let (terms, to) = (self.context.terms.clone(), (name.clone(), *worker));
                let caller = Caller::Control { node: self.context.contact.id };
                Hello { terms, to, caller }.send(network, connection);
                self.talk_at = now;
                return;
            }
            Event::Closed { reason, .. } => {
                link.info = None;
                let CloseReason::Tls(cause) = reason else { return };
                format!("has no TLS connection with this one: {cause}")
            }
            Event::Message { bytes, .. } => match Frame::decode(bytes) {
                Some((Frame::Info(info), _)) => {
                    let workers = self.context.cluster.workers;
                    let sound = info.phase.formed().is_none_or(|(_, r)| r.is_valid(workers));
                    return link.info = sound.then_some(*info);
                }
                Some((Frame::Verdict(Err(cause)), _)) if overdue => {
                    return self.warnings.warn(format!("not admitted: {}", printable(&cause)), now);
                }
                Some((Frame::Verdict(_) | Frame::Unknown, _)) => return,
                Some((Frame::Refused(refusal), _)) => {
                    format!("refuses this node: {}", refusal.text())
                }
                _ => "does not speak the psmr protocol".into(),
            },
            _ => return,
        };
        self.warnings.warn(format!("node {name} at {address} {cause}"), now);
    }

    /// Does what is due, and returns how long the thread may sleep.
    ///
    /// # Errors
    ///
    /// If the node cannot write its identity, has another cluster's folder, or does not know the active
    /// version. It must stop.
    pub fn turn(
        &mut self,
        network: &mut dyn Network,
        now: Duration,
    ) -> Result<Duration, StorageError> {
        if self.context.formed().is_none() {
            self.form()?;
        }
        self.follow_version()?;
        if now >= self.talk_at {
            self.check_cluster()?;
            self.talk(network, now);
        }
        if now >= self.vouch_at {
            let late = now - std::mem::replace(&mut self.vouch_at, now + HEARTBEAT_INTERVAL);
            self.vouch(network, now);
            self.report_door(network, now, late);
        }
        Ok(self.vouch_at.min(self.talk_at) - now)
    }

    fn form(&mut self) -> Result<(), StorageError> {
        let own = self.context.info();
        let founders: Vec<_> = self.founders(&own).map(|(_, info)| info).collect();
        let acceptors = &self.context.cluster.acceptors;
        let phase = own.phase.next(
            (own.contact.id, self.context.may_form()),
            &founders,
            acceptors,
            self.infos(),
        );
        if let Phase::Stranger { cluster, .. } = phase {
            self.active_version(cluster)?;
        }
        if let Phase::Formed { cluster, ref roster, founding, .. } = phase {
            let active = self.active_version(cluster)?.unwrap_or(founding.version);
            (self.identity.joined, self.identity.founding) =
                (Some((cluster, roster.clone())), founding);
            self.record_version(active)?;
            self.instructions.install_start(founding);
            let founded = roster.version == 0 && roster.includes(own.contact.id);
            tracing::info!(
                "{}",
                if founded { "the cluster has formed" } else { "joining the cluster" }
            );
            self.talk_at = Duration::ZERO;
        }
        if discriminant(&phase) != discriminant(&own.phase) {
            // It has got somewhere, and the others may take a moment to follow.
            self.unsettled_since = None;
        }
        self.context.enter(phase);
        Ok(())
    }

    /// The newest version that this node or another knows as active in `cluster`. A program that does
    /// not know it could neither execute nor coordinate there.
    fn active_version(&self, cluster: ClusterId) -> Result<Option<Version>, StorageError> {
        let is_member = |it: &&NodeInfo| it.phase.formed().is_some_and(|(each, _)| each == cluster);
        let heard = self.infos().filter(is_member).filter_map(|info| info.active);
        let active = heard.chain(self.context.versions.active.get()).max();
        let known = active.map_or(Ok(()), |active| self.context.catalog.program.check(active));
        known.map_err(|cause| StorageError::Incompatible(format!("the cluster is at {cause}")))?;
        Ok(active)
    }

    fn follow_version(&mut self) -> Result<(), StorageError> {
        let Some(cluster) = self.context.formed() else { return Ok(()) };
        if let Some(active) = self.active_version(cluster)?.filter(|&it| it > self.identity.version)
        {
            self.record_version(active)?;
            tracing::info!("the cluster has been upgraded to {active}");
        }
        Ok(())
    }

    fn record_version(&mut self, active: Version) -> Result<(), StorageError> {
        self.identity.set_version(active, &self.context.catalog);
        self.context.disk.as_ref().map_or(Ok(()), |disk| self.identity.write(disk))?;
        self.context.versions.active.raise(active);
        self.context.versions.recorded.raise(active);
        Ok(())
    }

    /// A node with the folder of another cluster could never vote here, and would draw clients away
    /// from the nodes that can.
    fn check_cluster(&self) -> Result<(), StorageError> {
        let Some(ours) = self.context.formed().filter(|_| self.context.disk.is_some()) else {
            return Ok(());
        };
        let foreign = self
            .infos()
            .filter(|info| info.phase.formed().is_some_and(|(cluster, _)| cluster != ours));
        let (cluster, mut names) = (&self.context.cluster, BTreeSet::new());
        names.extend(foreign.map(|each| &*each.contact.name).filter(|n| cluster.node(n).is_ok()));
        if 2 * names.len() <= cluster.nodes.len() {
            return Ok(());
        }
        Err(StorageError::Unfit(format!(
            "its data folder belongs to another cluster than nodes {}; to join them, start it with \
             an empty one",
            Vec::from_iter(names).join(", ")
        )))
    }

    /// The file's nodes, and how each stands.
    fn founders<'a>(
        &'a self,
        own: &'a NodeInfo,
    ) -> impl Iterator<Item = (String, Option<&'a NodeInfo>)> {
        self.context.cluster.nodes.iter().map(move |node| {
            let place = (node.name.clone(), node.address.clone(), 0);
            let link = self.links.values().find(|link| link.place == place);
            let heard = link.and_then(|link| link.info.as_ref());
            let info = if node.name == own.contact.name { Some(own) } else { heard };
            (format!("{} at {}", node.name, node.address), info)
        })
    }

    fn infos(&self) -> impl Iterator<Item = &NodeInfo> {
        self.links.values().filter_map(|link| link.info.as_ref())
    }

    /// Says where this node is, asks how the others stand, and asks for this node's place if it lacks it.
    fn talk(&mut self, network: &mut dyn Network, now: Duration) {
        for (cluster, roster) in self.infos().filter_map(|info| info.phase.formed()) {
            if Some(cluster) == self.context.formed() {
                self.context.learn(roster);
            }
        }
        let serves = self.infos().any(|info| info.serves);
        self.context.hears_replica.store(serves, Relaxed);
        let goals = self.infos().filter_map(|info| match &info.phase {
            Phase::Formed { cluster, goal, .. } if Some(*cluster) == self.context.formed() => {
                goal.as_ref()
            }
            _ => None,
        });
        let goal = goals.max_by_key(|goal| goal.version);
        self.context.change_directory(|directory| directory.hear_goal(goal));
        let own = self.context.info();
        let known = match &own.phase {
            Phase::Stranger { cluster, roster } | Phase::Formed { cluster, roster, .. } => {
                Some((*cluster, roster))
            }
            Phase::Waiting | Phase::Proposing(..) => None,
        };
        let wish =
            known.and_then(|(cluster, roster)| Some((cluster, roster.wish_of(&own.contact)?)));
        // The coordinator that is asked may be on this very node, if that is a member which has moved.
        let is_member = own.phase.formed().is_some_and(|(_, it)| it.includes(own.contact.id));
        self.dial(network, known, wish.is_some() && is_member);
        if let Some((cluster, _)) = known {
            self.tell(network, 0, &Frame::Announce { cluster, contact: own.contact.clone() });
        }
        self.tell(network, 0, &Frame::AskInfo);
        let settled =
            own.phase.formed().is_some_and(|(_, roster)| roster.nodes.contains(&own.contact));
        self.unsettled_since = (!settled).then(|| self.unsettled_since.unwrap_or(now));
        self.talk_at = now + if settled { SETTLED_INTERVAL } else { HEARTBEAT_INTERVAL };
        match wish {
            Some((cluster, roster)) => self.tell(network, 0, &Frame::Propose { cluster, roster }),
            None if self.is_overdue(now) => self.warnings.warn(self.explain(&own), now),
            None => {}
        }
    }

    fn is_overdue(&self, now: Duration) -> bool {
        self.unsettled_since.is_some_and(|since| now > since + NOTICE_AFTER)
    }

    /// Why this node has no place, and asks for none.
    fn explain(&self, own: &NodeInfo) -> String {
        let name = &own.contact.name;
        let those = |pick: &dyn Fn(Option<&NodeInfo>) -> bool| {
            let nodes = self.founders(own).filter(|(_, info)| pick(*info));
            nodes.map(|(node, _)| node).collect::<Vec<_>>().join(", ")
        };
        match &own.phase {
            Phase::Waiting if self.context.may_form().is_none() => {
                "this node's data folder is empty, and no node that answers has a cluster. For a new \
                 one, run `psmr form` or `psmr restore`; otherwise see that the folders are mounted, \
                 and start the nodes again"
                    .into()
            }
            Phase::Waiting => {
                format!("to form the cluster, waiting for {}", those(&|s| s.is_none()))
            }
            Phase::Proposing(ours, _) => {
                let differing = those(&|s| s.is_some_and(|each| each.phase.objects_to(ours)));
                if !differing.is_empty() {
                    return format!(
                        "the cluster does not form: the nodes, their order or the acceptors differ \
                         in the file of {differing}"
                    );
                }
                let behind = those(&|s| s.is_none_or(|each| each.phase != own.phase));
                format!("to form the cluster, waiting for {behind} to reach every node of its file")
            }
            Phase::Stranger { roster, .. } | Phase::Formed { roster, .. } => {
                let command = if roster.position(name).is_some() { "replace" } else { "add" };
                format!(
                    "this node is no member of the cluster that its file's other nodes belong to, \
                     and neither votes nor serves; `psmr member {command} {name}` admits it"
                )
            }
        }
    }

    fn dial(
        &mut self,
        network: &mut dyn Network,
        known: Option<(ClusterId, &Roster)>,
        to_self: bool,
    ) {
        let version = known.map_or(0, |(_, roster)| roster.version + 1);
        let version = [version, self.context.directory_version()];
        if self.dialled.replace((version, to_self)) == Some((version, to_self)) {
            return;
        }
        let (cluster, me) = (&self.context.cluster, &self.context.contact);
        let in_file = cluster.nodes.iter().map(|node| (&node.name, node.addresses()));
        // A member that has moved may not know that this node has too, until it is told there.
        let audience = self.context.directory().audience();
        let members = known.iter().flat_map(|(_, roster)| &roster.nodes).chain(&audience);
        let nodes = in_file.chain(members.map(|node| (&node.name, node.addresses.clone())));
        let mut places = BTreeSet::new();
        let others = nodes.filter(|(name, at)| **name != me.name && !at.coincide(&me.addresses));
        for (name, addresses) in others {
            places.extend((0..cluster.workers).map(|i| (name.clone(), addresses.of_worker(i), i)));
        }
        places.extend(to_self.then(|| (me.name.clone(), me.addresses.of_worker(0), 0)));
        self.links.retain(|&connection, link| {
            places.remove(&link.place) || {
                network.close(connection);
                false
            }
        });
        for place in places {
            let connection = security::dial(network, &place.0, &place.1);
            self.links.insert(connection, Link { place, info: None });
        }
    }

    /// Speaks for each worker that has stayed inside one piece of work since the last look.
    fn vouch(&mut self, network: &mut dyn Network, now: Duration) {
        let Some(cluster) = self.context.formed() else { return };
        for worker in 0..self.samples.len() {
            let count = self.context.gauges[worker].busy.load(Relaxed);
            let (last_count, since) = self.samples[worker];
            if count != last_count || count.is_multiple_of(2) {
                self.samples[worker] = (count, now);
            } else if now < since + VOUCH_MAX {
                self.tell(network, worker, &Frame::Vouch { cluster });
            } else {
                let text =
                    format!("worker {worker} has been in one command for over {VOUCH_MAX:?}");
                self.warnings.warn(text, now);
            }
        }
    }

    /// This thread has come so `late` to it.
    fn report_door(&self, network: &mut dyn Network, now: Duration, late: Duration) {
        let (cluster, name) = (&self.context.cluster, &self.context.contact.name);
        let Ok(own) = cluster.node(name) else { return };
        let (_, busy_since) = self.samples[0];
        let is_busy = busy_since < now && now < busy_since + VOUCH_MAX;
        let report = self.context.doors().tick(&cluster.nodes[own], is_busy, late);
        if let Some(report) = report {
            self.tell(network, 0, &Frame::Door(report.into()));
        }
    }

    /// Sends `frame` to that `worker` of every node.
    fn tell(&self, network: &mut dyn Network, worker: usize, frame: &Frame) {
        for (&connection, _) in self.links.iter().filter(|(_, link)| link.place.2 == worker) {
            // One that is not being read has enough waiting already.
            if network.backlog(connection) < 16 << 10 {
                frame.post(network, connection, &[]);
            }
        }
    }
}
