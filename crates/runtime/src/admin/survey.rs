//! Connections for asking a cluster's workers questions. They follow the cluster to nodes that the
//! cluster file lacks.

use std::io;
use std::time::{Duration, Instant};

use psmr_transport::{CloseReason, Event, Io, Network, Transport};

use super::AdminError;
use crate::cluster::{Addresses, Cluster};
use crate::limits::NODES_MAX;
use crate::membership::{ClusterId, Contact, NodeInfo, Roster};
use crate::security::{self, Role, Validity};
use crate::version::Version;
use crate::wire::{Caller, Dialler, Digest, Frame, Terms, WorkerReport, transport_options};

/// How often a question is asked again while its answer is awaited.
pub(super) const ASK_EVERY: Duration = Duration::from_millis(25);
/// How long silent nodes are waited for when others have said all that is needed.
const STRAGGLER_WAIT: Duration = Duration::from_millis(500);

/// One worker that is asked, and its latest answers.
pub(super) struct Respondent {
    pub(super) dialler: Dialler,
    pub(super) info: Option<NodeInfo>,
    pub(super) report: Option<WorkerReport>,
    pub(super) digest: Option<Option<Digest>>,
    /// Whatever else it has said, for the caller to take.
    pub(super) inbox: Vec<(Frame, Vec<u8>)>,
    /// Why its connection last ended, until it answers again.
    pub(super) trouble: Option<String>,
    /// It has said why; and its cluster file or its certificates do not go with ours.
    explained: bool,
    pub(super) refuses: bool,
    /// Why our certificate does not allow what we asked for.
    forbids: Option<String>,
}

pub(super) struct Survey {
    transport: Box<dyn Transport>,
    pub(super) terms: Terms,
    caller: Caller,
    /// How many workers a node has, and how many of them are asked.
    groups: usize,
    workers: usize,
    /// What each new connection is asked, after how its node stands.
    question: Option<Frame>,
    /// By node, then by worker.
    pub(super) respondents: Vec<Respondent>,
    /// The latest roster's version and nodes.
    members: Option<(u64, Vec<Contact>)>,
}

impl Survey {
    /// Starts to connect to the first `workers` workers of every node.
    pub(super) fn new(
        cluster: &Cluster,
        workers: usize,
        caller: Caller,
        question: Option<Frame>,
    ) -> io::Result<Self> {
        cluster.validate().map_err(|error| io::Error::new(io::ErrorKind::InvalidInput, error))?;
        let tls = security::for_caller(cluster, Role::Admin)?.map(|it| it.tls);
        let transport = psmr_transport::open(transport_options().with_io(Io::Epoll).with_tls(tls))?;
        let (terms, groups) = (Terms::of_layout(cluster), cluster.workers);
        let (respondents, members) = Default::default();
        let mut survey =
            Self { transport, terms, caller, groups, workers, question, respondents, members };
        cluster.nodes.iter().for_each(|node| survey.dial(&node.name, &node.addresses()));
        Ok(survey)
    }

    /// Asks each node how it stands, and returns the survey with the latest roster.
    pub(super) fn of_roster(
        cluster: &Cluster,
        deadline: Instant,
    ) -> Result<(Self, ClusterId, Roster), AdminError> {
        let mut survey = Self::new(cluster, 1, Caller::Admin, None)?;
        let has_spoken = |each: &Respondent| each.info.is_some() || each.trouble.is_some();
        survey.collect(deadline, |all| all.roster().is_some() || all.each(has_spoken))?;
        survey
            .collect(deadline.min(Instant::now() + STRAGGLER_WAIT), |all| all.each(has_spoken))?;
        match survey.roster() {
            Some((id, roster)) => Ok((survey, id, roster)),
            None if survey.each(|each| each.info.is_some()) => {
                Err(survey.unavailable("every node is empty, and no cluster has formed"))
            }
            None => Err(survey.unavailable("no member of the cluster answers")),
        }
    }

