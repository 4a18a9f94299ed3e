//! Changes to bytes.

use arbitrary::Arbitrary;

/// Numbers from which counting on overflows, and which chance would seldom pick.
const LIMITS: [u64; 4] = [u64::MAX, u64::MAX / 2, u32::MAX as u64, u16::MAX as u64];

/// Offsets wrap around, so that every edit changes something.
#[derive(Arbitrary, Debug)]
pub enum Edit<'a> {
    Byte {
        at: u16,
        value: u8,
    },
    /// Replaces a varint, and so keeps the fields behind it in their places.
    Number {
        at: u16,
        value: u64,
    },
    /// The same with one of the [`LIMITS`], or a little less.
    Edge {
        at: u16,
        limit: u8,
        below: u8,
    },
    Splice {
        at: u16,
        remove: u8,
        insert: &'a [u8],
    },
    Tail {
        at: u16,
        bytes: &'a [u8],
    },
}

impl Edit<'_> {
    pub fn apply(&self, bytes: &mut Vec<u8>) {
        let (Self::Byte { at, .. }
        | Self::Number { at, .. }
        | Self::Edge { at, .. }
        | Self::Splice { at, .. }
        | Self::Tail { at, .. }) = *self;
        let at = usize::from(at) % bytes.len().max(1);
        let number = |value: u64| {
            let continued = bytes[at..].iter().take_while(|&&byte| byte >= 0x80).count();
            (continued + 1, postcard::to_stdvec(&value).unwrap())
        };
        let (remove, insert) = match *self {
            Self::Byte { value, .. } => (1, vec![value]),
            Self::Number { value, .. } => number(value),
            Self::Edge { limit, below, .. } => {
                number(LIMITS[usize::from(limit) % LIMITS.len()] - u64::from(below % 4))
            }
            Self::Splice { remove, insert, .. } => (remove.into(), insert.to_vec()),
            Self::Tail { bytes: tail, .. } => (bytes.len(), tail.to_vec()),
        };
        bytes.splice(at..bytes.len().min(at + remove), insert);
    }
}

/// One of `all`, which must not be empty.
pub fn pick<T>(all: &mut [T], index: impl Into<usize>) -> &mut T {
    &mut all[index.into() % all.len()]
}
