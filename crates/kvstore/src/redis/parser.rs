//! Requests: arrays of bulk strings, or inline commands as people type them.

use super::limits::{ARGUMENT_BYTES, LINE_BYTES_MAX, REQUEST_BYTES_MAX};
use crate::Bytes;
use crate::primitives::push_in_place;
use crate::redis_commands::parse_integer;

/// The line that gives a length holds a sign and at most 19 digits.
const LENGTH_LINE_BYTES_MAX: usize = 24;

/// There is room for so many before they arrive.
const KEPT_ARGUMENTS: usize = 32;

/// Why a connection's bytes make no sense, and so none that follow can.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    /// The number after `*` is malformed or too large.
    #[error("invalid multibulk length")]
    ArrayLength,
    /// The number after `$` is malformed or too large.
    #[error("invalid bulk length")]
    BulkLength,
    /// A word starts with this byte.
    #[error("expected '$', got '{}'", .0.escape_ascii())]
    NotBulk(u8),
    /// A line does not end.
    #[error("too big inline request")]
    LongLine,
    /// An inline command leaves a quote open.
    #[error("unbalanced quotes in request")]
    Quotes,
    /// The words together are too long.
    #[error("the request is over the limit of {REQUEST_BYTES_MAX} bytes")]
    TooLarge,
}

/// Reads one request at a time, from input that is cut anywhere.
#[derive(Default)]
pub struct Parser {
    arguments: Vec<Bytes>,
    /// How many the request still lacks.
    missing: usize,
    bytes: usize,
}

impl Parser {
    /// Takes from `input` up to the end of a request, and returns its arguments, the command's name
    /// first. It returns them again until [`finish`](Self::finish). What it leaves of `input`
    /// is to be offered again, with what follows.
    ///
    /// # Errors
    ///
    /// If the input is malformed or over a limit.
    #[inline]
    pub fn read(&mut self, input: &mut &[u8]) -> Result<Option<&mut Vec<Bytes>>, ProtocolError> {
        while self.missing > 0 || self.arguments.is_empty() {
            let took = match input.first() {
                None => false,
                Some(b'$') if self.missing > 0 => self.read_bulk(input)?,
                Some(&other) if self.missing > 0 => return Err(ProtocolError::NotBulk(other)),
                Some(b'*') => self.read_count(input)?,
                Some(_) => self.read_inline(input)?,
            };
            if !took {
                return Ok(None);
            }
        }
        Ok(Some(&mut self.arguments))
    }

    /// Moves on from the request that was read.
    #[inline]
    pub fn finish(&mut self) {
        self.arguments.clear();
        self.arguments.shrink_to(KEPT_ARGUMENTS);
        self.bytes = 0;
    }

    /// Whether it has taken a part of a request.
    pub fn is_in_request(&self) -> bool {
        self.missing > 0
    }

    /// About how much memory the request takes so far.
    pub fn held_bytes(&self) -> usize {
        self.bytes
    }

    fn read_count(&mut self, input: &mut &[u8]) -> Result<bool, ProtocolError> {
        let Some((count, rest)) = length(input, ProtocolError::ArrayLength)? else {
            return Ok(false);
        };
        if count > i32::MAX.into() {
            return Err(ProtocolError::ArrayLength);
        }
        if count > (REQUEST_BYTES_MAX / ARGUMENT_BYTES) as i64 {
            return Err(ProtocolError::TooLarge);
        }
        (self.missing, *input) = (count.max(0) as usize, rest);
        self.arguments.reserve(self.missing.min(KEPT_ARGUMENTS));
        Ok(true)
    }

    #[inline]
    fn read_bulk(&mut self, input: &mut &[u8]) -> Result<bool, ProtocolError> {
        let Some((len, rest)) = length(input, ProtocolError::BulkLength)? else { return Ok(false) };
        let len = usize::try_from(len).map_err(|_| ProtocolError::BulkLength)?;
        let bytes = self.bytes + len + ARGUMENT_BYTES;
        if bytes > REQUEST_BYTES_MAX {
            return Err(ProtocolError::TooLarge);
        }
        // Like Redis, this passes over the two bytes that end a string whatever they are.
        let Some(after) = rest.get(len + 2..) else { return Ok(false) };
        push_in_place(&mut self.arguments, || rest[..len].into());
        (self.missing, self.bytes, *input) = (self.missing - 1, bytes, after);
        Ok(true)
    }

    fn read_inline(&mut self, input: &mut &[u8]) -> Result<bool, ProtocolError> {
        let window = &input[..input.len().min(LINE_BYTES_MAX)];
        // `contains` is the quick way to learn that a line is still unfinished.
        if !window.contains(&b'\n') {
            let full = window.len() == LINE_BYTES_MAX;
            return if full { Err(ProtocolError::LongLine) } else { Ok(false) };
        }
        let end = window.iter().take_while(|&&byte| byte != b'\n').count();
        let mut line = input[..end].trim_ascii();
        *input = &input[end + 1..];
        while !line.is_empty() {
            self.arguments.push(take_word(&mut line).ok_or(ProtocolError::Quotes)?.into());
            line = line.trim_ascii_start();
        }
        self.bytes = self.arguments.iter().map(|word| word.len() + ARGUMENT_BYTES).sum();
        Ok(true)
    }
}

