//! Connections for asking a cluster's workers questions.

use std::io;
use std::time::{Duration, Instant};

use psmr_transport::{ConnectionId, Event, Io, Network, Options, Transport};

use crate::Cluster;
use crate::wire::{Caller, Frame, Hello, Terms, node_id};

/// One worker that is asked.
pub(super) struct Respondent {
    pub(super) node: usize,
    pub(super) worker: usize,
    connection: ConnectionId,
    /// Its latest answer.
    pub(super) answer: Option<Frame>,
    /// Why its connection last ended.
    pub(super) trouble: Option<String>,
    /// It has a cluster file that differs from ours.
    pub(super) refuses: bool,
}

pub(super) struct Survey {
    transport: Box<dyn Transport>,
    terms: Terms,
    pub(super) respondents: Vec<Respondent>,
}

impl Survey {
    /// Starts to connect to the first `workers` workers of every node.
    pub(super) fn new(cluster: &Cluster, workers: usize) -> io::Result<Self> {
        cluster.validate().map_err(|error| io::Error::new(io::ErrorKind::InvalidInput, error))?;
        let mut transport = psmr_transport::open(Options { io: Io::Epoll, ..Options::default() })?;
        let mut respondents = Vec::new();
        for (node, config) in cluster.nodes.iter().enumerate() {
            respondents.extend((0..workers).map(|worker| Respondent {
                node,
                worker,
                connection: transport.connect(&config.worker_address(worker)),
                answer: None,
                trouble: None,
                refuses: false,
            }));
        }
        Ok(Self { transport, terms: Terms::of_layout(cluster), respondents })
    }

    /// Sends `frame` to the chosen respondents that are connected.
    pub(super) fn tell(&mut self, frame: &Frame, payload: &[u8], chosen: impl Fn(usize) -> bool) {
        for respondent in self.respondents.iter().filter(|each| chosen(each.node)) {
            frame.post(&mut *self.transport, respondent.connection, payload);
        }
    }

    /// Collects answers until `deadline`, or until every respondent is `finished`. Each new
    /// connection is asked `question`.
    pub(super) fn collect(
        &mut self,
        question: &Frame,
        deadline: Instant,
        finished: impl Fn(&Respondent) -> bool,
    ) -> io::Result<()> {
        while !self.respondents.iter().all(&finished) {
            let left = deadline.saturating_duration_since(Instant::now());
            if left.is_zero() {
                break;
            }
            self.transport.poll(left, &mut |network, event| {
                let connection = event.connection();
                let mut respondents = self.respondents.iter_mut();
                if let Some(respondent) = respondents.find(|each| each.connection == connection) {
                    respondent.handle(network, event, &self.terms, question);
                }
            })?;
        }
        Ok(())
    }
}

impl Respondent {
    fn handle(&mut self, network: &mut dyn Network, event: Event<'_>, terms: &Terms, ask: &Frame) {
        match event {
            Event::Connected { connection } | Event::Accepted { connection, .. } => {
                let to = (node_id(self.node), self.worker);
                Hello { terms: terms.clone(), to, caller: Caller::Admin }.send(network, connection);
                ask.post(network, connection, &[]);
            }
            Event::Message { bytes, .. } => match Frame::decode(bytes) {
                Some((Frame::Refused(refusal), _)) => {
                    (self.trouble, self.refuses) = (Some(refusal.text()), true);
                }
                Some((frame, _)) => (self.answer, self.trouble) = (Some(frame), None),
                None => self.trouble = Some("it does not speak the psmr protocol".into()),
            },
            Event::Closed { .. } if self.refuses => {}
            Event::Closed { reason, .. } => self.trouble = Some(reason.to_string()),
        }
    }
}

/// `timeout` from now, or as good as never.
pub(super) fn deadline_after(timeout: Duration) -> Instant {
    Instant::now() + timeout.min(Duration::from_secs(u32::MAX.into()))
}
