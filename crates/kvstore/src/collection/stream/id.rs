//! The ids of a stream's entries.

use arrayvec::{ArrayString, ArrayVec};

use crate::Bytes;

/// A number up to this is one byte. Any other byte says how many follow.
const SHORT_MAX: u8 = u8::MAX - 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Id {
    pub(crate) ms: u64,
    pub(crate) sequence: u64,
}

impl Id {
    pub(crate) const MIN: Self = Self { ms: 0, sequence: 0 };
    pub(crate) const MAX: Self = Self { ms: u64::MAX, sequence: u64::MAX };

    pub(crate) fn next(self) -> Option<Self> {
        self.number().checked_add(1).map(Self::of_number)
    }

    pub(crate) fn previous(self) -> Option<Self> {
        self.number().checked_sub(1).map(Self::of_number)
    }

    /// As clients write it.
    pub(crate) fn text(self) -> Bytes {
        let mut text = ArrayString::<41>::new();
        for part in
            [itoa::Buffer::new().format(self.ms), "-", itoa::Buffer::new().format(self.sequence)]
        {
            text.push_str(part);
        }
        text[..].into()
    }

    pub(super) fn number(self) -> u128 {
        u128::from(self.ms) << 64 | u128::from(self.sequence)
    }

    pub(super) fn of_number(number: u128) -> Self {
        Self { ms: (number >> 64) as u64, sequence: number as u64 }
    }

    /// About eight bytes, which sort as the ids do. Those of no id start with those of another.
    #[inline]
    pub(super) fn pack(self) -> ArrayVec<u8, 18> {
        let mut packed = ArrayVec::new();
        for number in [self.ms, self.sequence] {
            if number <= SHORT_MAX.into() {
                packed.push(number as u8);
            } else {
                let zeros = number.leading_zeros() as usize / 8;
                packed.push(u8::MAX - zeros as u8);
                packed.extend(number.to_be_bytes().into_iter().skip(zeros));
            }
        }
        packed
    }

    /// Takes a [packed](Self::pack) one off `rest`.
    #[inline]
    pub(super) fn unpack(rest: &mut &[u8]) -> Self {
        let mut take = || match *rest.split_off_first()? {
            short @ ..=SHORT_MAX => Some(short.into()),
            tag => {
                let bytes = rest.split_off(..usize::from(tag - SHORT_MAX))?;
                Some(bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
            }
        };
        Self { ms: take().unwrap_or(0), sequence: take().unwrap_or(0) }
    }
}
