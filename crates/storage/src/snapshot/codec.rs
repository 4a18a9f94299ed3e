//! Pieces to bytes and back, with no I/O.

use std::mem;
use std::path::PathBuf;

use crc32c::crc32c_append;

use crate::Error;
use crate::format::{Fields, NO_OWNER, PREAMBLE_BYTES, Preamble, foreign_format};

const PREAMBLE: Preamble = Preamble { magic: b"psmr-snp", owner: NO_OWNER };
const HEADER_BYTES: usize = 16;
const CHECKSUM_BYTES: usize = 4;
const CHUNK_BYTES_MAX: usize = 256 << 10;

/// The kinds of chunk.
const PIECE_GOES_ON: u32 = 1;
const PIECE_ENDS: u32 = 2;
const END_MARK: u32 = 3;

/// Turns pieces into bytes.
#[derive(Debug, Default)]
pub struct Encoder {
    pieces: u64,
    /// Of all chunks so far, which ties each to its place.
    checksum: u32,
}

impl Encoder {
    /// Starts a snapshot.
    pub fn new() -> Encoder {
        Encoder::default()
    }

    /// Appends the next piece, of any size, to `output`.
    pub fn piece(&mut self, mut piece: &[u8], output: &mut Vec<u8>) {
        self.start(output);
        while piece.len() > CHUNK_BYTES_MAX {
            let (data, rest) = piece.split_at(CHUNK_BYTES_MAX);
            self.chunk(PIECE_GOES_ON, data, output);
            piece = rest;
        }
        self.chunk(PIECE_ENDS, piece, output);
        self.pieces += 1;
    }

    /// Appends the end mark to `output`.
    pub fn finish(mut self, output: &mut Vec<u8>) {
        self.start(output);
        self.chunk(END_MARK, &[], output);
    }

    fn start(&self, output: &mut Vec<u8>) {
        if self.pieces == 0 {
            output.extend(PREAMBLE.encode());
        }
    }

    fn chunk(&mut self, kind: u32, data: &[u8], output: &mut Vec<u8>) {
        let start = output.len();
        output.reserve(HEADER_BYTES + data.len() + CHECKSUM_BYTES);
        output.extend(kind.to_le_bytes());
        output.extend((data.len() as u32).to_le_bytes());
        output.extend(self.pieces.to_le_bytes());
        output.extend_from_slice(data);
        self.checksum = crc32c_append(self.checksum, &output[start..]);
        output.extend(self.checksum.to_le_bytes());
    }
}

/// Turns bytes, split anywhere, back into pieces.
#[derive(Debug)]
pub struct Decoder {
    /// What errors call the source.
    path: PathBuf,
    input: Vec<u8>,
    /// How much of `input` has been decoded.
    consumed: usize,
    /// How much of the snapshot has.
    offset: u64,
    piece: Vec<u8>,
    pieces: u64,
    checksum: u32,
    ended: bool,
}

impl Default for Decoder {
    fn default() -> Decoder {
        Decoder::new()
    }
}

impl Decoder {
    /// Expects the start of a snapshot.
    pub fn new() -> Decoder {
        Decoder::named("the snapshot")
    }

    /// The same, with errors that say where the bytes come from.
    pub fn named(source: impl Into<PathBuf>) -> Decoder {
        Decoder {
            path: source.into(),
            input: Vec::new(),
            consumed: 0,
            offset: 0,
            piece: Vec::new(),
            pieces: 0,
            checksum: 0,
            ended: false,
        }
    }

    /// Takes the next bytes, and holds them until [`next_piece`](Self::next_piece) gets to them.
    pub fn feed(&mut self, bytes: &[u8]) {
        self.input.drain(..mem::take(&mut self.consumed));
        self.input.extend_from_slice(bytes);
    }

    /// The next piece, or `None` if more bytes are needed or the snapshot has ended.
    pub fn next_piece(&mut self) -> Result<Option<Vec<u8>>, Error> {
        if self.offset == 0 && !self.take_preamble()? {
            return Ok(None);
        }
        while !self.ended {
            match self.take_chunk()? {
                None => return Ok(None),
                Some(PIECE_ENDS) => {
                    self.pieces += 1;
                    return Ok(Some(mem::take(&mut self.piece)));
                }
                Some(kind) => self.ended = kind == END_MARK,
            }
        }
        if self.is_finished() { Ok(None) } else { Err(self.damaged("bytes follow its end")) }
    }

    /// Whether [`next_piece`](Self::next_piece) has reached the end mark, and nothing follows it.
    /// A source that ends before then is cut short or damaged.
    pub fn is_finished(&self) -> bool {
        self.ended && self.consumed == self.input.len()
    }

    pub(super) fn damaged(&self, what: &str) -> Error {
        Error::damaged(&self.path, format!("{what}, at byte {}", self.offset))
    }

    fn take_preamble(&mut self) -> Result<bool, Error> {
        if let Some(what) = foreign_format(&self.input, PREAMBLE.magic) {
            return Err(Error::NoSnapshot { path: self.path.clone(), what });
        }
        if self.input.len() < PREAMBLE_BYTES {
            return Ok(false);
        }
        match PREAMBLE.opens(&self.input, &self.path) {
            Ok(true) => self.consume(PREAMBLE_BYTES),
            Ok(false) | Err(Error::NotOurs { .. }) => {
                return Err(self.damaged("its first bytes do not match their checksum"));
            }
            Err(error) => return Err(error),
        }
        Ok(true)
    }

    /// Adds the next chunk to `piece` if all of it is here, and returns its kind.
    fn take_chunk(&mut self) -> Result<Option<u32>, Error> {
        let input = &self.input[self.consumed..];
        let mut fields = Fields(input);
        let (Some(kind), Some(length), Some(piece)) = (fields.u32(), fields.u32(), fields.u64())
        else {
            return Ok(None);
        };
        let length = length as usize;
        let is_possible = match kind {
            PIECE_GOES_ON | PIECE_ENDS => length <= CHUNK_BYTES_MAX,
            END_MARK => length == 0 && self.piece.is_empty(),
            _ => false,
        };
        if !is_possible || piece != self.pieces {
            return Err(self.damaged("a chunk is malformed or out of place"));
        }
        let (Some(data), Some(checksum)) = (fields.bytes(length), fields.u32()) else {
            return Ok(None);
        };
        if checksum != crc32c_append(self.checksum, &input[..HEADER_BYTES + length]) {
            return Err(self.damaged("a checksum does not match"));
        }
        self.checksum = checksum;
        self.piece.extend_from_slice(data);
        self.consume(HEADER_BYTES + length + CHECKSUM_BYTES);
        Ok(Some(kind))
    }

    fn consume(&mut self, bytes: usize) {
        self.consumed += bytes;
        self.offset += bytes as u64;
    }
}
