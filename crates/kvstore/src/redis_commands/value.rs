//! Replies, and their encoding in either version of the protocol.

use serde::{Deserialize, Serialize};

use super::listing::Listing;
use crate::{Bytes, Error};

/// No value takes more than this beside its own bytes.
const FRAMING_BYTES_MAX: usize = 24;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

pub(crate) enum Value {
    Status(&'static str),
    /// With its code, such as `ERR`. It may quote a client's bytes.
    Error(Vec<u8>),
    Integer(i64),
    Bulk(Bytes),
    /// Never a NaN.
    Double(f64),
    /// Lines for people.
    Text(String),
    Null,
    NullArray,
    Array(Vec<Value>),
    Set(Vec<Value>),
    Map(Vec<(Value, Value)>),
    /// One flat array in RESP2, and an array of arrays in RESP3.
    Pairs(Vec<(Value, Value)>),
    /// An array of arrays in RESP2, and a map in RESP3.
    Keyed(Vec<(Value, Value)>),
    /// As the replicas have encoded it.
    Encoded(Bytes),
    /// In RESP3.
    OfScript(Bytes),
    /// It is too long to be encoded at once.
    Listing(Box<Listing>),
}

impl Value {
    pub(crate) const OK: Self = Self::Status("OK");

    /// An error with the code `ERR`.
    pub(crate) fn error(text: impl AsRef<[u8]>) -> Self {
        Self::Error([b"ERR ", text.as_ref()].concat())
    }

    /// An error that has a client's `word` between two texts.
    pub(crate) fn error_about(before: &str, word: &[u8], after: &str) -> Self {
        Self::error([before.as_bytes(), quotable(word, 128), after.as_bytes()].concat())
    }

    pub(crate) fn wrong_arity(name: &str) -> Self {
        Self::error(format!("wrong number of arguments for '{name}' command"))
    }

    pub(crate) fn syntax_error() -> Self {
        Self::error("syntax error")
    }

    pub(crate) fn map<const N: usize>(fields: [(&str, Self); N]) -> Self {
        Self::Map(fields.into_iter().map(|(name, value)| (name.into(), value)).collect())
    }

    /// Appends the encoding. Returns false, part way, if `out` would grow beyond `bytes_max`.
    pub(crate) fn encode(&self, protocol: Protocol, out: &mut Vec<u8>, bytes_max: usize) -> bool {
        let own_bytes = if let Self::Bulk(bytes) = self { bytes.len() } else { 0 };
        if out.len() + own_bytes + FRAMING_BYTES_MAX > bytes_max {
            return false;
        }
        match (self, protocol) {
            (Self::Status(text), _) => line(out, b'+', text.as_bytes()),
            (Self::Error(text), _) => {
                let blank = |&byte: &u8| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte };
                line(out, b'-', &text.iter().map(blank).collect::<Vec<_>>());
            }
            (Self::Listing(_), _) => return false,
            (Self::Encoded(bytes), _) => out.extend_from_slice(bytes),
            (Self::OfScript(reply), _) => {
                match protocol {
                    Protocol::Resp2 => psmr_lua::append_as_resp2(reply, out),
                    Protocol::Resp3 => out.extend_from_slice(reply),
                }
                return out.len() <= bytes_max;
            }
            (Self::Integer(number), _) => number_line(out, b':', *number),
            (Self::Bulk(bytes), _) => string(out, b'$', bytes),
            (Self::Double(number), Protocol::Resp2) => string(out, b'$', &format_double(*number)),
            (Self::Double(number), Protocol::Resp3) => line(out, b',', &format_double(*number)),
            (Self::Text(text), Protocol::Resp2) => string(out, b'$', text.as_bytes()),
            (Self::Text(text), Protocol::Resp3) => {
                string(out, b'=', format!("txt:{text}").as_bytes())
            }
            (Self::Null, Protocol::Resp2) => line(out, b'$', b"-1"),
            (Self::NullArray, Protocol::Resp2) => line(out, b'*', b"-1"),
            (Self::Null | Self::NullArray, Protocol::Resp3) => line(out, b'_', b""),
            (Self::Pairs(pairs), Protocol::Resp3) | (Self::Keyed(pairs), Protocol::Resp2) => {
                begin_array(out, pairs.len());
                return pairs.iter().all(|(first, second)| {
                    begin_array(out, 2);
                    [first, second].iter().all(|item| item.encode(protocol, out, bytes_max))
                });
            }
            (Self::Array(items) | Self::Set(items), _) => {
                let is_set = matches!((self, protocol), (Self::Set(_), Protocol::Resp3));
                number_line(out, if is_set { b'~' } else { b'*' }, items.len());
                return items.iter().all(|item| item.encode(protocol, out, bytes_max));
            }
            (Self::Map(pairs) | Self::Pairs(pairs) | Self::Keyed(pairs), _) => {
                match protocol {
                    Protocol::Resp2 => begin_array(out, 2 * pairs.len()),
                    Protocol::Resp3 => number_line(out, b'%', pairs.len()),
                }
                let mut items = pairs.iter().flat_map(|(key, value)| [key, value]);
                return items.all(|item| item.encode(protocol, out, bytes_max));
            }
        }
        true
    }
}

