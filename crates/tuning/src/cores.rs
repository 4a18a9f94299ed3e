//! Sets of cores, in the kernel's two notations: lists (`0-3,8`) and masks (`1,0000010f`).

use std::collections::BTreeSet;
use std::{fmt, io};

use serde::Serialize;

use crate::error::malformed;

/// The most that Linux can be built for.
const CORES_MAX: usize = 8192;
const MASK_WORD_BITS: usize = 32;

/// A set of cores, shown as a list such as `0-3,8`, or as `none`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct CoreSet(BTreeSet<usize>);

impl CoreSet {
    /// The cores, lowest first.
    pub fn iter(&self) -> impl Iterator<Item = usize> {
        self.0.iter().copied()
    }

    /// Whether `core` is in the set.
    pub fn contains(&self, core: usize) -> bool {
        self.0.contains(&core)
    }

    pub(crate) fn from_list(list: &str) -> io::Result<CoreSet> {
        let number = |text: &str| {
            text.parse::<usize>()
                .ok()
                .filter(|&core| core < CORES_MAX)
                .ok_or_else(|| malformed(list))
        };
        let mut cores = BTreeSet::new();
        if !matches!(list, "" | "none") {
            for range in list.split(',') {
                let (first, last) = range.split_once('-').unwrap_or((range, range));
                cores.extend(number(first)?..=number(last)?);
            }
        }
        Ok(CoreSet(cores))
    }

    pub(crate) fn from_mask(mask: &str) -> io::Result<CoreSet> {
        let mut cores = BTreeSet::new();
        for (place, word) in mask.rsplit(',').enumerate() {
            let word = u32::from_str_radix(word, 16).map_err(|_| malformed(mask))?;
            let bits = (0..MASK_WORD_BITS).filter(|bit| word >> bit & 1 == 1);
            cores.extend(bits.map(|bit| place * MASK_WORD_BITS + bit));
        }
        Ok(CoreSet(cores))
    }

    /// As few words as will do, since a mask wider than the host's may be refused.
    pub(crate) fn to_mask(&self) -> String {
        let mut words = vec![0u32; self.0.last().map_or(0, |last| last / MASK_WORD_BITS) + 1];
        for core in self.iter() {
            words[core / MASK_WORD_BITS] |= 1 << (core % MASK_WORD_BITS);
        }
        words.iter().rev().map(|word| format!("{word:08x}")).collect::<Vec<_>>().join(",")
    }
}

impl FromIterator<usize> for CoreSet {
    fn from_iter<I: IntoIterator<Item = usize>>(cores: I) -> CoreSet {
        CoreSet(cores.into_iter().collect())
    }
}

impl fmt::Display for CoreSet {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cores: Vec<usize> = self.iter().collect();
        let runs = cores.chunk_by(|core, next| core + 1 == *next).map(|run| match run {
            [first, .., last] => format!("{first}-{last}"),
            _ => run[0].to_string(),
        });
        let list = runs.collect::<Vec<_>>().join(",");
        formatter.write_str(if list.is_empty() { "none" } else { &list })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_and_masks_say_the_same() {
        let pairs = [
            ("none", "00000000"),
            ("0-3,8", "0000010f"),
            ("31-32,95", "80000000,00000001,80000000"),
        ];
        for (list, mask) in pairs {
            assert_eq!(CoreSet::from_list(list).unwrap().to_mask(), mask);
            assert_eq!(CoreSet::from_mask(mask).unwrap().to_string(), list);
        }
        assert_eq!(CoreSet::from_mask("00,00000000,00000004").unwrap().to_string(), "2");
    }

    #[test]
    fn nonsense_is_refused() {
        for list in ["x", "1,,2", "-1", "0-99999999999"] {
            assert!(CoreSet::from_list(list).is_err(), "{list}");
        }
        for mask in ["", "g", "100000000"] {
            assert!(CoreSet::from_mask(mask).is_err(), "{mask}");
        }
    }
}
