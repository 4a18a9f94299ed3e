//! Messages on a pipe, as a line of JSON each.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use psmr_local::{Context, Error, interrupt};
use serde::Serialize;

/// How long an interruption may go unnoticed.
const NAP: Duration = Duration::from_millis(50);

/// Well above the longest message, which holds a histogram.
const LINE_BYTES_MAX: u64 = 16 << 20;

/// The reading end. It has a thread, so that a silent pipe does not hold up an interruption.
#[derive(Debug)]
pub(crate) struct Lines(mpsc::Receiver<Vec<u8>>);

impl Lines {
    pub(crate) fn of(pipe: impl Read + Send + 'static) -> Result<Lines, Error> {
        let (deliver, lines) = mpsc::sync_channel(1);
        let mut pipe = BufReader::new(pipe);
        let mut next = move || {
            let mut line = Vec::new();
            pipe.by_ref().take(LINE_BYTES_MAX).read_until(b'\n', &mut line).ok()?;
            (!line.is_empty()).then_some(line)
        };
        let read = move || while next().is_some_and(|line| deliver.send(line).is_ok()) {};
        thread::Builder::new().name("lines".into()).spawn(read).trying_to("start a thread")?;
        Ok(Lines(lines))
    }

    /// Nothing once the pipe is closed.
    pub(crate) fn next(&self) -> Result<Option<Vec<u8>>, Error> {
        loop {
            match self.0.recv_timeout(NAP) {
                Err(RecvTimeoutError::Timeout) => interrupt::check()?,
                line => return Ok(line.ok()),
            }
        }
    }
}

pub(crate) fn send(pipe: &mut impl Write, message: &impl Serialize) -> io::Result<()> {
    pipe.write_all((serde_json::to_string(message)? + "\n").as_bytes())?;
    pipe.flush()
}
