//! Replies, as a client reads them.

use std::fmt;
use std::io::BufRead;

/// The first line unless it only gives a length, and what belongs to it.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Resp {
    pub(super) kind: u8,
    pub(super) text: Vec<u8>,
    pub(super) items: Vec<Resp>,
}

impl Resp {
    pub(super) fn read(input: &mut impl BufRead) -> Self {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line).unwrap();
        let (kind, text) = (line[0], line[1..line.len() - 2].to_vec());
        let len = str::from_utf8(&text).ok().and_then(|text| text.parse::<usize>().ok());
        match (kind, len) {
            (b'$', Some(len)) => {
                let mut text = vec![0; len + 2];
                input.read_exact(&mut text).unwrap();
                text.truncate(len);
                Self { kind: b'"', text, items: Vec::new() }
            }
            (b'*' | b'~' | b'%', Some(len)) => {
                let items =
                    (0..if kind == b'%' { 2 * len } else { len }).map(|_| Self::read(input));
                Self { kind, text: Vec::new(), items: items.collect() }
            }
            _ => Self { kind, text, items: Vec::new() },
        }
    }
}

impl fmt::Debug for Resp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", char::from(self.kind), self.text.escape_ascii())?;
        if self.items.is_empty() { Ok(()) } else { self.items.fmt(f) }
    }
}
