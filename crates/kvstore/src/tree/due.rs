//! A deadline that fits beside a tag and a pointer.

use std::cmp::Ordering;

/// Milliseconds since the Unix epoch, in seven bytes. No time of the log reaches the greatest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Due([u8; 7]);

impl Due {
    /// For no deadline, and for those that are millions of years away.
    pub(super) const NEVER: Self = Self([u8::MAX; 7]);

    #[inline]
    pub(super) fn of(deadline_ms: Option<u64>) -> Self {
        match deadline_ms.map(u64::to_le_bytes) {
            Some([low @ .., 0]) => Self(low),
            _ => Self::NEVER,
        }
    }

    #[inline]
    pub(super) fn ms(self) -> u64 {
        let mut word = [0; 8];
        word[..7].copy_from_slice(&self.0);
        u64::from_le_bytes(word)
    }

    #[inline]
    pub(super) fn deadline_ms(self) -> Option<u64> {
        (self != Self::NEVER).then(|| self.ms())
    }
}

impl PartialOrd for Due {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Due {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.ms().cmp(&other.ms())
    }
}
