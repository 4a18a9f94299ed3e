//! Whether a user's rules permit a command. A door asks before it passes one on, and the replicas ask for
//! those that a script calls.

use std::cell::Cell;

use arrayvec::ArrayVec;

use super::{Call, Keys, Spec, glob, keyword};
use crate::Bytes;
use crate::limits::{KEY_BYTES_MAX, WORK_STEPS_MAX};
use crate::store::users::{KeyAccess, Selector, User};

/// What trying a rule counts as work, beside the steps of a match.
const RULE_STEPS: usize = 4;

/// Without the `@`.
pub(crate) type Categories = ArrayVec<&'static str, 6>;

/// A command that someone wants to run, with as many words as it takes.
pub(crate) struct Attempt<'a> {
    /// That of a subcommand is as in `xgroup|create`.
    pub(crate) name: &'static str,
    categories: Categories,
    keys: Keys,
    writes: bool,
    pub(crate) words: &'a [Bytes],
    /// The work of checking it so far.
    pub(super) steps: Cell<usize>,
}

/// With the place of the word at fault. Of several selectors, the one that came furthest gives the cause.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Denial {
    Command,
    Key(usize),
    Channel(usize),
}

impl Call {
    pub(crate) fn as_attempt(&self) -> Attempt<'_> {
        self.spec.attempt(&self.words)
    }
}

impl Spec {
    pub(crate) fn attempt<'a>(&self, words: &'a [Bytes]) -> Attempt<'a> {
        Attempt::new((self.name, self.categories().collect()), (self.keys, self.writes), words)
    }
}

impl<'a> Attempt<'a> {
    pub(crate) fn new(
        (name, categories): (&'static str, Categories),
        (keys, writes): (Keys, bool),
        words: &'a [Bytes],
    ) -> Self {
        Self { name, categories, keys, writes, words, steps: Cell::new(0) }
    }

    pub(crate) fn check(&self, user: &User) -> Result<(), Denial> {
        if matches!(self.name, "auth" | "hello" | "quit" | "reset") {
            return Ok(());
        }
        let mut furthest = Denial::Command;
        for selector in user.all_selectors() {
            let Err(denial) = self.check_selector(selector) else { return Ok(()) };
            furthest = furthest.max(denial);
        }
        Err(furthest)
    }

    fn check_selector(&self, selector: &Selector) -> Result<(), Denial> {
        self.steps.update(|steps| steps + RULE_STEPS * (1 + selector.commands.len()));
        let rule = selector.commands.iter().rfind(|rule| self.is_named_by(&rule.target));
        if !rule.map_or(selector.has_all_commands, |rule| rule.allows) {
            return Err(Denial::Command);
        }
        let lacks_key = |&place: &usize| {
            let (needed, mut patterns) = (self.key_access(place), selector.keys.iter());
            !patterns.any(|it| it.access.covers(needed) && self.matches(&it.pattern, place))
        };
        let mut keys = self.keys.places(&self.words[1..]).map(|place| place + 1);
        if !selector.has_all_keys
            && let Some(place) = keys.find(lacks_key)
        {
            return Err(Denial::Key(place));
        }
        let mut channels = match self.name {
            _ if selector.has_all_channels => 0..0,
            "publish" | "spublish" => 1..2,
            "subscribe" | "ssubscribe" | "psubscribe" => 1..self.words.len(),
            _ => 0..0,
        };
        // One pattern cannot be shown to lie within another.
        let permits = |pattern: &Bytes, place: usize| match self.name {
            "psubscribe" => *pattern == self.words[place],
            _ => self.matches(pattern, place),
        };
        let lacking =
            channels.find(|&place| !selector.channels.iter().any(|it| permits(it, place)));
        lacking.map_or(Ok(()), |place| Err(Denial::Channel(place)))
    }

    fn is_named_by(&self, target: &[u8]) -> bool {
        if let [b'@', category @ ..] = target {
            return self.categories.iter().any(|own| own.as_bytes() == category);
        }
        let command = self.name.split('|').next().unwrap_or_default();
        match target.strip_prefix(command.as_bytes()) {
            Some([]) => true,
            Some([b'|', first @ ..]) => {
                self.words.get(1).is_some_and(|word| word.eq_ignore_ascii_case(first))
            }
            _ => false,
        }
    }

    /// Past the limits on work and on keys nothing matches, so that no request holds a worker for longer than others do.
    fn matches(&self, pattern: &[u8], place: usize) -> bool {
        if self.steps.get() > WORK_STEPS_MAX || self.words[place].len() > KEY_BYTES_MAX {
            return false;
        }
        let (matches, own_steps) = glob::try_match(pattern, &self.words[place]);
        self.steps.update(|steps| steps + RULE_STEPS + own_steps);
        matches
    }

    /// What Redis 7.0 asks for the key at this `place`. A write reads too if its reply shows what was there.
    #[rustfmt::skip]
    fn key_access(&self, place: usize) -> KeyAccess {
        let has_option = |from: usize, wanted: &[&[u8]]| {
            self.words[from..].iter().any(|word| wanted.contains(&&*keyword(word)))
        };
        let (reads, writes) = match self.name {
            "exists" | "hexists" | "hlen" | "hstrlen" | "llen" | "memory|usage" | "scard" | "sismember"
            | "strlen" | "touch" | "type" | "watch" | "xlen" | "zcard" => (false, false),
            "eval_ro" | "evalsha_ro" | "xreadgroup" => (true, false),
            "set" => (has_option(3, &[b"get"]), true),
            "bitfield" => (true, has_option(2, &[b"set", b"incrby"])),
            "blmpop" | "blpop" | "brpop" | "bzmpop" | "bzpopmax" | "bzpopmin" | "decr" | "decrby" | "eval"
            | "evalsha" | "getdel" | "getex" | "getset" | "hincrby" | "hincrbyfloat" | "incr" | "incrby"
            | "incrbyfloat" | "lmpop" | "lpop" | "move" | "rpop" | "setbit" | "spop" | "zincrby" | "zmpop"
            | "zpopmax" | "zpopmin" => (true, true),
            "copy" => (place == 1, place != 1),
            "blmove" | "brpoplpush" | "lmove" | "rename" | "renamenx" | "rpoplpush" | "smove" => (place == 1, true),
            "bitop" => (place != 2, place == 2),
            name if name.ends_with("store") => (place != 1, place == 1),
            _ => (!self.writes, self.writes),
        };
        KeyAccess { reads, writes }
    }
}
