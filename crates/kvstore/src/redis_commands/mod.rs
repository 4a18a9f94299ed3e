//! The Redis commands that the replicas run. Each takes its arguments as the client gave them, and checks
//! them in Redis's order, so that the same mistake gets the same error.

mod bitmaps;
pub(crate) mod blocking;
mod channels;
pub(crate) mod databases;
mod deadlines;
mod dump;
mod elements;
mod float;
pub(crate) mod glob;
mod hashes;
pub(crate) mod inbox;
mod keys;
mod lcs;
pub(crate) mod limits;
mod listing;
mod lists;
mod long_reply;
mod memory;
pub(crate) mod permissions;
pub(crate) mod pieces;
pub(crate) mod pops;
mod prefetch;
pub(crate) mod request;
mod scan;
mod scripts;
mod sets;
mod sorted_sets;
pub(crate) mod spec;
pub(crate) mod streams;
mod strings;
mod table;
pub(crate) mod users;
pub(crate) mod value;

use std::fmt;
use std::ops::RangeInclusive;

use psmr_runtime::Abort;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

pub(crate) use self::spec::{BOUNDED, Keys, Spec};
use self::spec::{COUNTED, FETCHES_MANY, REPEATABLE, SCRIPTING};
use self::value::Value;
use crate::limits::{FIRST_VALUE_BYTES_MAX, KEY_BYTES_MAX, VALUE_BYTES_MAX};
pub(crate) use crate::primitives::parse_integer;
use crate::store::overlay::Overlay;
use crate::store::{Failure, check_key, check_value};
use crate::{Bytes, Error};

/// A command with as many arguments as it takes, its name first, each within the store's limits.
#[derive(Clone)]
pub(crate) struct Call {
    spec: &'static Spec,
    words: Vec<Bytes>,
}

/// Why a command has no ordinary reply.
enum CallError {
    /// An error reply, which the rest of a transaction outlives. The command has written nothing.
    Reply(Value),
    /// The end of the whole request.
    Fatal(Failure),
}

type CallResult = Result<Value, CallError>;

impl Call {
    /// Checks `words` against the command that they name, and else gives the error to reply with.
    #[inline(always)]
    pub(crate) fn new(spec: &'static Spec, words: Vec<Bytes>) -> Result<Self, Value> {
        check_arity(spec.name, spec.arity, &words)?;
        let spec = if spec.subcommands.is_empty() { spec } else { subcommand(spec, &words)? };
        let call = Self { spec, words };
        let is_short = call.words.iter().all(|word| word.known_len() <= KEY_BYTES_MAX);
        if is_short { Ok(call) } else { call.within_limits() }
    }

    #[inline(never)]
    fn within_limits(self) -> Result<Self, Value> {
        self.keys().try_for_each(|key| check_key(key))?;
        // The payload of the longest value is a little longer than that.
        if self.spec.name != "restore" {
            self.words.iter().try_for_each(|word| check_value(word, VALUE_BYTES_MAX))?;
        }
        Ok(self)
    }

    /// Of the store. To version 1, a call with a longer word than its values does not decode.
    #[inline]
    fn first_version(&self) -> u32 {
        let is_long = |word: &Bytes| word.known_len() > FIRST_VALUE_BYTES_MAX;
        match self.spec.family.first_version {
            1 if self.words.iter().any(is_long) => 2,
            version => version,
        }
    }

    /// Where its keys are among its words.
    pub(crate) fn key_places(&self) -> impl Iterator<Item = usize> + Clone + use<> {
        self.spec.keys.places(&self.words[1..]).map(|place| place + 1)
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &Bytes> + Clone {
        self.key_places().map(|place| &self.words[place])
    }

    /// Its key, if that is its first argument and it names no other.
    #[inline]
    fn only_key(&self) -> Option<&Bytes> {
        let is_one = match self.spec.keys {
            Keys::First(count) => count == 1,
            Keys::Every(step) => self.words.len() <= 1 + step,
            _ => false,
        };
        self.words.get(1).filter(|_| is_one)
    }

    /// That of a subcommand is as in `xgroup|create`.
    pub(crate) fn name(&self) -> &'static str {
        self.spec.name
    }

    pub(crate) fn words(&self) -> &[Bytes] {
        &self.words
    }

    /// Whether it has one key and does little, whatever is stored.
    #[inline]
    pub(crate) fn is_brief(&self) -> bool {
        self.spec.has(BOUNDED) && !self.fetches_many() && self.only_key().is_some()
    }

    pub(crate) fn runs_script(&self) -> bool {
        self.spec.has(SCRIPTING) && self.spec.name.starts_with("eval")
    }

    fn needs_all_keys(&self) -> bool {
        matches!(self.spec.keys, Keys::Whole)
    }

    pub(crate) fn only_reads(&self) -> bool {
        !self.spec.writes
    }

    /// Whether it would matter if it ran twice.
    pub(crate) fn changes_keys(&self) -> bool {
        self.spec.writes && !self.spec.has(REPEATABLE)
    }

