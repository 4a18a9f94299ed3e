//! Two queues of jobs, a list and a sorted set, with a producer and a blocking consumer beside each node.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use psmr_kvstore::{Layout, Settings};
use psmr_local::{Error, interrupt};

use super::Abort;
use super::clients::RunContext;
use super::driver::resp::{Connection, Reply};
use super::report::{Property, Violation};
use super::schedule::NODES;

/// The commands that push to a queue, wait for a job and take all, for either queue. `#` is the job.
const COMMANDS: [[&str; 3]; 2] = [
    ["rpush list.R #", "blpop list.R 0.05", "lpop list.R 1000000000"],
    ["zadd zset.R -1 #", "bzpopmin zset.R 0.05", "zpopmin zset.R 1000000000"],
];

/// A producer's pause after each job, and any client's when its node is out of reach.
const PAUSE: Duration = Duration::from_millis(5);

/// Longer than a node takes to give a write up.
const TIMEOUT: Duration = Duration::from_secs(2);

enum Outcome {
    /// With the jobs in the reply.
    Done(Vec<u64>),
    NotDone,
    Unknown,
}

/// What the clients of one queue have seen.
#[derive(Default)]
struct Tally {
    pushed: Vec<u64>,
    /// Those whose push has an unknown outcome.
    perhaps_pushed: Vec<u64>,
    popped: Vec<u64>,
    unknown_pops: usize,
}

/// Keeps the queues of this `round` busy while `work` runs, and checks them. Returns also how many jobs
/// have gone to blocking pops. The shared layout has no queues.
pub(super) fn during<T>(
    context: RunContext<'_>,
    round: u32,
    work: impl FnOnce() -> Result<T, Abort>,
) -> Result<(T, usize), Abort> {
    if !context.cluster.settings::<Settings>().is_ok_and(|it| it.layout == Layout::Partitioned) {
        return Ok((work()?, 0));
    }
    let is_over = &AtomicBool::new(false);
    let client = move |node, queue: usize| Client {
        context,
        node,
        round,
        commands: COMMANDS[queue],
        connection: None,
    };
    let (outcome, tallies) = thread::scope(|scope| {
        let start = |number: usize| {
            let (queue, produces, node) = (number % 2, number % 4 < 2, number / 4);
            let serve = move || client(node, queue).serve(produces, is_over);
            scope.spawn(move || match context.network {
                Some(network) => network.node(node).run(serve),
                None => serve(),
            })
        };
        let threads = Vec::from_iter((0..4 * NODES.len()).map(start));
        let outcome = work();
        is_over.store(true, Relaxed);
        let tallies =
            threads.into_iter().map(|it| it.join().expect("a client's thread has panicked"));
        (outcome, tallies.collect::<Result<Vec<_>, _>>())
    });
    let (outcome, mut totals) = (outcome?, [Tally::default(), Tally::default()]);
    tallies?.into_iter().enumerate().for_each(|(number, tally)| totals[number % 2].add(tally));
    let jobs = totals.iter().map(|total| total.popped.len()).sum();
    for (queue, mut total) in totals.into_iter().enumerate() {
        // One whose outcome is unknown may have taken any number.
        if let Some(left) = client(0, queue).drain()? {
            total.popped.extend(left);
        } else {
            total.unknown_pops = usize::MAX;
        }
        total.check()?;
    }
    Ok((outcome, jobs))
}

struct Client<'a> {
    context: RunContext<'a>,
    node: usize,
    round: u32,
    commands: [&'static str; 3],
    connection: Option<Connection>,
}

