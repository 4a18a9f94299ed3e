//! Against running servers.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use psmr_rdb::{Kind, read_payload, write_payload};
use tempfile::TempDir;

use crate::{Data, Value, read, samples, samples_folder, write};

#[test]
fn what_a_server_writes_is_read_as_it_shows_it() {
    for program in programs() {
        let mut server = Server::start(&program, None);
        server.ask(&[b"eval", include_bytes!("fill.lua"), b"0"]);
        let file = server.save();
        if env::var_os("PSMR_WRITE_SAMPLES").is_some() {
            fs::write(samples_folder().join(format!("{}.rdb", release(&program))), &file).unwrap();
        }
        let data = read(&file).unwrap();
        server.assert_holds(&data);
        for ((_, name), (_, value)) in data.iter().filter(|((database, _), _)| *database == 0) {
            let (payload, mut dumped) = (server.ask(&[b"dump", name.as_bytes()]), Value::default());
            read_payload(&payload[0], &mut (1 << 20), |element| dumped.take(element)).unwrap();
            assert!(dumped.sorted() == *value, "{program}: {name}");
        }
    }
}

#[test]
fn a_server_loads_what_is_written() {
    for program in programs() {
        let mut data = read(&samples()["redis-7.0"]).unwrap();
        data.remove(&(0, "stream:disputed".into()));
        if release(&program).starts_with("redis-6") {
            data.retain(|_, (_, value)| value.stream.is_none());
        }
        let mut server = Server::start(&program, Some(&write(&data)));
        server.assert_holds(&data);
        assert!(read(&server.save()).unwrap() == data, "{program}");
        for ((_, name), (at_ms, value)) in data.iter().filter(|((database, _), _)| *database == 0) {
            let (mut payload, at_ms) = (Vec::new(), at_ms.unwrap_or(0).to_string());
            write_payload(&mut payload, value.shape(), |push| value.elements().try_for_each(push))
                .unwrap();
            let (name, at_ms) = (name.as_bytes(), at_ms.as_bytes());
            assert_eq!(
                server.ask(&[b"restore", name, at_ms, &payload, b"replace", b"absttl"]),
                [b"+OK"]
            );
        }
        assert!(read(&server.save()).unwrap() == data, "{program}");
    }
}

/// Each server is tried with the features that it has.
#[test]
fn what_a_server_has_and_we_lack_is_named() {
    let library = "#!lua name=l\nredis.register_function('f', function() end)";
    let cases: [(&[&str], _); 6] = [
        (&[&format!("function|load|{library}")], Some("a library of functions")),
        (&["hset|h|f|v", "hexpire|h|1000|fields|1|f"], Some("deadlines on its fields")),
        (&["hset|h|f|v", "hexpire|h|1000|fields|1|f", "hpersist|h|fields|1|f"], None),
        (&["xadd|s|idmp|producer|1|*|f|v"], Some("idempotent producers")),
        (
            &[
                "xadd|s|1|f|v",
                "xgroup|create|s|g|0",
                "xreadgroup|group|g|c|streams|s|>",
                "xnack|s|g|fail|ids|1|1-0",
            ],
            Some("XNACK"),
        ),
        (&["arset|a|0|v"], Some("an array")),
    ];
    for program in programs() {
        for (commands, name) in cases {
            let mut server = Server::start(&program, None);
            let works = |line: &&str| {
                let reply = server.ask(&Vec::from_iter(line.split('|').map(str::as_bytes)));
                !reply[0].starts_with(b"-")
            };
            if commands.iter().all(works) {
                match (read(&server.save()), name) {
                    (Ok(data), None) => server.assert_holds(&data),
                    (Err(error), Some(name)) if error.to_string().contains(name) => {}
                    (other, _) => panic!("{program}, {commands:?}: {other:?}"),
                }
            }
        }
    }
}

fn programs() -> Vec<String> {
    let others = env::var("PSMR_REDIS_SERVERS").unwrap_or_default();
    let mut programs = Vec::from_iter(others.split_terminator(':').map(String::from));
    if Command::new("redis-server").arg("--version").output().is_ok() {
        programs.push("redis-server".into());
    } else {
        assert!(env::var("CI").as_deref() != Ok("true"), "CI needs redis-server for this test");
        let _ = writeln!(io::stderr(), "skipped, for want of redis-server");
    }
    programs
}

/// Such as `redis-7.0`.
fn release(program: &str) -> String {
    let line = String::from_utf8(Command::new(program).arg("--version").output().unwrap().stdout);
    let line = line.unwrap().to_lowercase();
    let (name, rest) = line.split_once(" server v=").unwrap();
    format!("{name}-{}", Vec::from_iter(rest.split('.').take(2)).join("."))
}

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