    /// Asks for every node's report, and gives silent ones only a moment.
    pub(super) fn collect_reports(&mut self, deadline: Instant) -> io::Result<()> {
        self.tell_all(&Frame::AskReport, &[]);
        let has_spoken = |each: &Respondent| each.report.is_some() || each.info.is_none();
        self.collect(deadline.min(Instant::now() + 4 * STRAGGLER_WAIT), |all| all.each(has_spoken))
    }

    /// The one that `node` shows, if it has reported.
    pub(super) fn certificate_of(&self, node: &Contact) -> Option<Validity> {
        let is_it =
            |each: &&Respondent| each.info.as_ref().is_some_and(|it| it.contact.id == node.id);
        self.respondents.iter().find(is_it)?.report.as_ref()?.resources.certificate
    }

    /// The cluster that most nodes belong to, and its latest roster among the answers.
    pub(super) fn roster(&self) -> Option<(ClusterId, Roster)> {
        let known = self.respondents.iter().filter_map(|each| each.info.as_ref()?.phase.formed());
        let known = known.filter(|(_, roster)| roster.is_valid(self.groups));
        let following = |id| known.clone().filter(|(other, _)| *other == id).count();
        let latest = known.clone().max_by_key(|(id, roster)| (following(*id), roster.version));
        latest.map(|(id, roster)| (id, roster.clone()))
    }

    /// The newest version that a node of that cluster knows as active.
    pub(super) fn active_version(&self) -> Option<Version> {
        let (cluster, _) = self.roster()?;
        let infos = self.respondents.iter().filter_map(|each| each.info.as_ref());
        let members = infos.filter(|it| it.phase.formed().is_some_and(|(id, _)| id == cluster));
        members.filter_map(|info| info.active).max()
    }

    /// Whether `respondent` is a replica by the roster, or while none is known by the cluster file.
    /// `None` if it is no member.
    pub(super) fn is_replica(&self, cluster: &Cluster, respondent: &Respondent) -> Option<bool> {
        let is_it = |name: &str| respondent.dialler.is_named(name);
        match &self.members {
            Some((_, nodes)) => {
                nodes.iter().find(|node| is_it(&node.name)).map(|node| node.replica)
            }
            None => cluster.nodes.iter().find(|node| is_it(&node.name)).map(|node| node.replica),
        }
    }

    pub(super) fn each(&self, condition: impl Fn(&Respondent) -> bool) -> bool {
        self.respondents.iter().all(condition)
    }

    /// An error that says `what`, and what is wrong with each node.
    pub(super) fn unavailable(&self, what: &str) -> AdminError {
        let troubles = self.respondents.iter().filter_map(|each| {
            Some(format!(
                "; node {} at {}: {}",
                each.dialler.name,
                each.dialler.address(),
                each.trouble.as_ref()?
            ))
        });
        let error = if self.each(|each| each.refuses) {
            AdminError::Invalid
        } else {
            AdminError::Unavailable
        };
        error(format!("{what}{}", troubles.collect::<String>()))
    }

    /// Sends `frame` to respondent `index`, unless that is not connected or far behind in reading.
    pub(super) fn tell(&mut self, index: usize, frame: &Frame, payload: &[u8]) {
        let connection = self.respondents[index].dialler.connection;
        if self.transport.backlog(connection) < 16 << 20 {
            frame.post(&mut *self.transport, connection, payload);
        }
    }

    pub(super) fn tell_all(&mut self, frame: &Frame, payload: &[u8]) {
        (0..self.respondents.len()).for_each(|index| self.tell(index, frame, payload));
    }

