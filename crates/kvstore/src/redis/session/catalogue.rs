//! All commands, the store's and the door's own, and what `COMMAND` says of them.

use super::Session;
use super::local::{LOCAL_COMMANDS, LocalCommand, LocalResult, REDIS_VERSION};
use crate::Bytes;
use crate::redis_commands::permissions::{Attempt, Categories};
use crate::redis_commands::value::{Value, quotable};
use crate::redis_commands::{Keys, Spec, check_arity, keyword, subcommand};

/// Redis's commands that are left out, by the starts of their names.
const OTHER_FEATURES: [&str; 6] = ["fcall", "function", "geo", "module", "pf", "sort"];

/// A command or a subcommand.
#[derive(Clone, Copy)]
pub(super) enum Known {
    Store(&'static Spec),
    Local(&'static LocalCommand),
}

impl Known {
    /// The one that `words` would run.
    pub(super) fn of(words: &[Bytes]) -> Result<Self, Value> {
        let Some(spec) = Spec::named(&words[0]) else {
            let local = LocalCommand::named(&keyword(&words[0]), words)?;
            return check_arity(local.name, local.arity, words).map(|()| Self::Local(local));
        };
        check_arity(spec.name, spec.arity, words)?;
        Ok(Self::Store(if spec.subcommands.is_empty() { spec } else { subcommand(spec, words)? }))
    }

    pub(super) fn all() -> impl Iterator<Item = Self> {
        let specs = Spec::all().flat_map(|spec| [spec].into_iter().chain(spec.subcommands));
        specs.map(Self::Store).chain(LOCAL_COMMANDS.iter().map(Self::Local))
    }

    /// In any case. That of a subcommand is as in `config|get`.
    pub(super) fn named(name: &[u8]) -> Option<Self> {
        Self::all().find(|known| known.name().as_bytes().eq_ignore_ascii_case(name))
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Store(spec) => spec.name,
            Self::Local(local) => local.name,
        }
    }

    pub(super) fn categories(self) -> Categories {
        match self {
            Self::Store(spec) => spec.categories().collect(),
            Self::Local(local) => local.categories.split(' ').collect(),
        }
    }

    pub(super) fn subcommands(self) -> impl Iterator<Item = Self> {
        let is_own =
            move |it: &Self| it.name().split_once('|').is_some_and(|it| it.0 == self.name());
        Self::all().filter(is_own)
    }

    pub(super) fn attempt(self, words: &[Bytes]) -> Attempt<'_> {
        match self {
            Self::Store(spec) => spec.attempt(words),
            Self::Local(it) => {
                Attempt::new((it.name, self.categories()), (self.keys(), false), words)
            }
        }
    }

    fn keys(self) -> Keys {
        match self {
            Self::Store(spec) => spec.keys,
            Self::Local(local) if local.name == "watch" => Keys::Every(1),
            Self::Local(_) => Keys::None,
        }
    }

    fn describe(self) -> Value {
        let arity = match self {
            Self::Store(spec) => spec.arity,
            Self::Local(local) => local.arity,
        };
        // Cluster clients route a shard channel as they do a key.
        let (places, is_movable) = match self.name() {
            "spublish" => Keys::First(1).summary(),
            "ssubscribe" | "sunsubscribe" => Keys::Every(1).summary(),
            _ => self.keys().summary(),
        };
        let categories = self.categories();
        let flags = categories.iter().filter_map(|&category| match category {
            "read" => Some("readonly"),
            "write" | "admin" | "pubsub" | "blocking" | "fast" => Some(category),
            _ => None,
        });
        let flags = flags.chain(is_movable.then_some("movablekeys")).map(Value::Status);
        let mut fields =
            vec![self.name().into(), i64::from(arity).into(), Value::Array(flags.collect())];
        fields.extend(places.map(Value::Integer));
        fields.push(Value::Array(
            categories.iter().map(|it| format!("@{it}").as_str().into()).collect(),
        ));
        // Tips, and key specifications.
        fields.resize_with(9, || Value::Array(Vec::new()));
        fields.push(Value::Array(self.subcommands().map(Self::describe).collect()));
        Value::Array(fields)
    }
}

/// The error for a command that does not exist here. `name` is the first of `words` in lower case.
pub(super) fn unknown(name: &[u8], words: &[Bytes]) -> Value {
    if OTHER_FEATURES.iter().any(|start| name.starts_with(start.as_bytes())) {
        let scope = "': psmr has no geospatial indexes, HyperLogLog, SORT, functions or modules";
        return Value::error_about("unknown command '", &words[0], scope);
    }
    let mut arguments = Vec::new();
    for word in &words[1..] {
        let Some(room @ 1..) = 128_usize.checked_sub(arguments.len()) else { break };
        arguments.extend([b"'", quotable(word, room), b"' "].concat());
    }
    let name = quotable(&words[0], 128);
    Value::error(
        [b"unknown command '", name, b"', with args beginning with: ", &arguments].concat(),
    )
}

pub(super) fn help(command: &str) -> LocalResult {
    let subcommands = LOCAL_COMMANDS
        .iter()
        .filter_map(|local| local.name.strip_prefix(command)?.strip_prefix('|'));
    Ok(Value::Array(subcommands.map(Value::Status).collect()))
}

fn commands() -> impl Iterator<Item = Known> {
    Known::all().filter(|known| !known.name().contains('|'))
}

/// Those that the first 1,024 of `names` name, or all if there are no names.
fn chosen(names: &[Bytes]) -> Vec<Option<Known>> {
    match names {
        [] => commands().map(Some).collect(),
        _ => names.iter().take(1024).map(|name| Known::named(name)).collect(),
    }
}

pub(super) fn command_count(_: &mut Session, _: &[Bytes]) -> LocalResult {
    Ok(commands().count().into())
}

pub(super) fn command_list(_: &mut Session, _: &[Bytes]) -> LocalResult {
    Ok(Value::Array(commands().map(|known| known.name().into()).collect()))
}

pub(super) fn command_info(_: &mut Session, names: &[Bytes]) -> LocalResult {
    let describe = |known: Option<Known>| known.map_or(Value::Null, Known::describe);
    Ok(Value::Array(chosen(names).into_iter().map(describe).collect()))
}

pub(super) fn command_docs(_: &mut Session, names: &[Bytes]) -> LocalResult {
    let describe = |known: Known| {
        let group = if matches!(known, Known::Store(_)) { "generic" } else { "connection" };
        let docs = [("summary", "As in Redis 7.0"), ("since", REDIS_VERSION), ("group", group)];
        (known.name().into(), Value::map(docs.map(|(field, text)| (field, text.into()))))
    };
    Ok(Value::Map(chosen(names).into_iter().flatten().map(describe).collect()))
}

pub(super) fn command_keys(_: &mut Session, words: &[Bytes]) -> LocalResult {
    let known = Known::of(words).map_err(|_| match Known::named(&words[0]) {
        Some(_) => Value::error("Invalid number of arguments specified for command"),
        None => Value::error("Invalid command specified"),
    })?;
    let keys =
        Vec::from_iter(known.keys().places(&words[1..]).map(|at| words[at + 1].clone().into()));
    match known.keys() {
        Keys::None | Keys::Whole => Err(Value::error("The command has no key arguments")),
        _ if keys.is_empty() && !known.name().starts_with("eval") => {
            Err(Value::error("Invalid arguments specified for command"))
        }
        _ => Ok(Value::Array(keys)),
    }
}