impl Client<'_> {
    fn serve(mut self, produces: bool, is_over: &AtomicBool) -> Result<Tally, Error> {
        let ([push, pop, _], mut tally) = (self.commands, Tally::default());
        for job in (self.node as u64..).step_by(NODES.len()).take_while(|_| !is_over.load(Relaxed))
        {
            match (produces, self.run(if produces { push } else { pop }, job)?) {
                (true, Outcome::Done(_)) => tally.pushed.push(job),
                (true, Outcome::Unknown) => tally.perhaps_pushed.push(job),
                (false, Outcome::Done(jobs)) => tally.popped.extend(jobs),
                (false, Outcome::Unknown) => tally.unknown_pops += 1,
                (_, Outcome::NotDone) => {}
            }
            if produces {
                interrupt::sleep_until(Instant::now() + PAUSE)?;
            }
        }
        Ok(tally)
    }

    fn drain(mut self) -> Result<Option<Vec<u64>>, Abort> {
        let started = Instant::now();
        while started.elapsed() < self.context.options.patience {
            match self.run(self.commands[2], 0)? {
                Outcome::Done(jobs) => return Ok(Some(jobs)),
                Outcome::Unknown => return Ok(None),
                Outcome::NotDone => {}
            }
        }
        Err(Property::Progress.violated("a queue cannot be emptied").into())
    }

    fn run(&mut self, form: &str, job: u64) -> Result<Outcome, Error> {
        let deadline = Instant::now() + TIMEOUT;
        let address = self.context.cluster.nodes[self.node].redis.as_ref().expect("it has a door");
        let Some(mut connection) =
            self.connection.take().or_else(|| Connection::open(address, deadline).ok())
        else {
            return interrupt::sleep_until(Instant::now() + PAUSE).map(|()| Outcome::NotDone);
        };
        let line = form.replace('R', &self.round.to_string()).replace('#', &job.to_string());
        connection.set_deadline(deadline);
        let sent = connection.send(&[line.split(' ').map(Vec::from).collect()]);
        let Ok(reply) = sent.and_then(|()| connection.last_of(1)) else {
            return Ok(Outcome::Unknown);
        };
        self.connection = Some(connection);
        // Neither a key nor a score reads as the number of a job.
        let job = |item| {
            if let Reply::Bulk(bytes) = item {
                String::from_utf8(bytes).ok()?.parse().ok()
            } else {
                None
            }
        };
        Ok(match reply {
            Reply::Error(text) if text.starts_with("UNKNOWN") => Outcome::Unknown,
            Reply::Error(_) => Outcome::NotDone,
            Reply::Array(items) => Outcome::Done(items.into_iter().filter_map(job).collect()),
            _ => Outcome::Done(Vec::new()),
        })
    }
}

impl Tally {
    fn add(&mut self, other: Self) {
        self.pushed.extend(other.pushed);
        self.perhaps_pushed.extend(other.perhaps_pushed);
        self.popped.extend(other.popped);
        self.unknown_pops += other.unknown_pops;
    }

    /// For a queue that has been emptied.
    fn check(&self) -> Result<(), Violation> {
        let (mut popped, possible) =
            (BTreeSet::new(), BTreeSet::from_iter(self.pushed.iter().chain(&self.perhaps_pushed)));
        for job in &self.popped {
            if !popped.insert(job) {
                return Err(
                    Property::Linearizability.violated(format!("job {job} was popped twice"))
                );
            } else if !possible.contains(job) {
                return Err(Property::NotDone.violated(format!("job {job} was popped")));
            }
        }
        match (self.pushed.iter().filter(|job| !popped.contains(job)).count(), self.unknown_pops) {
            (lost, unknown) if lost > unknown => Err(Property::Durability.violated(format!(
                "a queue has lost {lost} jobs, and {unknown} of its pops have an unknown outcome"
            ))),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_is_popped_once_unless_a_pop_has_an_unknown_outcome() {
        let violated = |popped: &[u64], unknown_pops| {
            let tally = Tally {
                pushed: vec![1, 2],
                perhaps_pushed: vec![3],
                popped: popped.into(),
                unknown_pops,
            };
            tally.check().err().map(|violation| violation.property)
        };
        assert_eq!([violated(&[2, 1], 0), violated(&[1, 3], 1)], [None; 2]);
        assert_eq!(violated(&[1, 3], 0), Some(Property::Durability));
        assert_eq!(violated(&[1, 2, 1], 0), Some(Property::Linearizability));
        assert_eq!(violated(&[1, 2, 4], 0), Some(Property::NotDone));
    }
}