/// As C's `%.17g` writes it.
pub(crate) fn format_double(number: f64) -> Bytes {
    if number.fract() == 0.0 && number != 0.0 && number.abs() < 1e17 {
        return itoa::Buffer::new().format(number as i64).into();
    }
    let scientific = format!("{number:.16e}");
    let Some((digits, exponent)) = scientific.split_once('e') else { return scientific.into() };
    let trimmed = |digits: &str| digits.trim_end_matches('0').trim_end_matches('.').to_owned();
    match exponent.parse().unwrap_or(0_i32) {
        exponent @ -4..16 => trimmed(&format!("{number:.0$}", (16 - exponent) as usize)).into(),
        exponent => format!("{}e{exponent:+03}", trimmed(digits)).into(),
    }
}

pub(crate) fn begin_array(out: &mut Vec<u8>, len: usize) {
    number_line(out, b'*', len);
}

#[inline]
fn line(out: &mut Vec<u8>, kind: u8, text: &[u8]) {
    out.push(kind);
    out.extend_from_slice(text);
    out.extend_from_slice(b"\r\n");
}

#[inline]
pub(super) fn number_line(out: &mut Vec<u8>, kind: u8, number: impl itoa::Integer) {
    line(out, kind, itoa::Buffer::new().format(number).as_bytes());
}

#[inline]
fn string(out: &mut Vec<u8>, kind: u8, bytes: &[u8]) {
    number_line(out, kind, bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

/// As much of a client's `word` as Redis quotes: at most `bytes_max`, and nothing from a zero byte on.
pub(crate) fn quotable(word: &[u8], bytes_max: usize) -> &[u8] {
    &word[..word.iter().take(bytes_max).take_while(|&&byte| byte != 0).count()]
}

impl From<Bytes> for Value {
    fn from(bytes: Bytes) -> Self {
        Self::Bulk(bytes)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Bulk(text.into())
    }
}

impl From<&[u8]> for Value {
    fn from(bytes: &[u8]) -> Self {
        Self::Bulk(bytes.into())
    }
}

impl From<Option<&[u8]>> for Value {
    fn from(bytes: Option<&[u8]>) -> Self {
        bytes.map_or(Self::Null, Self::from)
    }
}

impl From<Option<Bytes>> for Value {
    fn from(bytes: Option<Bytes>) -> Self {
        bytes.map_or(Self::Null, Self::Bulk)
    }
}

impl From<Option<f64>> for Value {
    fn from(number: Option<f64>) -> Self {
        number.map_or(Self::Null, Self::Double)
    }
}

impl From<i64> for Value {
    fn from(number: i64) -> Self {
        Self::Integer(number)
    }
}

impl From<usize> for Value {
    fn from(count: usize) -> Self {
        Self::Integer(count as i64)
    }
}

impl From<bool> for Value {
    fn from(truth: bool) -> Self {
        Self::Integer(truth.into())
    }
}

impl From<Error> for Value {
    fn from(error: Error) -> Self {
        match error {
            Error::OutOfMemory => {
                Self::Error(b"OOM command not allowed when used memory > 'maxmemory'.".into())
            }
            Error::WrongType => Self::Error(
                b"WRONGTYPE Operation against a key holding the wrong kind of value".into(),
            ),
            error => Self::error(error.to_string()),
        }
    }
}
