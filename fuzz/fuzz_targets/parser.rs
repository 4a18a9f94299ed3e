//! The Redis parser takes any bytes, and reads the same requests wherever they are cut.

#![no_main]

use libfuzzer_sys::fuzz_target;
use psmr_kvstore::Bytes;
use psmr_kvstore::redis::limits::REQUEST_BYTES_MAX;
use psmr_kvstore::redis::parser::{Parser, ProtocolError};

type Requests = Vec<Vec<Bytes>>;

fuzz_target!(|input: &[u8]| {
    let Some((&cut, stream)) = input.split_first() else { return };
    let whole = parse([stream]);
    assert_eq!(parse(stream.chunks(1)), whole);
    assert_eq!(parse(stream.chunks(usize::from(cut) + 2)), whole);
    let (front, back) = stream.split_at(stream.len() * usize::from(cut) / 256);
    assert_eq!(parse([front, back]), whole);

    let (requests, _) = whole;
    assert_eq!(parse([&encode(&requests)[..]]), (requests, Ok(Vec::new())));
});

/// The requests, and then the bytes that are left or the error.
fn parse<'a>(
    pieces: impl IntoIterator<Item = &'a [u8]>,
) -> (Requests, Result<Vec<u8>, ProtocolError>) {
    let (mut parser, mut held, mut requests) = (Parser::default(), Vec::new(), Vec::new());
    for piece in pieces {
        held.extend_from_slice(piece);
        let mut input = &held[..];
        loop {
            match parser.read(&mut input) {
                Ok(Some(words)) => requests.push(words.clone()),
                Ok(None) => break,
                Err(error) => return (requests, Err(error)),
            }
            assert!(parser.held_bytes() <= REQUEST_BYTES_MAX);
            parser.finish();
        }
        held.drain(..held.len() - input.len());
    }
    (requests, Ok(held))
}

fn encode(requests: &Requests) -> Vec<u8> {
    let mut stream = Vec::new();
    for words in requests {
        stream.extend(format!("*{}\r\n", words.len()).bytes());
        for word in words {
            stream.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
        }
    }
    stream
}
