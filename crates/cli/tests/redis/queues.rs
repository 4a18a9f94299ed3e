//! A queue of jobs, as Redis's manual has it, while nodes are killed.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use psmr_runtime::Storage;
use redis::{Connection, FromRedisValue, Pipeline, pipe};

use crate::support::{NODES, PATIENCE, Running, wait_for, wait_until};

const JOBS: usize = 10_000;

/// Goes on to the next node after any error, and sends its commands again.
struct Client {
    ports: [u16; 3],
    connection: Option<Connection>,
}

impl Client {
    fn new(mut ports: [u16; 3], first: usize) -> Client {
        ports.rotate_left(first % 3);
        Client { ports, connection: None }
    }

    fn run<T: FromRedisValue>(&mut self, commands: &Pipeline) -> T {
        wait_for("a node serves", || {
            if self.connection.is_none() {
                self.ports.rotate_left(1);
                let client = redis::Client::open(("127.0.0.1", self.ports[0])).unwrap();
                self.connection = client.get_connection().ok();
            }
            let connection = self.connection.as_mut()?;
            connection.set_read_timeout(Some(PATIENCE)).unwrap();
            commands.query(connection).inspect_err(|_| self.connection = None).ok()
        })
    }
}

/// A job stays in the worker's own list until it is done, so one whose reply was lost is found there.
fn work(mut client: Client, own: &str, done: &Mutex<BTreeSet<usize>>, stop: &AtomicBool) {
    let mut finished: Vec<usize> = Vec::new();
    while !stop.load(Relaxed) {
        let mut commands = pipe();
        finished.iter().for_each(|job| _ = commands.lrem(own, 0, job).ignore());
        commands.cmd("brpoplpush").arg("jobs").arg(own).arg(0.2).ignore().lrange(own, 0, -1);
        (finished,) = client.run(&commands);
        done.lock().unwrap().extend(&finished);
    }
}

#[test]
fn a_queue_of_ten_thousand_jobs_loses_none_while_nodes_are_killed() {
    let mut running = Running::redis_with(|options| options.storage = Storage::Disk);
    let ports = [0, 1, 2].map(|node| running.port(node));
    let (done, stop) = (&Mutex::new(BTreeSet::new()), &AtomicBool::new(false));
    let count = || done.lock().unwrap().len();
    let mut producer = Client::new(ports, 0);
    thread::scope(|scope| {
        for worker in 0..12 {
            scope.spawn(move || {
                work(Client::new(ports, worker), &format!("own{worker}"), done, stop)
            });
        }
        let striker = scope.spawn(|| {
            let victims: [&[&str]; 5] = [&["a"], &["b"], &NODES, &["c"], &["a", "b"]];
            for (round, victims) in victims.into_iter().enumerate() {
                let jobs = Vec::from_iter(round * JOBS / 5..(round + 1) * JOBS / 5);
                jobs.chunks(20).for_each(|jobs| producer.run(pipe().lpush("jobs", jobs).ignore()));
                wait_until("some are done", || count() > jobs[200]);
                running.kill(victims);
                running.restart(victims);
                running.wait_ready();
            }
            wait_until("all are done", || count() == JOBS);
        });
        let outcome = striker.join();
        stop.store(true, Relaxed);
        outcome.unwrap();
    });
    running.assert_replicas_agree();
}
