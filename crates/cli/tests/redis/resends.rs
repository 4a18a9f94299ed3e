//! Nothing that a node says or does makes a client send a write again that may have taken effect.

use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStdout, Stdio};

use psmr_runtime::Storage;

use crate::clients::program;
use crate::doors::assert_starts;
use crate::support::{PATIENCE, Running, wait_for, wait_until};

const OTHERS: [&str; 2] = ["b", "c"];

/// redis-py, raising the key `count` through node a.
struct Counter {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
    unknown: u64,
}

impl Counter {
    fn start(running: &Running, arguments: &[&str]) -> Option<Counter> {
        let mut command = program("counter.py")?;
        command.arg(running.port(0).to_string()).args(arguments);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        Some(Counter { child, lines, unknown: 0 })
    }

    /// The next error, or else the final count.
    fn read(&mut self) -> String {
        let line = self.lines.next().expect("the program has failed").unwrap();
        self.unknown += u64::from(line.contains("outcome unknown"));
        line
    }

    #[track_caller]
    fn assert_exact(mut self, running: &Running) {
        drop(self.child.stdin.take());
        let acknowledged: u64 = wait_for("the program ends", || self.read().parse().ok());
        assert!(self.child.wait().unwrap().success());
        let (stored, unknown) = (count(running), self.unknown);
        assert!(
            (acknowledged..=acknowledged + unknown).contains(&stored),
            "{stored} stored, {acknowledged} acknowledged, {unknown} unknown"
        );
    }
}

fn count(running: &Running) -> u64 {
    wait_for("the count can be read", || running.connect(0).call("incrby count 0").integer()) as u64
}

fn let_it_count(running: &Running) {
    let goal = count(running) + 100;
    wait_until("it counts", || count(running) > goal);
}

fn on_disk() -> Running {
    Running::redis_with(|options| options.storage = Storage::Disk)
}

#[test]
fn without_a_quorum_redis_py_is_answered_before_it_would_send_again() {
    let mut running = on_disk();
    // A second less than its default stands for the way to the node.
    let Some(mut counter) = Counter::start(&running, &["1", "4"]) else { return };
    let_it_count(&running);
    OTHERS.iter().for_each(|name| running.pause(name));
    let error = counter.read();
    assert!(error.contains("no answer within"), "{error}");
    OTHERS.iter().for_each(|name| running.local.resume(name).unwrap());
    let_it_count(&running);
    counter.assert_exact(&running);
}

#[test]
fn redis_py_counts_exactly_while_its_node_is_restarted() {
    for nodes in [3, 1] {
        let mut running = Running::redis_with(|options| {
            (options.nodes, options.storage) = (nodes, Storage::Disk)
        });
        let Some(counter) = Counter::start(&running, &["8"]) else { return };
        for _ in 0..3 {
            let_it_count(&running);
            running.local.shut_down("a", PATIENCE).unwrap();
            running.restart(&["a"]);
            running.wait_ready();
        }
        counter.assert_exact(&running);
    }
}

#[test]
fn a_node_that_stops_answers_all_of_a_pipeline_that_it_has_begun() {
    let mut running = on_disk();
    let mut client = running.connect(0);
    client.send(b"incr count\r\nincr cou");
    assert_eq!(client.read().to_string(), ":1");
    let mut idle = running.connect(0);
    assert_eq!(idle.ask("echo here"), "here");
    std::thread::scope(|scope| {
        scope.spawn(|| running.local.shut_down("a", PATIENCE).unwrap());
        assert_eq!(idle.last_words(), "");
        client.send(b"nt\r\n");
        let last = client.last_words();
        assert!(last == ":2\r\n" || last.starts_with("-ERR not done"), "{last}");
    });
}

#[test]
fn tryagain_is_only_for_a_pipeline_of_which_nothing_takes_effect() {
    let mut running = on_disk();
    let mut client = running.connect(0);
    client.pipeline(["get other", "get other", "incr count"]);
    OTHERS.iter().for_each(|name| running.pause(name));
    let replies = client.pipeline(["get other"].into_iter().chain(["incr count"; 5]));
    // They are sent, unless the machine is so slow that the coordinator has resigned by now.
    let were_sent = replies[1..].iter().any(|reply| reply.starts_with("-UNKNOWN"));
    assert_starts(&replies[0], if were_sent { "-ERR not done" } else { "-TRYAGAIN not done" });

    for reply in client.pipeline(["get other", "exists count"]) {
        assert_starts(&reply, "-TRYAGAIN not done");
    }
}

#[test]
fn a_long_pipeline_without_a_quorum_is_refused_after_one_wait() {
    let mut running = on_disk();
    let mut client = running.connect(0);
    assert_eq!(client.ask("incr count"), ":1");
    OTHERS.iter().for_each(|name| running.pause(name));
    let replies = client.pipeline(["incr count"; 1000]);
    assert!(replies[999].contains(" not done: "), "{}", replies[999]);

    OTHERS.iter().for_each(|name| running.local.resume(name).unwrap());
    let unknown = replies.iter().filter(|reply| reply.starts_with("-UNKNOWN")).count();
    assert!(count(&running) <= 1 + unknown as u64);
}

#[test]
fn a_watched_transaction_that_is_not_done_gets_null() {
    let mut running = on_disk();
    let [mut client, mut other] = [0; 2].map(|node| running.connect(node));
    assert_eq!(client.ask("watch count"), "+OK");
    running.kill(&OTHERS);
    wait_until("writes are not done", || other.ask("del count").starts_with("-TRYAGAIN"));
    assert_eq!(client.pipeline(["multi", "set count 1", "exec"])[2], "*-1");
    assert_starts(&client.pipeline(["multi", "set count 1", "exec"])[2], "-TRYAGAIN not done");
}