/// The number after the first byte of `input` and what follows its line, if that has all arrived.
#[inline(always)]
fn length(input: &[u8], malformed: ProtocolError) -> Result<Option<(i64, &[u8])>, ProtocolError> {
    let digit = |byte: u8| i64::from(byte - b'0');
    match *input {
        [_, one @ b'0'..=b'9', b'\r', _, ref rest @ ..] => Ok(Some((digit(one), rest))),
        [_, ten @ b'1'..=b'9', one @ b'0'..=b'9', b'\r', _, ref rest @ ..] => {
            Ok(Some((10 * digit(ten) + digit(one), rest)))
        }
        _ => any_length(input, malformed),
    }
}

fn any_length(
    input: &[u8],
    malformed: ProtocolError,
) -> Result<Option<(i64, &[u8])>, ProtocolError> {
    match input.iter().take(LENGTH_LINE_BYTES_MAX).position(|&byte| byte == b'\r') {
        Some(end) => {
            let number = parse_integer(&input[1..end]).ok_or(malformed)?;
            Ok(input.get(end + 2..).map(|rest| (number, rest)))
        }
        None if input.len() < LENGTH_LINE_BYTES_MAX => Ok(None),
        None => Err(malformed),
    }
}

/// One word of an inline command. Quotes may open anywhere in it, and end it when they close.
fn take_word(line: &mut &[u8]) -> Option<Vec<u8>> {
    let mut word = Vec::new();
    let quote = loop {
        match line.split_off_first() {
            None | Some(b' ' | b'\t' | b'\r') => return Some(word),
            Some(&quote @ (b'"' | b'\'')) => break quote,
            Some(&byte) => word.push(byte),
        }
    };
    loop {
        match (*line.split_off_first()?, quote) {
            (byte, _) if byte == quote => {
                return line.first().is_none_or(u8::is_ascii_whitespace).then_some(word);
            }
            (b'\\', b'"') => word.push(take_escape(line)?),
            (b'\\', _) if line.starts_with(b"'") => word.push(*line.split_off_first()?),
            (byte, _) => word.push(byte),
        }
    }
}

/// What follows a backslash between double quotes.
fn take_escape(line: &mut &[u8]) -> Option<u8> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    if let [b'x', high, low, rest @ ..] = *line
        && let (Some(high), Some(low)) = (digit(high), digit(low))
    {
        *line = rest;
        return Some((high * 16 + low) as u8);
    }
    Some(match *line.split_off_first()? {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => other,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The requests in `stream`, which arrives `piece` bytes at a time.
    fn requests(stream: &[u8], piece: usize) -> Result<Vec<Vec<Bytes>>, ProtocolError> {
        let (mut parser, mut held, mut requests) = (Parser::default(), Vec::new(), Vec::new());
        for piece in stream.chunks(piece) {
            held.extend_from_slice(piece);
            let mut input = &held[..];
            while let Some(arguments) = parser.read(&mut input)? {
                requests.push(arguments.clone());
                parser.finish();
            }
            held = input.to_vec();
        }
        Ok(requests)
    }

    #[test]
    fn requests_read_the_same_however_they_are_cut() {
        let stream = b"*2\r\n$3\r\nGET\r\n$4\r\na\r\nb\r\n*0\r\n*-1\r\n\r\n \
            set k\"a b\\x41\\n\"  'it\\'s' \"\"\r\nPING\n*1\r\n$0\r\n\r\n";
        let expected: [&[&str]; 4] =
            [&["GET", "a\r\nb"], &["set", "ka bA\n", "it's", ""], &["PING"], &[""]];
        let expected = expected.map(|words| words.iter().map(|&word| word.into()).collect());
        for piece in 1..=stream.len() {
            assert_eq!(requests(stream, piece), Ok(expected.to_vec()));
        }
    }

    #[test]
    fn nonsense_and_excess_are_refused_before_they_have_all_arrived() {
        use ProtocolError::*;
        let long_line = [b'x'; LINE_BYTES_MAX];
        let cases: [(&[u8], _); 9] = [
            (b"*x\r\n", ArrayLength),
            (b"*111111111111111111111111", ArrayLength),
            (b"*2000000\r\n", TooLarge),
            (b"*1\r\n$-1\r\n", BulkLength),
            (b"*1\r\n$9223372036854775807\r\n", TooLarge),
            (b"*1\r\n*1\r\n", NotBulk(b'*')),
            (b"get \"open\n", Quotes),
            (b"get 'a'b\n", Quotes),
            (&long_line, LongLine),
        ];
        for (stream, error) in cases {
            assert_eq!(requests(stream, 7), Err(error));
        }
    }
}
