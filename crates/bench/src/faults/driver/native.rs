//! The native client.

use std::time::Duration;

use psmr_kvstore::{Bytes, Command, Comparison, KvStore, Operation, Reply, Transaction};
use psmr_local::{Context, Error, interrupt};
use psmr_runtime::{ClientOptions, Cluster, Pipeline};

use super::{BATCH_MAX, Driver, encode, found, key_names};
use crate::faults::history::{Action, Outcome, Request, Value};

/// How long an interruption may go unnoticed.
const POLL_MAX: Duration = Duration::from_millis(100);

type Answer = Result<Result<Reply, psmr_kvstore::Error>, psmr_runtime::Error>;

pub(super) struct Native(Pipeline<KvStore>);

impl Native {
    pub(super) fn connect(cluster: &Cluster, timeout: Duration) -> Result<Native, Error> {
        let options = ClientOptions::default().with_timeout(timeout).with_window(BATCH_MAX);
        let pipeline = Pipeline::connect(cluster, KvStore::new(cluster.settings()?), options);
        pipeline.map(Native).trying_to("start a client")
    }
}

impl Driver for Native {
    fn execute(&mut self, requests: &[Request]) -> Result<Vec<Outcome>, Error> {
        let mut outcomes = vec![Outcome::Unknown; requests.len()];
        for (place, request) in requests.iter().enumerate() {
            if let Err(error) = self.0.send(&command(request), place as u64) {
                outcomes[place] = outcome(request, Err(error));
            }
        }
        while self.0.unanswered() > 0 {
            interrupt::check()?;
            let note = |tag, answer| {
                outcomes[tag as usize] = outcome(&requests[tag as usize], answer);
            };
            self.0.poll(POLL_MAX, note).trying_to("send commands")?;
        }
        Ok(outcomes)
    }
}

fn command(request: &Request) -> Command {
    let keys = || key_names(request).map(Bytes::from);
    let reads = || keys().map(|key| Operation::Read { key });
    let writes = |value| keys().map(move |key| write(key, value));
    let mut transaction = Transaction::default();
    match request.action {
        Action::Read if request.keys.len() == 1 => {
            return Command::read(keys().next().expect("there is one key"));
        }
        Action::Read => transaction.then.extend(reads()),
        Action::Write(value) => transaction.then.extend(writes(value)),
        Action::Swap(value) => transaction.then.extend(reads().chain(writes(value))),
        Action::Replace { expected, value } => {
            let expected = request.keys.iter().map(|key| expected[key]);
            transaction.comparisons.extend(keys().zip(expected).map(comparison));
            transaction.then.extend(reads().chain(writes(value)));
            transaction.otherwise.extend(reads());
        }
    }
    Command::Transaction(Box::new(transaction))
}

fn write(key: Bytes, value: Value) -> Operation {
    match encode(value) {
        Some(bytes) => Operation::Put { key, value: bytes.into() },
        None => Operation::Delete { key },
    }
}

fn comparison((key, expected): (Bytes, Value)) -> Comparison {
    match encode(expected) {
        Some(bytes) => Comparison::Equal { key, value: bytes.into() },
        None => Comparison::Absent { key },
    }
}

fn outcome(request: &Request, answer: Answer) -> Outcome {
    let reply = match answer {
        Ok(reply) => reply,
        Err(psmr_runtime::Error::NotDone(_)) => return Outcome::NotDone,
        Err(_) => return Outcome::Unknown,
    };
    match (request.action, reply) {
        (Action::Read, Ok(Reply::Value(value))) => found(request, &[Some(value)]),
        (Action::Read, Err(psmr_kvstore::Error::NotFound)) => found(request, &[None::<Bytes>]),
        (Action::Write(_), Ok(Reply::Transaction { reads, .. })) if reads.is_empty() => {
            Outcome::Written
        }
        (
            Action::Read | Action::Swap(_) | Action::Replace { .. },
            Ok(Reply::Transaction { reads, .. }),
        ) => found(request, &reads),
        (_, reply) => Outcome::Nonsense(format!("{reply:?}")),
    }
}
