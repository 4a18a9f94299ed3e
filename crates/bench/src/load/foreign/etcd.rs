//! etcd's `Put` and `Range`, over as little of gRPC and HTTP/2 as they take.
//!
//! The load generator drives every store from one loop without tasks, so that each costs it alike. The
//! libraries for HTTP/2 are asynchronous: one would need a second kind of loop, for etcd alone.
//!
//! No header is decoded: a call that ends without a message has failed.

use std::collections::{HashMap, VecDeque};
use std::io;

use psmr_kvstore::Reply;

use super::{Call, Protocol, Said, malformed};

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const FRAME_HEADER_BYTES: usize = 9;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RESET: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GO_AWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;

const END_STREAM: u8 = 1;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;

/// What either side may send before it is granted more.
const FIRST_WINDOW: usize = 65_535;

/// What the server is granted at a time.
const GRANT: u32 = 1 << 24;

/// A flag for compression and a length come before each message.
const PREFIX_BYTES: usize = 5;

/// A prefix, a key and a value.
const CALL_BYTES_MAX: usize = PREFIX_BYTES + 10 + 10;

/// In HPACK, all but the path, which follows.
const COMMON_HEADERS: &[u8] = b"\x83\x86\x01\x04etcd";
const LAST_HEADERS: &[u8] = b"\x0f\x10\x10application/grpc\x00\x02te\x08trailers";
const PUT: &[u8] = b"\x04\x14/etcdserverpb.KV/Put";
const RANGE: &[u8] = b"\x04\x16/etcdserverpb.KV/Range";

pub(super) struct Grpc {
    next_stream: u32,
    /// The bytes of messages that the server will still take.
    window: usize,
    /// The bytes of messages that it has sent since the last grant.
    received: usize,
    /// Calls that wait for the window.
    queued: VecDeque<Call>,
    /// By stream, with the response so far.
    open: HashMap<u32, (Call, Vec<u8>)>,
}

impl Protocol for Grpc {
    fn open(output: &mut Vec<u8>) -> Grpc {
        output.extend_from_slice(PREFACE);
        frame(output, SETTINGS, 0, 0, &[]);
        frame(output, WINDOW_UPDATE, 0, 0, &[&GRANT.to_be_bytes()]);
        let (queued, open) = Default::default();
        Grpc { next_stream: 1, window: FIRST_WINDOW, received: 0, queued, open }
    }

    fn call(&mut self, call: Call, output: &mut Vec<u8>) {
        self.queued.push_back(call);
        self.send_queued(output);
    }

    fn take(
        &mut self,
        input: &[u8],
        output: &mut Vec<u8>,
        deliver: &mut impl FnMut(u64, Said),
    ) -> io::Result<Option<usize>> {
        let Some((&[a, b, c, kind, flags, ref stream @ ..], rest)) =
            input.split_first_chunk::<FRAME_HEADER_BYTES>()
        else {
            return Ok(None);
        };
        let stream = u32::from_be_bytes(*stream);
        let Some(payload) = rest.get(..u32::from_be_bytes([0, a, b, c]) as usize) else {
            return Ok(None);
        };
        match kind {
            DATA => self.receive(stream, payload, output),
            SETTINGS if flags & ACK == 0 => frame(output, SETTINGS, ACK, 0, &[]),
            PING if flags & ACK == 0 => frame(output, PING, ACK, 0, &[payload]),
            WINDOW_UPDATE if stream == 0 => {
                let grant = payload.try_into().map_err(|_| malformed("an odd window"))?;
                self.window += u32::from_be_bytes(grant) as usize;
                self.send_queued(output);
            }
            GO_AWAY => return Err(malformed("GOAWAY")),
            _ => {}
        }
        let ends = kind == RESET || ([DATA, HEADERS].contains(&kind) && flags & END_STREAM != 0);
        if ends && let Some((call, response)) = self.open.remove(&stream) {
            deliver(call.tag, interpret(call, &response));
        }
        Ok(Some(FRAME_HEADER_BYTES + payload.len()))
    }
}

impl Grpc {
    fn send_queued(&mut self, output: &mut Vec<u8>) {
        while self.window >= CALL_BYTES_MAX
            && let Some(call) = self.queued.pop_front()
        {
            let stream = self.next_stream;
            let path = if call.value.is_some() { PUT } else { RANGE };
            frame(output, HEADERS, END_HEADERS, stream, &[COMMON_HEADERS, path, LAST_HEADERS]);
            // In both requests the key is field 1, and in `Put` the value is field 2.
            let message: &[&[u8]] = match &call.value {
                Some(value) => &[b"\0\0\0\0\x14\x0a\x08", &call.key, b"\x12\x08", value],
                None => &[b"\0\0\0\0\x0a\x0a\x08", &call.key],
            };
            frame(output, DATA, END_STREAM, stream, message);
            self.window -= length(message);
            self.next_stream += 2;
            self.open.insert(stream, (call, Vec::new()));
        }
    }

