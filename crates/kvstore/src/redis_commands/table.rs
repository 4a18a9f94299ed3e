//! Finds a command that the replicas run by its name.

use super::spec::Spec;
use super::{
    bitmaps, channels, databases, deadlines, dump, hashes, keys, lists, memory, scripts, sets,
    sorted_sets, streams, strings,
};

/// Each family has its rows in its own file.
static FAMILIES: &[&[Spec]] = &[
    strings::COMMANDS,
    keys::COMMANDS,
    deadlines::COMMANDS,
    databases::COMMANDS,
    dump::COMMANDS,
    memory::COMMANDS,
    channels::COMMANDS,
    scripts::COMMANDS,
    hashes::COMMANDS,
    lists::COMMANDS,
    sets::COMMANDS,
    sorted_sets::COMMANDS,
    streams::COMMANDS,
    bitmaps::COMMANDS,
];

impl Spec {
    pub(crate) fn all() -> impl Iterator<Item = &'static Self> {
        FAMILIES.iter().copied().flatten()
    }

    /// In any case.
    #[inline]
    pub(crate) fn named(name: &[u8]) -> Option<&'static Self> {
        let mut place = first_place(name);
        loop {
            let spec = BY_NAME[place % PLACES]?;
            if spec.name.len() == name.len()
                && spec.name.bytes().zip(name).all(|(own, other)| own == other.to_ascii_lowercase())
            {
                return Some(spec);
            }
            place += 1;
        }
    }
}

const PLACES: usize = 1024;

/// A hash table. A name is at its [`first_place`] or after it, before any vacancy.
static BY_NAME: [Option<&Spec>; PLACES] = {
    let (mut table, mut families, mut count) = ([None; PLACES], FAMILIES, 0);
    while let [family, later_families @ ..] = families {
        let mut specs = *family;
        while let [spec, later_specs @ ..] = specs {
            let mut place = first_place(spec.name.as_bytes());
            while table[place % PLACES].is_some() {
                place += 1;
            }
            (table[place % PLACES], specs, count) = (Some(spec), later_specs, count + 1);
        }
        families = later_families;
    }
    assert!(count < PLACES / 2);
    table
};

#[inline]
const fn first_place(name: &[u8]) -> usize {
    let &[first, second, .., last] = name else { return 0 };
    // The low five bits of a letter are the same in either case.
    (first as usize & 31) * 7
        + (second as usize & 31) * 29
        + (last as usize & 31) * 101
        + name.len() * 53
}

#[cfg(test)]
mod tests {
    use super::Spec;

    #[test]
    fn every_command_is_found_by_its_name() {
        for spec in Spec::all() {
            for name in [spec.name.to_owned(), spec.name.to_uppercase()] {
                assert!(Spec::named(name.as_bytes()).is_some_and(|it| std::ptr::eq(it, spec)));
                assert!(Spec::named(format!("{name}?").as_bytes()).is_none());
            }
        }
    }
}
