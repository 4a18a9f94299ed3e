//! The same random commands go to a store and to Redis 7.0, and the replies must agree.
//!
//! `PSMR_SEED` chooses other commands.

use std::collections::{BTreeMap, VecDeque};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant, SystemTime};
use std::{env, mem, thread};

use fastrand::Rng;
use psmr_runtime::testing::PATIENCE;
use tempfile::TempDir;

use super::resp::Resp;
use super::{Store, Words, call, forms, words};
use crate::limits::VALUE_BYTES_MAX;
use crate::redis_commands::Spec;
use crate::redis_commands::spec::BLOCKING;
use crate::redis_commands::value::{Protocol, format_double};
use crate::{Bytes, Settings};

const ROUNDS: usize = 80_000;

#[test]
fn replies_agree_with_redis_in_resp2() {
    compare(Protocol::Resp2, 1);
}

#[test]
fn replies_agree_with_redis_in_resp3() {
    compare(Protocol::Resp3, 2);
}

fn compare(protocol: Protocol, seed: u64) {
    let Some(mut theirs) = Redis::start() else {
        return eprintln!("skipped: it needs version 7.0 of redis-server");
    };
    theirs.run(&words(if protocol == Protocol::Resp2 { "hello 2" } else { "hello 3" }));
    let seed = env::var("PSMR_SEED").map_or(seed, |text| text.parse().unwrap());
    let ours = Store { protocol, ..Store::new(Settings::default()) };
    let mut pair = Pair {
        ours,
        theirs,
        story: VecDeque::new(),
        successes: BTreeMap::new(),
        differences: BTreeMap::new(),
        has_parted: false,
    };
    let (mut rng, mut ends) = (Rng::with_seed(seed), [0; 2]);
    for round in 0..ROUNDS {
        let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap();
        pair.ours.time_ms = now.as_millis() as u64;
        // One family at a time fills its keys.
        let family = &forms::FORMS
            [if rng.u8(..16) == 0 { rng.usize(..) } else { round / 500 } % forms::FORMS.len()];
        let mut draw = || {
            let form = rng.choice(*family).unwrap();
            forms::command(&mut rng, form)
        };
        let commands = [draw(), draw(), draw()];
        if mem::take(&mut pair.has_parted) {
            pair.run(&words("flushall"));
        } else if round % 700 == 0 {
            let keys = pair.ours.run(&words("keys *")).items;
            keys.iter().for_each(|key| pair.run(&vec!["del".into(), key.text.clone().into()]));
            assert_eq!(pair.ours.used(), 0, "with seed {seed}");
        } else if round % 6 == 0 && !commands[0].contains(&"fail".into()) {
            // Left out is a `BITFIELD` that only lengthens a string, which Redis's `WATCH` misses.
            let watched = commands[0].get(rng.usize(1..3)).cloned().unwrap_or_default();
            let watches = pair.ours.watch(&watched);
            pair.theirs.run(&vec!["watch".into(), watched]);
            pair.run_unless_blocking(&commands[0]);
            ends[usize::from(pair.exec(watches, &commands[1..]))] += 1;
        } else if may_block(&commands[0]) {
            pair.exec(Vec::new(), &commands[..1]);
        } else {
            pair.run(&commands[0]);
        }
    }
    assert!(
        pair.differences.is_empty(),
        "with seed {seed}:\n{}",
        String::from_iter(pair.differences.into_values())
    );
    assert!(ends.iter().all(|&count| count > ROUNDS / 200), "{ends:?}");
    let families = ["hash", "list", "set", "sortedset", "stream", "bitmap"];
    let specs = Spec::all().filter(|spec| families.contains(&spec.family.category));
    let is_untried =
        |name: &&str| pair.successes.get(name.as_bytes()).is_none_or(|&count| count < 5);
    assert_eq!(Vec::from_iter(specs.map(|spec| spec.name).filter(is_untried)), [""; 0]);
}

fn may_block(command: &Words) -> bool {
    let waits = !command[0].starts_with(b"x") || command.contains(&"block".into());
    Spec::named(&command[0]).unwrap().has(BLOCKING) && waits && call(command).is_ok()
}

