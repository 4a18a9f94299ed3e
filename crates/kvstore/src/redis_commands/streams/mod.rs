//! The commands on streams.

mod entries;
mod groups;
pub(crate) mod ids;
mod info;
mod page;
mod pending;
pub(crate) mod read;

pub(super) use self::pending::xack_steps;
use super::elements::{gather, search_steps};
use super::listing::entry;
use super::spec::{BLOCKING, BOUNDED, FAST, FETCHES_MANY, Family, GROWS, Keys, ONE, Spec};
use super::value::{Value, quotable};
use super::{CallError, CallResult};
use crate::Bytes;
use crate::collection::End::{Left, Right};
use crate::collection::Kind;
use crate::collection::stream::{Entry, Group, Id, Stream};
use crate::store::Failure;
use crate::store::overlay::{Class, Overlay};

const STREAM: Family = Family::of_collections("stream");
const SECOND: Keys = Keys::At(1);
const EVENTS: Class = Class::Of(Kind::Stream);

#[rustfmt::skip]
pub(super) const COMMANDS: &[Spec] = &[
    STREAM.write("xack", -4, ONE, pending::xack).with(FAST | BOUNDED),
    STREAM.write("xadd", -5, ONE, entries::xadd).with(FAST | BOUNDED | GROWS),
    STREAM.write("xautoclaim", -6, ONE, |overlay, words| overlay.overdrawing(|it| pending::xautoclaim(it, words))).with(FAST | FETCHES_MANY),
    STREAM.write("xclaim", -6, ONE, |overlay, words| overlay.overdrawing(|it| pending::xclaim(it, words))).with(FAST | FETCHES_MANY),
    STREAM.write("xdel", -3, ONE, entries::xdel).with(FAST | BOUNDED),
    STREAM.container("xgroup", &[
        STREAM.write("xgroup|create", -5, SECOND, groups::create).with(GROWS),
        STREAM.write("xgroup|createconsumer", 5, SECOND, groups::create_consumer).with(GROWS),
        STREAM.write("xgroup|delconsumer", 5, SECOND, groups::delete_consumer),
        STREAM.write("xgroup|destroy", 4, SECOND, groups::destroy),
        STREAM.read("xgroup|help", 2, Keys::None, |_, _| help("xgroup")),
        STREAM.write("xgroup|setid", -5, SECOND, groups::set_id),
    ]),
    STREAM.container("xinfo", &[
        STREAM.read("xinfo|consumers", 4, SECOND, info::consumers).with(FETCHES_MANY),
        STREAM.read("xinfo|groups", 3, SECOND, info::groups).with(FETCHES_MANY),
        STREAM.read("xinfo|help", 2, Keys::None, |_, _| help("xinfo")),
        STREAM.read("xinfo|stream", -3, SECOND, info::stream).with(FETCHES_MANY),
    ]),
    STREAM.read("xlen", 2, ONE, |overlay, words| Ok(overlay.read::<Stream>(&words[0])?.len().into())).with(FAST | BOUNDED),
    STREAM.read("xpending", -3, ONE, pending::xpending).with(FETCHES_MANY),
    STREAM.read("xrange", -4, ONE, |overlay, words| entries::xrange(overlay, words, Left)).with(FETCHES_MANY),
    STREAM.read("xread", -4, Keys::Streams, read::xread).with(BLOCKING | FETCHES_MANY),
    STREAM.write("xreadgroup", -7, Keys::Streams, |overlay, words| overlay.overdrawing(|it| read::xreadgroup(it, words))).with(BLOCKING | FETCHES_MANY),
    STREAM.read("xrevrange", -4, ONE, |overlay, words| entries::xrange(overlay, words, Right)).with(FETCHES_MANY),
    STREAM.write("xsetid", -3, ONE, entries::xsetid).with(FAST | GROWS),
    STREAM.write("xtrim", -4, ONE, entries::xtrim).with(BOUNDED),
];

fn help(name: &str) -> CallResult {
    let subcommands = Spec::named(name.as_bytes()).into_iter().flat_map(|spec| spec.subcommands);
    Ok(Value::Array(subcommands.map(|spec| Value::Status(&spec.name[name.len() + 1..])).collect()))
}

/// The error for a subcommand, the first of `words`, whose other words are amiss.
fn misused(name: &str, words: &[Bytes]) -> Value {
    let before = "unknown subcommand or wrong number of arguments for '";
    Value::error_about(before, &words[0], &format!("'. Try {name} HELP."))
}

/// An error that quotes two names between three `texts`.
fn no_group(texts: [&str; 3], names: [&[u8]; 2]) -> Value {
    let ([first, second, third], [one, other]) =
        (texts.map(str::as_bytes), names.map(|it| quotable(it, 4 << 10)));
    Value::Error([b"NOGROUP ", first, one, second, other, third].concat())
}

/// The stream of `key` with its group of that `name`, or else an error whose text has this `ending`.
fn open_group(
    overlay: &Overlay<'_, '_>,
    key: &[u8],
    name: &[u8],
    ending: &str,
) -> Result<(Stream, Group), CallError> {
    let stream: Stream = overlay.read(key)?;
    overlay.spend(search_steps(name))?;
    let absent = || no_group(["No such key '", "' or consumer group '", ending], [key, name]);
    let group = stream.group(name).ok_or_else(absent)?;
    Ok((stream, group))
}

/// For a change to the groups of a stream, which has no event.
fn edit_groups<R>(
    overlay: &mut Overlay<'_, '_>,
    key: &Bytes,
    edit: impl FnOnce(&mut Stream) -> R,
) -> Result<R, Failure> {
    overlay.edit(key, "", edit)
}

fn entries(overlay: &Overlay<'_, '_>, entries: impl Iterator<Item = Entry>) -> CallResult {
    Ok(Value::Array(gather(overlay, entries.map(entry))?))
}

fn number(number: u64) -> Value {
    Value::Integer(number as i64)
}

impl From<Id> for Value {
    fn from(id: Id) -> Self {
        Self::Bulk(id.text())
    }
}
