//! A Redis client of one node.

use std::io;
use std::time::{Duration, Instant};

use psmr_local::{Error, interrupt};
use psmr_runtime::Address;

use super::resp::{Connection, Reply, Words};
use super::{Driver, encode, found, key_names};
use crate::faults::history::{Action, Outcome, Request, Value};

/// How long a client rests whose node is out of reach.
const RETRY_PAUSE: Duration = Duration::from_millis(20);

/// Reads its keys, and writes to them. It is told of the first by `KEYS`, and of all by `ARGV`, after the value.
const SWAP: &str = "local seen = redis.call('mget', unpack(ARGV, 2)) \
                    for at = 2, #ARGV do redis.call('set', ARGV[at], ARGV[1]) end \
                    return {seen, redis.status_reply('OK')}";

pub(super) struct Redis {
    address: Address,
    timeout: Duration,
    connection: Option<Connection>,
}

impl Redis {
    pub(super) fn new(address: Address, timeout: Duration) -> Redis {
        Redis { address, timeout, connection: None }
    }

    /// Each outcome is at all times what it would be if the connection broke then.
    fn converse(&mut self, requests: &[Request], outcomes: &mut [Outcome]) -> io::Result<()> {
        let deadline = Instant::now() + self.timeout;
        let connection = match &mut self.connection {
            Some(connection) => connection,
            empty => empty.insert(Connection::open(&self.address, deadline)?),
        };
        connection.set_deadline(deadline);
        let (watched, mut pipelined): (Vec<_>, Vec<_>) =
            (requests.iter().zip(outcomes)).partition(|(request, _)| is_watched(request));

        for (request, outcome) in &mut pipelined {
            if request.value().is_some() {
                **outcome = Outcome::Unknown;
            }
        }
        let commands = Vec::from_iter(pipelined.iter().map(|(request, _)| commands(request)));
        connection.send(&commands.concat())?;
        for ((request, outcome), commands) in pipelined.into_iter().zip(commands) {
            *outcome = outcome_of(request, connection.last_of(commands.len())?);
        }
        // A connection has one set of watched keys, so these take turns.
        watched
            .into_iter()
            .try_for_each(|(request, outcome)| read_then_write(connection, request, outcome))
    }
}

impl Driver for Redis {
    fn execute(&mut self, requests: &[Request]) -> Result<Vec<Outcome>, Error> {
        let mut outcomes = vec![Outcome::NotDone; requests.len()];
        match self.converse(requests, &mut outcomes) {
            Ok(()) => interrupt::check()?,
            Err(error) => {
                if error.kind() == io::ErrorKind::InvalidData {
                    outcomes.fill(Outcome::Nonsense(error.to_string()));
                }
                self.connection = None;
                interrupt::sleep_until(Instant::now() + RETRY_PAUSE)?;
            }
        }
        Ok(outcomes)
    }

    fn is_pipelined(&self, request: &Request) -> bool {
        !is_watched(request)
    }
}

/// Whether a Redis client reads under `WATCH` before it writes. It does for every second swap too,
/// because among so many clients a replacement seldom finds what it expects.
pub(in crate::faults) fn is_watched(request: &Request) -> bool {
    match request.action {
        Action::Read | Action::Write(_) => false,
        Action::Swap(value) => value.is_multiple_of(2),
        Action::Replace { .. } => true,
    }
}

/// Reads under `WATCH`, and writes if the request then would and nobody has come between.
fn read_then_write(
    connection: &mut Connection,
    request: &Request,
    outcome: &mut Outcome,
) -> io::Result<()> {
    let value = request.value().expect("it is watched in order to write");
    connection.send(&[on_keys("WATCH", request), read(request)])?;
    let seen = outcome_of(&Request { action: Action::Read, ..*request }, connection.last_of(2)?);
    if !matches!(&seen, Outcome::Found(values) if request.apply(*values) != *values) {
        *outcome = seen;
        connection.send(&[bare("UNWATCH")])?;
        return connection.last_of(1).map(drop);
    }
    *outcome = Outcome::Unknown;
    connection.send(&[bare("MULTI"), write(request, value), bare("EXEC")])?;
    *outcome = match connection.last_of(3)? {
        Reply::Array(replies) if replies == [Reply::Done] => seen,
        Reply::Null => Outcome::NotDone,
        other => failure(other),
    };
    Ok(())
}

/// The last one's reply tells the outcome.
fn commands(request: &Request) -> Vec<Words> {
    match (request.action, request.value()) {
        (_, None) => vec![read(request)],
        (Action::Write(_), Some(value)) => vec![write(request, value)],
        (_, Some(value)) if value % 4 == 1 => vec![swap_by_script(request, value)],
        (_, Some(value)) => vec![bare("MULTI"), read(request), write(request, value), bare("EXEC")],
    }
}

fn read(request: &Request) -> Words {
    on_keys(if request.keys.len() == 1 { "GET" } else { "MGET" }, request)
}

fn write(request: &Request, value: Value) -> Words {
    let value = encode(value).expect("only the reader deletes keys, and it is native");
    let mut words = bare(if request.keys.len() == 1 { "SET" } else { "MSET" });
    words.extend(key_names(request).flat_map(|key| [key.into(), value.clone()]));
    words
}

/// Its reply is that of the transaction. Unless it has one key, it is most likely widened.
fn swap_by_script(request: &Request, value: Value) -> Words {
    let (mut words, keys) =
        (["EVAL", SWAP, "1"].map(Vec::from).to_vec(), || key_names(request).map(Vec::from));
    words.extend(keys().take(1).chain(encode(value)).chain(keys()));
    words
}

fn on_keys(name: &str, request: &Request) -> Words {
    [name.into()].into_iter().chain(key_names(request).map(Vec::from)).collect()
}

fn bare(name: &str) -> Words {
    vec![name.into()]
}

fn outcome_of(request: &Request, reply: Reply) -> Outcome {
    let read = match (request.action, reply) {
        (Action::Write(_), Reply::Done) => return Outcome::Written,
        (Action::Swap(_), Reply::Array(mut replies))
            if replies.get(1..) == Some(&[Reply::Done]) =>
        {
            replies.swap_remove(0)
        }
        (Action::Write(_) | Action::Swap(_), other) | (_, other @ Reply::Error(_)) => {
            return failure(other);
        }
        (_, read) => read,
    };
    let items = if let Reply::Array(items) = &read { items } else { std::slice::from_ref(&read) };
    let values = items.iter().map(|item| match item {
        Reply::Bulk(bytes) => Some(Some(bytes)),
        Reply::Null => Some(None),
        _ => None,
    });
    match values.collect::<Option<Vec<_>>>() {
        Some(values) => found(request, &values),
        None => failure(read),
    }
}

fn failure(reply: Reply) -> Outcome {
    match reply {
        Reply::Error(text) if text.starts_with("TRYAGAIN ") => Outcome::NotDone,
        Reply::Error(text) if text.starts_with("ERR not done: ") => Outcome::NotDone,
        Reply::Error(text) if text.starts_with("UNKNOWN ") => Outcome::Unknown,
        other => Outcome::Nonsense(format!("{other:?}")),
    }
}
