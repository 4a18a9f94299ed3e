//! What is known of a command before it runs.

use super::{CallResult, fits_arity, keyword, parse_integer};
use crate::Bytes;
use crate::collection::Collection;
use crate::store::overlay::Overlay;

/// Takes the words after the name, of which there are as many as the arity says.
type Handler = fn(&mut Overlay<'_, '_>, &[Bytes]) -> CallResult;

pub(crate) type Flags = u16;

/// It takes constant or logarithmic time for each argument. Redis calls the others slow.
pub(crate) const FAST: Flags = 1;
/// It may add to what is stored.
pub(crate) const GROWS: Flags = 1 << 1;
/// It may wait, outside a transaction or a script.
pub(crate) const BLOCKING: Flags = 1 << 2;
pub(crate) const DANGEROUS: Flags = 1 << 3;
/// Its reply may hold one string, or one element for each of its words.
pub(crate) const FETCHES: Flags = 1 << 4;
/// Its reply may hold many keys or elements.
pub(crate) const FETCHES_MANY: Flags = 1 << 5;
/// It [`FETCHES`], and with any optional argument [`FETCHES_MANY`].
pub(crate) const COUNTED: Flags = 1 << 6;
/// On one key it can run as a piece: it adds no more than [`Spec::growth_max`], fetches no element twice
/// if it fetches many, draws no random number, and cannot pass the limit on work.
pub(crate) const BOUNDED: Flags = 1 << 7;
/// It goes through the log as a write does, and yet no client could tell if it ran twice.
pub(crate) const REPEATABLE: Flags = 1 << 8;
/// It runs scripts or keeps them. It may use more than its keys, and no script may call it.
pub(crate) const SCRIPTING: Flags = 1 << 14;
/// It needs the partition that holds the channels.
pub(crate) const ON_CHANNELS: Flags = 1 << 15;

/// What a number can add to a string.
const NUMBER_BYTES: usize = 20;

#[derive(Clone, Copy)]
pub(crate) struct Spec {
    /// In lower case. That of a subcommand is as in `xgroup|create`.
    pub(crate) name: &'static str,
    pub(crate) arity: i8,
    pub(crate) keys: Keys,
    pub(crate) writes: bool,
    pub(crate) family: Family,
    flags: Flags,
    /// If it has any, it never runs itself.
    pub(crate) subcommands: &'static [Spec],
    pub(super) run: Handler,
}

/// What the commands of one table have in common.
#[derive(Clone, Copy)]
pub(crate) struct Family {
    /// Their ACL category, without the `@`.
    pub(crate) category: &'static str,
    /// Of the store.
    pub(crate) first_version: u32,
    /// They need a store that has more than strings.
    pub(super) uses_collections: bool,
}

/// Which of a command's arguments are keys. They count from zero, after the name.
#[derive(Clone, Copy)]
pub(crate) enum Keys {
    /// So many.
    First(usize),
    /// From the first on, at this distance.
    Every(usize),
    /// The one at this place.
    At(usize),
    /// All but so many at the start and at the end.
    Between(usize, usize),
    /// As many as the argument `at` says follow it. The first argument may be one more, a destination.
    Counted {
        at: usize,
        has_destination: bool,
    },
    /// The first half of what follows `STREAMS`.
    Streams,
    /// None: it is about the whole store.
    Whole,
    None,
}

pub(super) const ONE: Keys = Keys::First(1);
pub(super) const TWO: Keys = Keys::First(2);
pub(super) const ALL: Keys = Keys::Every(1);

impl Family {
    pub(super) const fn new(category: &'static str) -> Self {
        Self { category, first_version: 2, uses_collections: false }
    }

    pub(super) const fn of_collections(category: &'static str) -> Self {
        Self { uses_collections: true, ..Self::new(category) }
    }

    /// One that version 1 has had.
    pub(super) const fn first(category: &'static str) -> Self {
        Self { first_version: 1, ..Self::new(category) }
    }

    pub(super) const fn read(
        self,
        name: &'static str,
        arity: i8,
        keys: Keys,
        run: Handler,
    ) -> Spec {
        Spec { name, arity, keys, writes: false, family: self, flags: 0, subcommands: &[], run }
    }

    pub(super) const fn write(
        self,
        name: &'static str,
        arity: i8,
        keys: Keys,
        run: Handler,
    ) -> Spec {
        Spec { writes: true, ..self.read(name, arity, keys, run) }
    }

