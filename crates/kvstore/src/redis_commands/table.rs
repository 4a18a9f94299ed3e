//! The list of the commands that the replicas run.

use super::deadlines::{self, TimeFormat};
use super::{CallResult, fits_arity, keys, lcs, scan, strings};
use crate::Bytes;
use crate::store::overlay::Overlay;

/// Takes the words after the name, of which there are as many as the arity says.
type Handler = fn(&mut Overlay<'_, '_>, &[Bytes]) -> CallResult;

pub(crate) struct Spec {
    pub(crate) name: &'static str,
    pub(crate) arity: i8,
    pub(crate) keys: Keys,
    pub(crate) writes: bool,
    pub(super) run: Handler,
}

/// Which of a command's arguments are keys.
#[derive(Clone, Copy)]
pub(crate) enum Keys {
    /// So many.
    First(usize),
    /// From the first on, at this distance.
    Every(usize),
    /// None: it is about the whole store.
    Whole,
}

impl Spec {
    /// In any case.
    #[inline]
    pub(crate) fn named(name: &[u8]) -> Option<&'static Self> {
        let mut place = first_place(name);
        loop {
            let spec = SPECS.get(usize::from(BY_NAME[place % PLACES]))?;
            // Names are letters, whose two cases differ in this bit.
            if spec.name.len() == name.len()
                && spec.name.bytes().zip(name).all(|(own, other)| own == other | 0x20)
            {
                return Some(spec);
            }
            place += 1;
        }
    }

    /// Whether its reply holds values or keys, whatever its options.
    #[inline]
    pub(crate) fn fetches(&self) -> bool {
        self.name.starts_with("get")
            || matches!(self.name, "keys" | "lcs" | "mget" | "scan" | "substr")
    }

    /// Whether it adds to its keys no more than its own words, or a number.
    #[inline]
    pub(crate) fn is_bounded(&self) -> bool {
        !matches!(self.name, "setrange" | "incrbyfloat")
    }

    /// Whether it can have so many `words`, its name included.
    #[inline]
    pub(crate) fn takes(&self, words: usize) -> bool {
        fits_arity(self.arity, words)
    }
}

const PLACES: usize = 256;

/// A hash table of indexes into [`SPECS`]. A name is at its [`first_place`] or after it, before any vacancy.
static BY_NAME: [u8; PLACES] = {
    let (mut table, mut index) = ([u8::MAX; PLACES], 0);
    assert!(SPECS.len() < PLACES / 2);
    while index < SPECS.len() {
        let mut place = first_place(SPECS[index].name.as_bytes());
        while table[place % PLACES] != u8::MAX {
            place += 1;
        }
        (table[place % PLACES], index) = (index as u8, index + 1);
    }
    table
};

#[inline]
const fn first_place(name: &[u8]) -> usize {
    let &[first, second, .., last] = name else { return 0 };
    // The low five bits of a letter are the same in either case.
    (first as usize & 31) * 7
        + (second as usize & 31) * 29
        + (last as usize & 31) * 3
        + name.len() * 53
}

const fn read(name: &'static str, arity: i8, keys: Keys, run: Handler) -> Spec {
    Spec { name, arity, keys, writes: false, run }
}

const fn write(name: &'static str, arity: i8, keys: Keys, run: Handler) -> Spec {
    Spec { name, arity, keys, writes: true, run }
}

const ONE: Keys = Keys::First(1);
const TWO: Keys = Keys::First(2);
const ALL: Keys = Keys::Every(1);
const PAIRS: Keys = Keys::Every(2);

/// In the order of their names.
#[rustfmt::skip]
pub(crate) static SPECS: &[Spec] = &[
    write("append", 3, ONE, strings::append),
    write("copy", -3, TWO, keys::copy),
    read("dbsize", 1, Keys::Whole, |overlay, _| Ok(overlay.len()?.into())),
    write("decr", 2, ONE, |overlay, words| strings::add(overlay, &words[0], -1)),
    write("decrby", 3, ONE, strings::decrby),
    write("del", -2, ALL, keys::del),
    read("exists", -2, ALL, keys::exists),
    write("expire", -3, ONE, |overlay, words| deadlines::expire(overlay, words, TimeFormat::EX, "expire")),
    write("expireat", -3, ONE, |overlay, words| deadlines::expire(overlay, words, TimeFormat::EXAT, "expireat")),
    read("expiretime", 2, ONE, |overlay, words| deadlines::ttl(overlay, words, TimeFormat::EXAT)),
    write("flushall", -1, Keys::Whole, keys::flush),
    write("flushdb", -1, Keys::Whole, keys::flush),
    read("get", 2, ONE, strings::get),
    write("getdel", 2, ONE, strings::getdel),
    write("getex", -2, ONE, strings::getex),
    read("getrange", 4, ONE, strings::getrange),
    write("getset", 3, ONE, strings::getset),
    write("incr", 2, ONE, |overlay, words| strings::add(overlay, &words[0], 1)),
    write("incrby", 3, ONE, strings::incrby),
    write("incrbyfloat", 3, ONE, strings::incrbyfloat),
    read("keys", 2, Keys::Whole, scan::keys),
    read("lcs", -3, TWO, lcs::lcs),
    read("mget", -2, ALL, strings::mget),
    write("mset", -3, PAIRS, strings::mset),
    write("msetnx", -3, PAIRS, strings::msetnx),
    write("persist", 2, ONE, deadlines::persist),
    write("pexpire", -3, ONE, |overlay, words| deadlines::expire(overlay, words, TimeFormat::PX, "pexpire")),
    write("pexpireat", -3, ONE, |overlay, words| deadlines::expire(overlay, words, TimeFormat::PXAT, "pexpireat")),
    read("pexpiretime", 2, ONE, |overlay, words| deadlines::ttl(overlay, words, TimeFormat::PXAT)),
    write("psetex", 4, ONE, |overlay, words| strings::setex(overlay, words, TimeFormat::PX, "psetex")),
    read("pttl", 2, ONE, |overlay, words| deadlines::ttl(overlay, words, TimeFormat::PX)),
    read("randomkey", 1, Keys::Whole, |overlay, _| Ok(overlay.random_key()?.into())),
    write("rename", 3, TWO, keys::rename),
    write("renamenx", 3, TWO, keys::renamenx),
    // It writes its cursor.
    write("scan", -2, Keys::Whole, scan::scan),
    write("set", -3, ONE, strings::set),
    write("setex", 4, ONE, |overlay, words| strings::setex(overlay, words, TimeFormat::EX, "setex")),
    write("setnx", 3, ONE, strings::msetnx),
    write("setrange", 4, ONE, strings::setrange),
    read("strlen", 2, ONE, strings::strlen),
    read("substr", 4, ONE, strings::getrange),
    read("touch", -2, ALL, keys::exists),
    read("ttl", 2, ONE, |overlay, words| deadlines::ttl(overlay, words, TimeFormat::EX)),
    read("type", 2, ONE, keys::kind),
    write("unlink", -2, ALL, keys::del),
];

#[cfg(test)]
mod tests {
    #[test]
    fn every_command_is_found_by_its_name() {
        for spec in super::SPECS {
            for name in [spec.name.to_owned(), spec.name.to_uppercase()] {
                assert_eq!(super::Spec::named(name.as_bytes()).map(|it| it.name), Some(spec.name));
                assert!(super::Spec::named(format!("{name}?").as_bytes()).is_none());
            }
        }
    }
}