struct Pair {
    ours: Store,
    theirs: Redis,
    /// The latest commands.
    story: VecDeque<Words>,
    /// How often each command has had a reply that is neither an error nor empty.
    successes: BTreeMap<Bytes, usize>,
    /// The first for each command.
    differences: BTreeMap<Bytes, String>,
    /// The two may hold different data.
    has_parted: bool,
}

impl Pair {
    fn run(&mut self, command: &Words) {
        let ours = self.ours.run(command);
        let theirs = match &*command[0] {
            // Each side has drawn its own members, so Redis pops from a copy and then follows.
            b"spop" if matches!(ours.kind, b'"') || !ours.items.is_empty() => {
                self.theirs.run(&vec!["copy".into(), command[1].clone(), "spare".into()]);
                let theirs = self.theirs.run(&[&words("spop spare"), &command[2..]].concat());
                self.theirs.run(&words("del spare"));
                let popped =
                    if ours.kind == b'"' { std::slice::from_ref(&ours) } else { &ours.items };
                let mut srem = vec!["srem".into(), command[1].clone()];
                srem.extend(popped.iter().map(|member| member.text.clone().into()));
                let removed = self.theirs.run(&srem).text;
                assert!(self.has_parted || removed == popped.len().to_string().as_bytes());
                theirs
            }
            _ => self.theirs.run(command),
        };
        self.check(command, ours, theirs);
    }

    fn run_unless_blocking(&mut self, command: &Words) {
        if !may_block(command) {
            self.run(command);
        }
    }

    /// Returns whether it ran.
    fn exec(&mut self, watches: Vec<super::Watch>, commands: &[Words]) -> bool {
        let commands = commands.iter().filter(|it| call(it).is_ok() && *it[0] != *b"spop");
        let commands = Vec::from_iter(commands.cloned());
        [words("multi")].iter().chain(&commands).for_each(|command| _ = self.theirs.run(command));
        let (ours, theirs) = (self.ours.exec(watches, &commands), self.theirs.run(&words("exec")));
        let has_run = theirs.kind == b'*' && theirs.text.is_empty();
        if !has_run || ours.items.len() != theirs.items.len() {
            self.check(&words("exec"), ours, theirs);
            return false;
        }
        for (command, (ours, theirs)) in
            commands.iter().zip(ours.items.into_iter().zip(theirs.items))
        {
            self.check(command, ours, theirs);
        }
        true
    }

    fn check(&mut self, command: &Words, mut ours: Resp, mut theirs: Resp) {
        if self.story.len() == 300 {
            self.story.pop_front();
        }
        self.story.push_back(command.clone());
        let is_success = theirs.kind != b'-'
            && (!theirs.items.is_empty() || !matches!(&theirs.text[..], b"" | b"0" | b"-1"));
        *self.successes.entry(command[0].clone()).or_default() += usize::from(is_success);
        let is_partial =
            |reply: &Resp| reply.items.first().is_some_and(|cursor| cursor.text != b"0");
        if command[0].ends_with(b"scan") && !ours.items.is_empty() && !theirs.items.is_empty() {
            let cursor = &command[if *command[0] == *b"scan" { 1 } else { 2 }];
            if **cursor != *b"0" || is_partial(&ours) || is_partial(&theirs) {
                return;
            }
        }
        [&mut ours, &mut theirs].into_iter().for_each(|reply| normalize(command, reply));
        if ours != theirs && !mem::replace(&mut self.has_parted, true) {
            let related = self
                .story
                .iter()
                .filter(|it| it.iter().any(|word| command.get(1).is_none_or(|key| key == word)));
            let mut lines = Vec::from_iter(related.rev().take(4).map(|it| format!("{it:?}")));
            lines.reverse();
            lines.extend([format!("ours:   {ours:?}"), format!("theirs: {theirs:?}")]);
            let text = lines.iter().map(|line| format!("{line:.600}\n")).collect::<String>() + "\n";
            self.differences.entry(command[0].clone()).or_insert(text);
        }
    }
}

