//! The same random commands go to a cluster and to Redis 7.0, and the replies must agree.
//!
//! `PSMR_SEED` chooses other commands.

use std::collections::BTreeMap;
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::{env, mem};

use fastrand::Rng;
use psmr_kvstore::limits::VALUE_BYTES_MAX;
use tempfile::TempDir;

use crate::random::{self, Words, words};
use crate::support::{PATIENCE, Run, Running, installed, skip, wait_until};
use crate::wire::{Connection, Reply, encode};

#[test]
fn replies_agree_with_redis_in_resp2() {
    compare("2", "partitioned", 100_000, 1);
}

#[test]
fn replies_agree_with_redis_in_resp3() {
    compare("3", "partitioned", 100_000, 2);
}

#[test]
fn replies_agree_with_redis_in_the_shared_layout() {
    compare("2", "shared", 20_000, 3);
}

fn compare(protocol: &str, layout: &str, count: usize, seed: u64) {
    let running =
        Running::redis_with(|options| options.extra_lines.push(format!("kv.layout = '{layout}'")));
    let Some(redis) = Redis::beside(&running) else { return };
    let mut pairs = [0, 1, 2].map(|node| Pair {
        ours: running.connect(node),
        theirs: redis.connect(),
        queued: Vec::new(),
    });
    let seed = env::var("PSMR_SEED").map_or(seed, |text| text.parse().unwrap());
    let (mut rng, mut sent, mut transactions) = (Rng::with_seed(seed), 0, Tally::new());
    for pair in &mut pairs {
        pair.run(&[words(&format!("hello {protocol}"))], &mut transactions).unwrap();
    }
    while sent < count {
        let length = if rng.bool() { rng.usize(1..4) } else { rng.usize(4..60) };
        let burst = Vec::from_iter(
            (0..length).flat_map(|_| random::commands(&mut rng, protocol, layout != "shared")),
        );
        if let Err(difference) = pairs[rng.usize(..3)].run(&burst, &mut transactions) {
            panic!("with seed {seed}, after {sent} commands:\n{difference}");
        }
        sent += burst.len();
    }
    for end in ["ran", "was refused", "met a change"] {
        assert!(transactions.get(end) > Some(&(count / 1000)), "{transactions:?}");
    }
    running.assert_replicas_agree();
}

/// How many transactions ended in each way.
type Tally = BTreeMap<&'static str, usize>;

/// A connection to each side.
struct Pair {
    ours: Connection,
    theirs: Connection,
    /// The commands of the transaction that is open.
    queued: Vec<Words>,
}

impl Pair {
    /// An error tells the commands up to the first whose replies differ.
    fn run(&mut self, burst: &[Words], transactions: &mut Tally) -> Result<(), String> {
        let bytes = Vec::from_iter(burst.iter().flat_map(encode));
        self.ours.send(&bytes);
        self.theirs.send(&bytes);
        let mut story = Vec::new();
        for command in burst {
            let (ours, theirs) = (self.ours.read(), self.theirs.read());
            let text =
                Vec::from_iter(command.iter().map(|word| format!("'{}'", word.escape_ascii())));
            story.push(format!("{} -> {theirs}", text.join(" ")));
            if !self.agree(command, &ours, &theirs) {
                return Err(format!("{}\nbut our reply is {ours}", story.join("\n")));
            }
            if command[0].eq_ignore_ascii_case(b"exec") {
                *transactions.entry(ending(&theirs)).or_default() += 1;
            }
        }
        Ok(())
    }