    /// Collects answers until `deadline`, or until the survey is `finished`.
    pub(super) fn collect(
        &mut self,
        deadline: Instant,
        finished: impl Fn(&Self) -> bool,
    ) -> io::Result<()> {
        while !finished(self) && Instant::now() < deadline {
            let (wait, mut news) = (deadline.saturating_duration_since(Instant::now()), Vec::new());
            self.transport.poll(wait, &mut |network, event| {
                let mut respondents = self.respondents.iter_mut();
                let Some(each) =
                    respondents.find(|each| each.dialler.connection == event.connection())
                else {
                    return;
                };
                if let Event::Connected { connection } = event {
                    each.dialler.greet(network, &self.terms, self.caller);
                    for question in [&Frame::AskInfo].into_iter().chain(&self.question) {
                        question.post(network, connection, &[]);
                    }
                }
                news.extend(each.handle(event));
            })?;
            if let Some(cause) = self.respondents.iter_mut().find_map(|each| each.forbids.take()) {
                return Err(io::Error::new(io::ErrorKind::PermissionDenied, cause));
            }
            news.into_iter().for_each(|(version, nodes)| self.hear_of(version, nodes));
            for each in self.respondents.iter_mut().filter(|each| each.trouble.is_some()) {
                if each.dialler.fall_back(&mut *self.transport) {
                    (each.trouble, each.explained, each.refuses) = (None, false, false);
                }
            }
        }
        Ok(())
    }

    fn hear_of(&mut self, version: u64, nodes: Vec<Contact>) {
        if self.members.as_ref().is_some_and(|(known, _)| *known > version) {
            return;
        }
        for node in nodes.iter().take(NODES_MAX) {
            if self.each(|each| !each.dialler.is_named(&node.name)) {
                self.dial(&node.name, &node.addresses);
            }
            let named =
                self.respondents.iter_mut().filter(|each| each.dialler.is_named(&node.name));
            named.for_each(|each| each.dialler.hear(&node.addresses));
        }
        self.members = Some((version, nodes));
    }

    fn dial(&mut self, name: &str, addresses: &Addresses) {
        let network: &mut dyn Network = &mut *self.transport;
        self.respondents.extend((0..self.workers).map(|worker| Respondent {
            dialler: Dialler::dial(network, name, addresses, worker),
            info: None,
            report: None,

            digest: None,
            inbox: Vec::new(),
            trouble: None,
            explained: false,
            refuses: false,
            forbids: None,
        }));
    }
}

impl Respondent {
    /// Returns a roster's version and nodes, if the event tells of them.
    fn handle(&mut self, event: Event<'_>) -> Option<(u64, Vec<Contact>)> {
        let (frame, payload) = match event {
            Event::Closed { .. } if std::mem::take(&mut self.explained) => return None,
            Event::Closed { reason, .. } => {
                self.refuses |= matches!(reason, CloseReason::Tls(_));
                return self.fail(reason.to_string());
            }
            Event::Message { bytes, .. } => match Frame::decode(bytes) {
                Some(decoded) => decoded,
                None => return self.fail("it does not speak the psmr protocol".into()),
            },
            _ => return None,
        };
        if let Frame::Refused(refusal) = frame {
            (self.explained, self.refuses) = (true, refusal.lasting);
            self.forbids = refusal.forbidden.then(|| refusal.text());
            return self.fail(refusal.text());
        }
        self.dialler.answered();
        self.trouble = None;
        match frame {
            Frame::Nodes { version, nodes } => return Some((version, nodes)),
            Frame::Info(info) => self.info = Some(*info),
            Frame::Report(report) => self.report = Some(*report),
            Frame::Digest(digest) => self.digest = Some(digest),
            Frame::Unknown => {}
            frame => self.inbox.push((frame, payload.to_vec())),
        }
        None
    }

    fn fail<T>(&mut self, cause: String) -> Option<T> {
        self.trouble = Some(cause);
        None
    }
}

/// `timeout` from now, or as good as never.
pub(super) fn deadline_after(timeout: Duration) -> Instant {
    Instant::now() + timeout.min(Duration::from_secs(u32::MAX.into()))
}