/// Takes out of a reply what Redis leaves open.
fn normalize(command: &Words, reply: &mut Resp) {
    let sort_pairs = |items: &mut Vec<Resp>| items.as_chunks_mut::<2>().0.sort();
    match (&*command[0], &mut reply.items) {
        (b"hkeys" | b"hvals" | b"smembers" | b"sinter" | b"sunion" | b"sdiff", items) => {
            items.sort()
        }
        (b"hgetall", items) => sort_pairs(items),
        (b"scan" | b"sscan", items) if !items.is_empty() => items[1].items.sort(),
        (b"hscan", items) if !items.is_empty() => sort_pairs(&mut items[1].items),
        (b"zscan", items) if !items.is_empty() => {
            sort_pairs(&mut items[1].items);
            // How Redis writes a long whole score here depends on the size of the set.
            for score in items[1].items.iter_mut().skip(1).step_by(2) {
                score.text =
                    format_double(str::from_utf8(&score.text).unwrap().parse().unwrap()).to_vec();
            }
        }
        (b"spop" | b"srandmember" | b"hrandfield" | b"zrandmember", _) => blank(reply, b"\","),
        (b"xpending", items) if command.len() > 3 => {
            items.iter_mut().for_each(|it| it.items[2].text.clear())
        }
        (b"xinfo", _) => blank_times(reply),
        _ => {}
    }
    if command[0].starts_with(b"z") {
        drop_signs_of_zero(reply);
    }
}

/// Empties every part of these `kinds`.
fn blank(reply: &mut Resp, kinds: &[u8]) {
    if kinds.contains(&reply.kind) {
        reply.text.clear();
    }
    reply.items.iter_mut().for_each(|item| blank(item, kinds));
}

/// And what `XINFO` says of Redis's nodes.
fn blank_times(reply: &mut Resp) {
    let mut is_open = false;
    for item in &mut reply.items {
        let is_time = item.kind == b':' && item.text.len() == "1700000000000".len();
        if mem::take(&mut is_open) || is_time {
            item.text.clear();
        }
        is_open = item.text == b"idle" || item.text.starts_with(b"radix");
        blank_times(item);
    }
}

/// Whether Redis keeps the sign depends on the size of the set.
fn drop_signs_of_zero(reply: &mut Resp) {
    if reply.text == b"-0" {
        reply.text = b"0".into();
    }
    reply.items.iter_mut().for_each(drop_signs_of_zero);
}

pub(super) struct Redis {
    process: Child,
    socket: BufReader<UnixStream>,
    folder: TempDir,
}

impl Redis {
    pub(super) fn start() -> Option<Self> {
        let version = Command::new("redis-server").arg("--version").output().ok()?.stdout;
        String::from_utf8_lossy(&version).contains(" v=7.0.").then_some(())?;
        let folder = TempDir::new().unwrap();
        let arguments = format!(
            "--port 0 --unixsocket socket --stream-node-max-bytes 0 --proto-max-bulk-len {VALUE_BYTES_MAX} --save "
        );
        let mut command = Command::new("redis-server");
        command
            .args(arguments.split(' '))
            .args(["--client-output-buffer-limit", "normal 64mb 0 0"])
            .current_dir(&folder)
            .stdout(Stdio::null());
        let (mut process, started) = (command.spawn().unwrap(), Instant::now());
        while started.elapsed() < PATIENCE {
            match UnixStream::connect(folder.path().join("socket")) {
                Ok(socket) => {
                    socket.set_read_timeout(Some(PATIENCE)).unwrap();
                    return Some(Self { process, socket: BufReader::new(socket), folder });
                }
                Err(_) => thread::sleep(Duration::from_millis(5)),
            }
        }
        _ = (process.kill(), process.wait());
        panic!("Redis does not listen");
    }

    /// A further connection.
    pub(super) fn connect(&self) -> BufReader<UnixStream> {
        BufReader::new(UnixStream::connect(self.folder.path().join("socket")).unwrap())
    }

    pub(super) fn run(&mut self, command: &Words) -> Resp {
        let mut bytes = format!("*{}\r\n", command.len()).into_bytes();
        for word in command {
            bytes.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
        }
        self.socket.get_mut().write_all(&bytes).unwrap();
        assert!(self.socket.fill_buf().is_ok_and(|it| !it.is_empty()), "no reply to {command:?}");
        Resp::read(&mut self.socket)
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        _ = (self.process.kill(), self.process.wait());
    }
}