    fn receive(&mut self, stream: u32, payload: &[u8], output: &mut Vec<u8>) {
        if let Some((_, response)) = self.open.get_mut(&stream) {
            response.extend_from_slice(payload);
        }
        self.received += payload.len();
        if self.received >= GRANT as usize {
            self.received -= GRANT as usize;
            frame(output, WINDOW_UPDATE, 0, 0, &[&GRANT.to_be_bytes()]);
        }
    }
}

fn frame(output: &mut Vec<u8>, kind: u8, flags: u8, stream: u32, parts: &[&[u8]]) {
    output.extend_from_slice(&(length(parts) as u32).to_be_bytes()[1..]);
    output.extend_from_slice(&[kind, flags]);
    output.extend_from_slice(&stream.to_be_bytes());
    parts.iter().for_each(|part| output.extend_from_slice(part));
}

fn length(parts: &[&[u8]]) -> usize {
    parts.iter().map(|part| part.len()).sum()
}

fn interpret(call: Call, response: &[u8]) -> Said {
    let message = response.get(PREFIX_BYTES..).ok_or("an error")?;
    if call.value.is_some() {
        return Ok(Reply::Done);
    }
    // `RangeResponse.kvs`, and there `KeyValue.value`.
    let value = field(message, 2).and_then(|entry| field(entry, 5)).ok_or("no value")?;
    Ok(Reply::Value(value.into()))
}

/// The first field with this number in a protocol buffer, if it is a string or a message.
fn field(mut message: &[u8], number: u64) -> Option<&[u8]> {
    loop {
        let (key, figure) = (varint(&mut message)?, varint(&mut message)?);
        match key & 7 {
            0 => {}
            2 if key >> 3 == number => return message.get(..figure as usize),
            2 => message = message.get(figure as usize..)?,
            _ => return None,
        }
    }
}

fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let last = bytes.iter().position(|&byte| byte < 0x80)?;
    let digits = bytes.split_off(..=last)?;
    Some(digits.iter().rev().fold(0, |sum, &digit| sum << 7 | u64::from(digit & 0x7f)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const READ: Call = Call { tag: 7, key: *b"the key.", value: None };

    fn hear(grpc: &mut Grpc, kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Option<Said> {
        let (mut input, mut heard) = (Vec::new(), None);
        frame(&mut input, kind, flags, stream, &[payload]);
        let mut take = |input| grpc.take(input, &mut Vec::new(), &mut |_, said| heard = Some(said));
        assert_eq!(take(&input[..input.len() - 1]).unwrap(), None);
        assert_eq!(take(&input).unwrap(), Some(input.len()));
        heard
    }

    #[test]
    fn a_call_ends_with_its_value_or_without_one() {
        let mut grpc = Grpc::open(&mut Vec::new());
        (0..3).for_each(|_| grpc.call(READ, &mut Vec::new()));
        let found = b"\0\0\0\0\x0f\x0a\x02\x08\x01\x12\x07\x10\x80\x01\x2a\x02hi\x20\x01";
        assert_eq!(hear(&mut grpc, DATA, 0, 1, found), None);
        assert_eq!(hear(&mut grpc, DATA, 0, 3, b"\0\0\0\0\x04\x0a\x02\x08\x01"), None);

        let ends = [1, 3, 5].map(|stream| hear(&mut grpc, HEADERS, END_STREAM, stream, b"\x88"));
        let value = Reply::Value(b"hi"[..].into());
        assert_eq!(ends, [Ok(value), Err("no value".into()), Err("an error".into())].map(Some));
    }

    #[test]
    fn calls_beyond_the_window_wait_for_a_grant() {
        let mut grpc = Grpc::open(&mut Vec::new());
        (0..5000).for_each(|_| grpc.call(READ, &mut Vec::new()));
        assert!(grpc.open.len() * 15 <= FIRST_WINDOW && !grpc.queued.is_empty());
        hear(&mut grpc, WINDOW_UPDATE, 0, 0, &20_000_u32.to_be_bytes());
        assert_eq!(grpc.open.len(), 5000);
    }
}
