//! As much of the Redis protocol as a fault run speaks, on a connection that has a deadline.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use psmr_local::interrupt;
use psmr_runtime::Address;

/// How long a deadline or an interruption may go unnoticed.
const POLL_MAX: Duration = Duration::from_millis(50);

/// Longer than any value of a fault run.
const BULK_BYTES_MAX: usize = 1 << 20;

/// One command.
pub(in crate::faults) type Words = Vec<Vec<u8>>;

#[derive(Debug, PartialEq, Eq)]
pub(in crate::faults) enum Reply {
    /// Any status, such as `OK`, or a number.
    Done,
    Error(String),
    Null,
    Bulk(Vec<u8>),
    Array(Vec<Reply>),
}

pub(in crate::faults) struct Connection(BufReader<Socket>);

struct Socket {
    stream: TcpStream,
    deadline: Instant,
}

impl Connection {
    pub(in crate::faults) fn open(address: &Address, deadline: Instant) -> io::Result<Connection> {
        let address = *address.resolve()?.first().ok_or(ErrorKind::NotFound)?;
        let stream = TcpStream::connect_timeout(&address, POLL_MAX)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(POLL_MAX))?;
        stream.set_write_timeout(Some(POLL_MAX))?;
        Ok(Connection(BufReader::new(Socket { stream, deadline })))
    }

    pub(in crate::faults) fn set_deadline(&mut self, deadline: Instant) {
        self.0.get_mut().deadline = deadline;
    }

    pub(in crate::faults) fn send(&mut self, commands: &[Words]) -> io::Result<()> {
        let mut bytes = Vec::new();
        for words in commands {
            write!(bytes, "*{}\r\n", words.len())?;
            for word in words {
                write!(bytes, "${}\r\n", word.len())?;
                bytes.extend(word.iter().chain(b"\r\n"));
            }
        }
        self.0.get_mut().stream.write_all(&bytes)
    }

    /// Reads so many replies. What is no reply is [`ErrorKind::InvalidData`].
    pub(in crate::faults) fn last_of(&mut self, count: usize) -> io::Result<Reply> {
        (1..count).try_for_each(|_| self.read().map(drop))?;
        self.read()
    }

    fn read(&mut self) -> io::Result<Reply> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        let line = line.strip_suffix("\r\n").ok_or(ErrorKind::UnexpectedEof)?;
        let (kind, text) = line.split_at_checked(1).unwrap_or_default();
        Ok(match (kind, text.parse::<usize>()) {
            ("+" | ":", _) => Reply::Done,
            ("-", _) => Reply::Error(text.into()),
            ("$" | "*", _) if text == "-1" => Reply::Null,
            ("$", Ok(len @ ..BULK_BYTES_MAX)) => {
                let mut bytes = vec![0; len + 2];
                self.0.read_exact(&mut bytes)?;
                bytes.truncate(len);
                Reply::Bulk(bytes)
            }
            ("*", Ok(len)) => {
                Reply::Array((0..len).map(|_| self.read()).collect::<Result<_, _>>()?)
            }
            _ => Err(io::Error::new(ErrorKind::InvalidData, format!("the line {line:?}")))?,
        })
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let may_wait = || Instant::now() < self.deadline && interrupt::check().is_ok();
            match self.stream.read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock && may_wait() => {}
                outcome => return outcome,
            }
        }
    }
}