    fn agree(&mut self, command: &Words, ours: &Reply, theirs: &Reply) -> bool {
        match (&command[0].to_ascii_lowercase()[..], ours, theirs) {
            (_, _, Reply::Line(line)) if line == "+QUEUED" => self.queued.push(command.clone()),
            (b"multi", _, Reply::Line(line)) if line == "+OK" => self.queued.clear(),
            (b"exec", Reply::Array(ours), Reply::Array(theirs)) if ours.len() == theirs.len() => {
                let mut steps = mem::take(&mut self.queued).into_iter();
                let mut replies = ours.iter().zip(theirs);
                return replies.all(|(ours, theirs)| agree(&steps.next().unwrap(), ours, theirs));
            }
            _ => {}
        }
        agree(command, ours, theirs)
    }
}

fn ending(reply: &Reply) -> &'static str {
    match reply {
        Reply::Line(line) if line.starts_with("-EXECABORT") => "was refused",
        Reply::Line(line) if line.starts_with('-') => "had not begun",
        Reply::Line(_) => "met a change",
        _ => "ran",
    }
}

/// Replies are equal, but for what Redis leaves open.
fn agree(command: &Words, ours: &Reply, theirs: &Reply) -> bool {
    let are_near = |most: u128| match (ours.integer(), theirs.integer()) {
        (Some(ours @ 0..), Some(theirs @ 0..)) => u128::from(ours.abs_diff(theirs)) <= most,
        _ => ours == theirs,
    };
    match (&command[0].to_ascii_lowercase()[..], ours, theirs) {
        (b"eval" | b"eval_ro", ..) => agree(&command[4..].to_vec(), ours, theirs),
        (b"ttl" | b"expiretime", ..) => are_near(PATIENCE.as_secs().into()),
        (b"pttl" | b"pexpiretime", ..) => are_near(PATIENCE.as_millis()),
        (b"randomkey", Reply::Bulk(_), Reply::Bulk(_)) => true,
        (b"keys", Reply::Array(_), Reply::Array(_)) => sorted(ours) == sorted(theirs),
        (b"scan", Reply::Array(ours), Reply::Array(theirs)) => {
            let is_whole = command[1] == b"0" && command.iter().any(|word| word == b"1000");
            !is_whole || ours[0] == theirs[0] && sorted(&ours[1]) == sorted(&theirs[1])
        }
        (b"hello", Reply::Array(ours), Reply::Array(theirs))
        | (b"hello", Reply::Map(ours), Reply::Map(theirs)) => {
            // The server's name and version, and the client's id.
            let is_own = |place| [1, 3, 7].contains(&place);
            ours.len() == theirs.len()
                && (0..ours.len()).all(|at| is_own(at) || ours[at] == theirs[at])
        }
        _ => ours == theirs,
    }
}

fn sorted(list: &Reply) -> Vec<Reply> {
    let mut items = list.items().to_vec();
    items.sort();
    items
}

pub(crate) struct Redis {
    process: Child,
    port: u16,
    folder: TempDir,
}

impl Redis {
    /// One with as many databases as the cluster, unless the test has to be skipped.
    pub(crate) fn beside(running: &Running) -> Option<Redis> {
        if !installed("redis-server")?.arg("--version").succeeds().contains(" v=7.0.") {
            skip("version 7.0 of redis-server");
            return None;
        }
        // The ports after the nodes' are held for this cluster too.
        let port = running.port(2) + 1;
        let databases = running.connect(0).call("config get databases").items()[1].to_string();
        let arguments = format!(
            "--bind 127.0.0.1 --port {port} --databases {databases} --proto-max-bulk-len {VALUE_BYTES_MAX} --save "
        );
        let (mut command, folder) = (Command::new("redis-server"), TempDir::new().unwrap());
        command.args(["--enable-debug-command", "local"]).current_dir(&folder);
        let process = command.args(arguments.split(' ')).stdout(Stdio::null()).spawn().unwrap();
        let redis = Redis { process, port, folder };
        wait_until("Redis listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        Some(redis)
    }

    /// Where it saves its data.
    pub(crate) fn file(&self) -> PathBuf {
        self.folder.path().join("dump.rdb")
    }

    pub(crate) fn connect(&self) -> Connection {
        Connection::open(self.port)
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
