//! The examples run here and in Redis 7.0, which also serves as our host, and the replies must be the same bytes.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use psmr_lua::{Interpreter, Invocation, Protocol, append_as_resp2};

use crate::{Answering, eval, examples};

#[test]
fn replies_agree_with_redis() {
    let version = Command::new("redis-server").arg("--version").output();
    if !version.is_ok_and(|it| String::from_utf8_lossy(&it.stdout).contains(" v=7.0.")) {
        assert!(env::var("CI").as_deref() != Ok("true"), "CI needs Redis 7.0 for this test");
        return writeln!(io::stderr(), "skipped, for want of version 7.0 of redis-server").unwrap();
    }
    let folder = tempfile::tempdir().unwrap();
    let mut redis = Redis::start(folder.path().join("socket").to_str().unwrap());
    let (mut interpreter, mut differences) = (Interpreter::new().unwrap(), Vec::new());
    for source in examples() {
        for protocol in [Protocol::Resp2, Protocol::Resp3] {
            let words = ["eval", &source, "2", "a", "b", "c"];
            let (theirs, mut ours) = (redis.ask(&words.map(str::as_bytes), protocol), Vec::new());
            let (keys, arguments) = words[3..].split_at(2);
            let call = Invocation { keys, arguments, steps: &mut (1 << 28) };
            let mut host = Answering(|words: &[&[u8]], protocol| Ok(redis.ask(words, protocol)));
            let reply = eval(&mut interpreter, &source, call, &mut host).unwrap();
            match protocol {
                Protocol::Resp2 => append_as_resp2(&reply, &mut ours),
                Protocol::Resp3 => ours = reply,
            }
            if ours != theirs {
                let (ours, theirs) = (ours.escape_ascii(), theirs.escape_ascii());
                differences.push(format!("{source}\n  ours:   {ours}\n  theirs: {theirs}"));
                break;
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

struct Redis {
    connection: BufReader<UnixStream>,
    _server: Server,
}

impl Redis {
    fn start(socket: &str) -> Self {
        let mut command = Command::new("redis-server");
        command.args(["--port", "0", "--save", "", "--unixsocket", socket]).stdout(Stdio::null());
        let (_server, started) = (Server(command.spawn().unwrap()), Instant::now());
        loop {
            if let Ok(stream) = UnixStream::connect(socket) {
                return Self { connection: BufReader::new(stream), _server };
            }
            assert!(started.elapsed() < Duration::from_secs(60), "Redis does not listen");
            thread::sleep(Duration::from_millis(10));
        }
    }

    fn ask(&mut self, words: &[&[u8]], protocol: Protocol) -> Vec<u8> {
        let version = if protocol == Protocol::Resp2 { 2 } else { 3 };
        let mut request = format!("hello {version}\r\n*{}\r\n", words.len()).into_bytes();
        for word in words {
            request.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
        }
        self.connection.get_mut().write_all(&request).unwrap();
        self.read();
        self.read()
    }

    fn read(&mut self) -> Vec<u8> {
        let mut reply = Vec::new();
        self.connection.read_until(b'\n', &mut reply).unwrap();
        match (reply[0], String::from_utf8_lossy(&reply[1..]).trim().parse::<u64>()) {
            (b'$' | b'=', Ok(len)) => {
                self.connection.by_ref().take(len + 2).read_to_end(&mut reply).unwrap();
            }
            (b'*' | b'~', Ok(len)) => (0..len).for_each(|_| reply.extend(self.read())),
            (b'%', Ok(len)) => (0..2 * len).for_each(|_| reply.extend(self.read())),
            _ => {}
        }
        reply
    }
}
