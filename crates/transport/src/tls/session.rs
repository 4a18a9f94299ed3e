//! One connection's TLS, without I/O: records in and out.

use std::io::{self, BufRead, Write};

use rustls::Connection;

use super::{Certificate, Trust, causes, mismatch};
use crate::CloseReason;
use crate::frame::Outbox;

/// What a peer may send before it has finished its handshake. Ours take under 2 KiB.
const HANDSHAKE_BYTES_MAX: usize = 16 << 10;
/// The most that is encrypted for one send, so that a long queue neither doubles nor holds up a poll.
const SEAL_BYTES_MAX: usize = 256 << 10;

pub(crate) struct Session {
    trust: Trust,
    connection: Connection,
    /// Encrypted, and on their way to the socket.
    pub(crate) records: Outbox,
    /// Empty until the handshake is finished.
    pub(crate) peer: Certificate,
    framed: bool,
    handshake_bytes: usize,
    failed: bool,
}

impl Session {
    pub(super) fn new(trust: Trust, mut connection: Connection, framed: bool) -> Box<Session> {
        connection.set_buffer_limit(None);
        Box::new(Session {
            trust,
            connection,
            records: Outbox::new(),
            peer: Certificate::default(),
            framed,
            handshake_bytes: 0,
            failed: false,
        })
    }

    pub(crate) fn is_handshaking(&self) -> bool {
        self.connection.is_handshaking()
    }

    /// Fails if the peer's certificate is no longer trusted.
    pub(crate) fn review(&self) -> Result<(), CloseReason> {
        self.connection.peer_certificates().map_or(Ok(()), |_| self.trust.review(&self.peer))
    }

    /// Appends what `input` decrypts to, to `plain`. Returns whether the peer has ended its half.
    ///
    /// After an error, the last `records` tell the peer why.
    pub(crate) fn open(&mut self, input: &[u8], plain: &mut Vec<u8>) -> Result<bool, CloseReason> {
        let outcome = self.read(input, plain);
        self.failed |= outcome.is_err();
        outcome
    }

    fn read(&mut self, mut input: &[u8], plain: &mut Vec<u8>) -> Result<bool, CloseReason> {
        while !input.is_empty() {
            let (was_handshaking, before) = (self.is_handshaking(), plain.len());
            let taken = self.connection.read_tls(&mut input).map_err(CloseReason::Io)?;
            let state = self.connection.process_new_packets();
            let mut reader = self.connection.reader();
            while let Ok(piece @ [_, ..]) = reader.fill_buf() {
                let length = piece.len();
                plain.extend_from_slice(piece);
                reader.consume(length);
            }
            let state = state.map_err(|error| self.fail(&error))?;
            if was_handshaking {
                self.note_handshake(taken).inspect_err(|_| plain.truncate(before))?;
            }
            if state.peer_has_closed() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn note_handshake(&mut self, bytes: usize) -> Result<(), CloseReason> {
        self.handshake_bytes += bytes;
        if !self.is_handshaking() {
            self.peer = Certificate::of(self.connection.peer_certificates().unwrap_or_default());
            self.review()?;
        } else if self.handshake_bytes > HANDSHAKE_BYTES_MAX {
            let cause = format!("the peer's TLS handshake is over {HANDSHAKE_BYTES_MAX} bytes");
            return Err(CloseReason::Tls(cause));
        }
        Ok(())
    }

    fn fail(&mut self, error: &rustls::Error) -> CloseReason {
        let is_plain = self.is_handshaking() && mismatch::is_no_record(error);
        if is_plain && !self.framed {
            self.records.push_unframed(&[mismatch::ONLY_TLS_HERE]);
        } else {
            // The alert is a courtesy.
            let _ = self.take_records();
        }
        if is_plain {
            return mismatch::only_this_end();
        }
        CloseReason::Tls(causes::of_failure(error, "the peer's certificate"))
    }

    /// Once the last records have left, makes the next: of the handshake, then of `plain`, and when
    /// that is empty and `closing`, the one that ends our half.
    pub(crate) fn seal(&mut self, plain: &mut Outbox, closing: bool) -> io::Result<()> {
        if self.failed {
            *plain = Outbox::new();
        }
        if self.failed || self.records.backlog() > 0 {
            return Ok(());
        }
        if !self.is_handshaking() {
            if let Some(chunk) = plain.start_send() {
                let bytes = chunk.unsent().len().min(SEAL_BYTES_MAX);
                self.connection.writer().write_all(&chunk.unsent()[..bytes])?;
                plain.finish_send(chunk, bytes);
            }
            if closing && plain.backlog() == 0 {
                self.connection.send_close_notify();
            }
        }
        self.take_records()
    }

    fn take_records(&mut self) -> io::Result<()> {
        while self.connection.wants_write() {
            self.connection.write_tls(&mut Append(&mut self.records))?;
        }
        Ok(())
    }
}

struct Append<'a>(&'a mut Outbox);

impl Write for Append<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.push_unframed(&[bytes]);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
