//! A client that hides nothing of what a server says.

use std::fmt;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use crate::support::PATIENCE;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reply {
    /// With the character that gives its type, as in `+OK`, `:1` or `$-1`.
    Line(String),
    Bulk(Vec<u8>),
    Array(Vec<Reply>),
    /// Names and values in turn.
    Map(Vec<Reply>),
    Push(Vec<Reply>),
    Set(Vec<Reply>),
}

impl Reply {
    #[track_caller]
    pub(crate) fn items(&self) -> &[Reply] {
        let Reply::Array(items) = self else { panic!("{self} is no array") };
        items
    }

    pub(crate) fn integer(&self) -> Option<i64> {
        let Reply::Line(line) = self else { return None };
        line.strip_prefix(':')?.parse().ok()
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |items: &[Reply]| Vec::from_iter(items.iter().map(Reply::to_string)).join(", ");
        match self {
            Reply::Line(line) => f.write_str(line),
            Reply::Bulk(bytes) => bytes.escape_ascii().fmt(f),
            Reply::Array(items) => write!(f, "[{}]", list(items)),
            Reply::Push(items) => write!(f, ">[{}]", list(items)),
            Reply::Set(items) => write!(f, "~[{}]", list(items)),
            Reply::Map(items) => write!(f, "{{{}}}", list(items)),
        }
    }
}

pub(crate) fn encode(words: impl IntoIterator<Item: AsRef<[u8]>>) -> Vec<u8> {
    let words = Vec::from_iter(words);
    let mut request = format!("*{}\r\n", words.len()).into_bytes();
    for word in words.iter().map(AsRef::as_ref) {
        request.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    }
    request
}

pub(crate) struct Connection(BufReader<TcpStream>);

impl Connection {
    pub(crate) fn open(port: u16) -> Connection {
        let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Connection(BufReader::new(stream))
    }

    pub(crate) fn stream(&mut self) -> &mut TcpStream {
        self.0.get_mut()
    }

    /// The reply to the command whose words `line` has between spaces.
    #[track_caller]
    pub(crate) fn ask(&mut self, line: &str) -> String {
        self.call(line).to_string()
    }

    #[track_caller]
    pub(crate) fn call(&mut self, line: &str) -> Reply {
        self.send(&encode(line.split(' ')));
        self.read()
    }

    /// Writes all the commands before it reads.
    #[track_caller]
    pub(crate) fn pipeline(&mut self, lines: impl IntoIterator<Item: AsRef<str>>) -> Vec<String> {
        let requests =
            Vec::from_iter(lines.into_iter().map(|line| encode(line.as_ref().split(' '))));
        self.send(&requests.concat());
        requests.iter().map(|_| self.read().to_string()).collect()
    }

    #[track_caller]
    pub(crate) fn send(&mut self, bytes: &[u8]) {
        self.stream().write_all(bytes).unwrap();
    }

    #[track_caller]
    pub(crate) fn read_line(&mut self) -> String {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line).unwrap();
        let line = line.strip_suffix(b"\r\n").expect("the connection has ended");
        String::from_iter(line.iter().copied().map(char::from))
    }

    #[track_caller]
    pub(crate) fn read(&mut self) -> Reply {
        let line = self.read_line();
        match (line.as_bytes()[0], line[1..].parse::<usize>()) {
            (b'$' | b'=', Ok(len)) => {
                let mut bytes = vec![0; len + 2];
                self.0.read_exact(&mut bytes).unwrap();
                assert_eq!(bytes.split_off(len), b"\r\n");
                Reply::Bulk(bytes)
            }
            (b'*', Ok(len)) => Reply::Array((0..len).map(|_| self.read()).collect()),
            (b'>', Ok(len)) => Reply::Push((0..len).map(|_| self.read()).collect()),
            (b'~', Ok(len)) => Reply::Set((0..len).map(|_| self.read()).collect()),
            (b'%', Ok(len)) => Reply::Map((0..2 * len).map(|_| self.read()).collect()),
            _ => Reply::Line(line),
        }
    }

    /// All that comes until the server closes the connection.
    #[track_caller]
    pub(crate) fn last_words(mut self) -> String {
        let mut text = String::new();
        self.0.read_to_string(&mut text).unwrap();
        text
    }
}