struct Server {
    connection: BufReader<UnixStream>,
    _process: Process,
    folder: TempDir,
}

impl Server {
    fn start(program: &str, file: Option<&[u8]>) -> Self {
        let folder = tempfile::tempdir().unwrap();
        file.inspect(|file| fs::write(folder.path().join("dump.rdb"), file).unwrap());
        let mut command = Command::new(program);
        command.args(["--port", "0", "--save", "", "--unixsocket", "socket"]);
        // With the first it stores each key's frequency, and with the second it checks all that it loads.
        command.args(["--maxmemory-policy", "allkeys-lfu"]);
        if !release(program).starts_with("redis-6.0") {
            command.args(["--sanitize-dump-payload", "yes"]);
        }
        let process = Process(command.current_dir(&folder).stdout(Stdio::null()).spawn().unwrap());
        let connection = wait_for(|| UnixStream::connect(folder.path().join("socket")).ok());
        let mut server = Self { connection: BufReader::new(connection), _process: process, folder };
        wait_for(|| (server.ask(&[b"dbsize"])[0][0] == b':').then_some(()));
        server
    }

    fn save(&mut self) -> Vec<u8> {
        assert_eq!(self.ask(&[b"save"]), [b"+OK"]);
        fs::read(self.folder.path().join("dump.rdb")).unwrap()
    }

    /// Compares `data` with what the server's commands show.
    fn assert_holds(&mut self, data: &Data) {
        for ((database, name), (_, value)) in data {
            self.ask(&[b"select", database.to_string().as_bytes()]);
            let count = data.keys().filter(|(other, _)| other == database).count();
            assert_eq!(self.ask(&[b"dbsize"]), [format!(":{count}").into_bytes()]);
            let (kind, key) = (value.kind.unwrap(), name.as_bytes());
            let shown = match kind {
                Kind::String => self.ask(&[b"get", key]),
                Kind::List => self.ask(&[b"lrange", key, b"0", b"-1"]),
                Kind::Set => self.ask(&[b"smembers", key]),
                Kind::SortedSet => self.ask(&[b"zrange", key, b"0", b"-1", b"withscores"]),
                Kind::Hash => self.ask(&[b"hgetall", key]),
                Kind::Stream => self.ask(&[b"xrevrange", key, b"+", b"-"]),
            };
            if let Some(stream) = &value.stream {
                let words = stream.entries.iter().rev().flat_map(|entry| {
                    let fields = entry.fields.iter().cloned().flat_map(<[_; 2]>::from);
                    [format!("{}-{}", entry.id.ms, entry.id.sequence).into()]
                        .into_iter()
                        .chain(fields)
                });
                assert!(words.eq(shown), "{name}");
                continue;
            }
            let score =
                |text: &[u8]| str::from_utf8(text).unwrap().parse::<f64>().unwrap().to_string();
            let elements = match kind {
                Kind::Hash => shown.chunks(2).map(|it| (it[0].clone(), it[1].clone())).collect(),
                Kind::SortedSet => {
                    shown.chunks(2).map(|it| (it[0].clone(), score(&it[1]).into())).collect()
                }
                _ => shown.into_iter().map(|element| (element, Vec::new())).collect(),
            };
            assert!(Value { elements, ..value.clone() }.sorted() == *value, "{name}");
        }
        self.ask(&[b"select", b"0"]);
    }

    /// The strings and lines of the reply, however they nest.
    fn ask(&mut self, words: &[&[u8]]) -> Vec<Vec<u8>> {
        let mut request = format!("*{}\r\n", words.len()).into_bytes();
        for word in words {
            request.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
        }
        self.connection.get_mut().write_all(&request).unwrap();
        self.read()
    }

    fn read(&mut self) -> Vec<Vec<u8>> {
        let mut line = String::new();
        self.connection.read_line(&mut line).unwrap();
        match (&line[..1], line[1..].trim().parse::<usize>()) {
            ("$", Ok(len)) => {
                let mut bytes = vec![0; len + 2];
                self.connection.read_exact(&mut bytes).unwrap();
                vec![bytes[..len].into()]
            }
            ("*", Ok(len)) => (0..len).flat_map(|_| self.read()).collect(),
            _ => vec![line.trim().into()],
        }
    }
}

fn wait_for<T>(mut look: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(started.elapsed() < Duration::from_secs(60), "the server does not serve");
        thread::sleep(Duration::from_millis(10));
    }
}