    pub(super) const fn container(self, name: &'static str, subcommands: &'static [Spec]) -> Spec {
        let spec = self.read(name, -2, Keys::None, |_, _| unreachable!("a call has a subcommand"));
        Spec { subcommands, ..spec }
    }
}

impl Spec {
    pub(super) const fn with(self, flags: Flags) -> Self {
        Self { flags, ..self }
    }

    /// Whether it has any of these `flags`.
    #[inline]
    pub(crate) fn has(&self, flags: Flags) -> bool {
        self.flags & flags != 0
    }

    /// Whether its reply holds values or keys, whatever its options.
    #[inline]
    pub(crate) fn fetches(&self) -> bool {
        self.has(FETCHES | FETCHES_MANY | COUNTED)
    }

    /// Whether it can have so many `words`, its name included.
    #[inline]
    pub(crate) fn takes(&self, words: usize) -> bool {
        fits_arity(self.arity, words)
    }

    /// If it is [`BOUNDED`]: the most that it adds to its key and value, with so many `words` of so many `bytes`.
    #[inline]
    pub(crate) fn growth_max(&self, words: usize, bytes: usize) -> usize {
        match (self.family.uses_collections, self.has(GROWS)) {
            (false, _) => bytes + NUMBER_BYTES,
            (true, true) => Collection::growth_max(words, bytes),
            (true, false) => 0,
        }
    }

    /// Its ACL categories, without the `@`.
    pub(crate) fn categories(&self) -> impl Iterator<Item = &'static str> {
        let access = if self.writes && !self.has(REPEATABLE) { "write" } else { "read" };
        let speed = if self.has(FAST) { "fast" } else { "slow" };
        let others = [(BLOCKING, "blocking"), (DANGEROUS, "dangerous")];
        let others = others.into_iter().filter_map(|(flag, name)| self.has(flag).then_some(name));
        let is_container = !self.subcommands.is_empty();
        let is_help = self.name.ends_with("|help");
        let has_access = !self.has(ON_CHANNELS | SCRIPTING) && !is_container && !is_help;
        let is_in_family =
            !is_container && !matches!(self.name, "pubsub|help" | "memory|usage" | "memory|help");
        let family = is_in_family.then_some(self.family.category);
        has_access.then_some(access).into_iter().chain(family).chain([speed]).chain(others)
    }
}

impl Keys {
    pub(super) const fn counted(at: usize) -> Self {
        Self::Counted { at, has_destination: false }
    }

    /// Where they are among `arguments`. If those make no sense, the command fails before it uses a key.
    #[inline]
    pub(crate) fn places(self, arguments: &[Bytes]) -> impl Iterator<Item = usize> + Clone + use<> {
        let len = arguments.len();
        let (places, step) = match self {
            Self::First(count) => (0..count, 1),
            Self::Every(step) => (0..len, step),
            Self::At(place) => (place..place + 1, 1),
            Self::Between(before, after) => (before..len.saturating_sub(after), 1),
            Self::Counted { at, .. } => {
                let count = arguments.get(at).and_then(|word| parse_integer(word)?.try_into().ok());
                (at + 1..at + 1 + count.filter(|&count| count < len - at).unwrap_or(0), 1)
            }
            Self::Streams => {
                let start = streams_start(arguments).unwrap_or(len);
                (start..start + (len - start) / 2, 1)
            }
            Self::Whole | Self::None => (0..0, 1),
        };
        let destination = matches!(self, Self::Counted { has_destination: true, .. }).then_some(0);
        destination.into_iter().chain((places.start..places.end.min(len)).step_by(step))
    }

    /// As `COMMAND` gives them: the first, the last and the step. And whether there may be others.
    pub(crate) fn summary(self) -> ([i64; 3], bool) {
        match self {
            Self::First(count) => ([1, count as i64, 1], false),
            Self::Every(step) => ([1, -1, step as i64], false),
            Self::At(place) => ([place as i64 + 1, place as i64 + 1, 1], false),
            Self::Between(before, after) => ([before as i64 + 1, -1 - after as i64, 1], false),
            Self::Counted { has_destination, .. } => ([has_destination.into(); 3], true),
            Self::Streams => ([0; 3], true),
            Self::Whole | Self::None => ([0; 3], false),
        }
    }
}

/// The place after the option `STREAMS`. The value of another option may look like that.
fn streams_start(arguments: &[Bytes]) -> Option<usize> {
    let mut place = 0;
    loop {
        place += match &*keyword(arguments.get(place)?) {
            b"streams" => return Some(place + 1),
            b"group" => 3,
            b"count" | b"block" => 2,
            _ => 1,
        };
    }
}