    /// Whether its reply may hold values or keys, and so be of any length.
    pub(crate) fn fetches(&self) -> bool {
        match self.spec.name {
            "set" => self.words[3..].iter().any(|word| word.eq_ignore_ascii_case(b"get")),
            _ => self.spec.fetches(),
        }
    }

    fn fetches_many(&self) -> bool {
        self.spec.has(FETCHES_MANY) || self.spec.has(COUNTED) && self.words.len() > 2
    }

    /// See [`Spec::growth_max`].
    #[inline]
    fn growth_max(&self) -> usize {
        self.spec.growth_max(self.words.len(), self.words.iter().map(Bytes::known_len).sum())
    }

    /// Whether it has one key, and nothing can refuse it once it has written to that.
    #[inline]
    fn writes_at_once(&self) -> bool {
        let is_sure = !self.spec.writes
            || self.spec.family.first_version == 1
            || self.spec.has(BOUNDED) && !self.fetches_many();
        is_sure && self.only_key().is_some()
    }

    fn run(&self, overlay: &mut Overlay<'_, '_>) -> Result<Value, Failure> {
        if self.spec.family.uses_collections && !overlay.has_collections() {
            let needs = "' needs `layout = \"partitioned\"`: the shared layout has only strings";
            return Ok(Value::error_about("'", self.spec.name.as_bytes(), needs));
        }
        match (self.spec.run)(overlay, &self.words[1..]) {
            Ok(value) | Err(CallError::Reply(value)) => Ok(value),
            Err(CallError::Fatal(failure)) => Err(failure),
        }
    }
}

fn subcommand_named(container: &Spec, word: &[u8]) -> Option<&'static Spec> {
    let is_named =
        |spec: &&Spec| spec.name.as_bytes()[container.name.len() + 1..] == *keyword(word);
    container.subcommands.iter().find(is_named)
}

pub(crate) fn subcommand(container: &Spec, words: &[Bytes]) -> Result<&'static Spec, Value> {
    let Some(spec) = subcommand_named(container, &words[1]) else {
        let advice = format!("'. Try {} HELP.", container.name.to_uppercase());
        return Err(Value::error_about("unknown subcommand '", &words[1], &advice));
    };
    check_arity(spec.name, spec.arity, words).map(|()| spec)
}

#[inline]
pub(crate) fn check_arity(name: &str, arity: i8, words: &[Bytes]) -> Result<(), Value> {
    if fits_arity(arity, words.len()) { Ok(()) } else { Err(Value::wrong_arity(name)) }
}

/// As in Redis, `arity` counts the name too, and if negative is the least number of words.
#[inline]
fn fits_arity(arity: i8, words: usize) -> bool {
    let needed = usize::from(arity.unsigned_abs());
    words == needed || arity < 0 && words > needed
}

pub(crate) fn integer(word: &[u8]) -> Result<i64, Value> {
    parse_integer(word).ok_or_else(|| Value::error("value is not an integer or out of range"))
}

/// Anything else is an error with this `text`.
fn at_least(least: usize, word: &[u8], text: &str) -> Result<usize, Value> {
    let number = parse_integer(word).and_then(|number| number.try_into().ok());
    number.filter(|&number| number >= least).ok_or_else(|| Value::error(text))
}

fn not_negative(word: &[u8]) -> Result<usize, Value> {
    at_least(0, word, "value is out of range, must be positive")
}

fn integer_in(word: &[u8], range: RangeInclusive<i64>) -> Result<i64, Value> {
    Some(integer(word)?).filter(|number| range.contains(number)).ok_or_else(|| {
        let (least, most) = range.into_inner();
        Value::error(format!("value is out of range, value must between {least} and {most}"))
    })
}

/// A name or an option in lower case, to match on. One that is too long to be either is empty.
#[inline]
pub(crate) fn keyword(word: &[u8]) -> arrayvec::ArrayVec<u8, 24> {
    let word = if word.len() <= 24 { word } else { &[] };
    word.iter().map(u8::to_ascii_lowercase).collect()
}

impl From<Value> for CallError {
    fn from(error: Value) -> Self {
        Self::Reply(error)
    }
}

impl From<Failure> for CallError {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Refused(Error::WrongType) => Self::Reply(Error::WrongType.into()),
            failure => Self::Fatal(failure),
        }
    }
}

impl From<Abort> for CallError {
    fn from(abort: Abort) -> Self {
        Self::Fatal(abort.into())
    }
}

impl PartialEq for Call {
    fn eq(&self, other: &Self) -> bool {
        self.words == other.words
    }
}

impl Eq for Call {}

impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.words.fmt(f)
    }
}

impl Serialize for Call {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.words.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Call {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let words = Vec::<Bytes>::deserialize(deserializer)?;
        let spec = words.first().and_then(|name| Spec::named(name));
        let call = spec.and_then(|spec| Self::new(spec, words).ok());
        call.ok_or_else(|| de::Error::custom("not a Redis command that a door would pass on"))
    }
}
