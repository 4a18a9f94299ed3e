//! The clients' threads, which record the history. They keep their connections from round to round.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::Scope;
use std::time::{Duration, Instant};

use psmr_local::{Error, Network};
use psmr_runtime::Cluster;

use super::driver::{self, BATCH_MAX, Driver};
use super::history::{Action, Family, Keys, Outcome, Record, Request};
use super::report::Property;
use super::schedule::NODES;
use super::workload::{Families, Workload};
use super::{Abort, Options};

/// In a network, two are beside each node and are cut off with it, and two are in the hub.
const NATIVE_CLIENTS: usize = 2 * (NODES.len() + 1);

/// Two more are beside each node, and speak the Redis protocol to it.
const CLIENTS: usize = NATIVE_CLIENTS + 2 * NODES.len();

/// Every second client gives up before an election is over, and so has outcomes that are unknown.
const HASTY_TIMEOUT: Duration = Duration::from_millis(250);

/// A client with so many rests until the round ends, which bounds the history of a slow round.
const RECORDS_MAX: usize = 100_000;

/// The node whose Redis front door a client uses, unless the client is native.
pub(super) fn door_of(client: usize) -> Option<usize> {
    (NATIVE_CLIENTS..CLIENTS).contains(&client).then(|| (client - NATIVE_CLIENTS) / 2)
}

/// One client.
pub(super) struct Client {
    number: usize,
    driver: Box<dyn Driver>,
    origin: Instant,
    patience: Duration,
}

impl Client {
    /// The one that reads the keys back after each round.
    pub(super) fn reader(context: RunContext<'_>) -> Result<Client, Error> {
        Client::connect(context, CLIENTS, context.options.patience)
    }

    fn connect(context: RunContext<'_>, number: usize, timeout: Duration) -> Result<Client, Error> {
        let driver = driver::connect(context.cluster, door_of(number), timeout)?;
        Ok(Client { number, driver, origin: context.origin, patience: context.options.patience })
    }

    /// Does `action` to all keys of each family, again and again until it has been done.
    pub(super) fn insist(
        &mut self,
        families: &[Family],
        action: Action,
    ) -> Result<Vec<Record>, Abort> {
        let mut answered = Vec::new();
        for families in families.chunks(BATCH_MAX) {
            let mut open: Vec<_> = families
                .iter()
                .map(|&family| Request { family, keys: Keys::ALL, action })
                .collect();
            let started = Instant::now();
            while !open.is_empty() {
                let records = self.execute(&std::mem::take(&mut open), started)?;
                for record in records {
                    match record.outcome {
                        Outcome::NotDone | Outcome::Unknown => open.push(record.request),
                        _ => answered.push(record),
                    }
                }
            }
        }
        Ok(answered)
    }

    fn run_round(&mut self, workload: &mut Workload, round: &Round) -> Result<Vec<Record>, Abort> {
        let mut history = Vec::new();
        while !round.is_over.load(Ordering::Relaxed) && history.len() < RECORDS_MAX {
            let records = self.execute(&workload.draw(&round.families), Instant::now())?;
            records.iter().for_each(|record| workload.learn(record));
            history.extend(records);
        }
        // A client that the faults have left without a way back would else go unnoticed.
        let family = history.last().map(|record| record.request.family);
        history.extend(self.insist(family.as_slice(), Action::Read)?);
        Ok(history)
    }

    /// Fails if the client has by then waited too long `since`.
    fn execute(&mut self, requests: &[Request], since: Instant) -> Result<Vec<Record>, Abort> {
        let (client, called) = (self.number, self.origin.elapsed());
        let outcomes = self.driver.execute(requests)?;
        let returned = self.origin.elapsed();
        let record = |(place, (&request, outcome))| {
            let place = self.driver.is_pipelined(&request).then_some(place);
            Record { client, called, returned, place, request, outcome }
        };
        let records: Vec<_> = requests.iter().zip(outcomes).enumerate().map(record).collect();
        if since.elapsed() >= self.patience {
            let cause = format!("client {client} has not been served for {:?}", self.patience);
            return Err(Property::Progress.violated(cause).with_history(&records).into());
        }
        Ok(records)
    }
}

/// What all clients of a run share.
#[derive(Clone, Copy)]
pub(super) struct RunContext<'a> {
    pub(super) options: &'a Options,
    pub(super) seed: u64,
    pub(super) cluster: &'a Cluster,
    pub(super) network: Option<&'a Network>,
    /// What the history's times count from.
    pub(super) origin: Instant,
}

struct Round {
    families: Families,
    is_over: AtomicBool,
}

type History = Result<Vec<Record>, Abort>;

/// The clients that make the load. Their threads end when this is dropped.
pub(super) struct Clients {
    threads: Vec<(Sender<Arc<Round>>, Receiver<History>)>,
}

impl Clients {
    pub(super) fn start<'scope>(
        scope: &'scope Scope<'scope, '_>,
        context: RunContext<'scope>,
    ) -> Clients {
        let start = |number: usize| {
            let ((begin, rounds), (histories, finished)) = (channel(), channel());
            scope.spawn(move || {
                let sender = histories.clone();
                let serve = move || serve(context, number, &rounds, &sender);
                let home = door_of(number).unwrap_or(number / 2);
                let served = match context.network.filter(|_| home < NODES.len()) {
                    Some(network) => network.node(home).run(serve),
                    None => serve(),
                };
                // Nobody listens if the run is over already.
                let _ = served.map_err(|error| histories.send(Err(error.into())));
            });
            (begin, finished)
        };
        Clients { threads: (0..CLIENTS).map(start).collect() }
    }

    /// Keeps the clients busy with new families while `work` runs, and gives their history.
    pub(super) fn during(&self, round: u32, work: impl FnOnce() -> Result<(), Abort>) -> History {
        let round = Arc::new(Round { families: Families::of_round(round), is_over: false.into() });
        for (begin, _) in &self.threads {
            // A thread that has ended has left its error.
            let _ = begin.send(round.clone());
        }
        let worked = work();
        round.is_over.store(true, Ordering::Relaxed);
        worked?;
        let mut history = Vec::new();
        for (_, finished) in &self.threads {
            history.extend(finished.recv().expect("a client's thread has panicked")?);
        }
        Ok(history)
    }
}

fn serve(
    context: RunContext<'_>,
    number: usize,
    rounds: &Receiver<Arc<Round>>,
    histories: &Sender<History>,
) -> Result<(), Error> {
    let timeout = if number.is_multiple_of(2) { context.options.patience } else { HASTY_TIMEOUT };
    let mut client = Client::connect(context, number, timeout)?;
    let mut workload = Workload::new(context.seed, number);
    for round in rounds {
        let _ = histories.send(client.run_round(&mut workload, &round));
    }
    Ok(())
}
