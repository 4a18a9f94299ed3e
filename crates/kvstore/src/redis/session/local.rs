//! The commands that a door answers by itself.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use super::server::Label;
use super::{Session, config, introspection};
use crate::Bytes;
use crate::redis_commands::databases::parse_database;
use crate::redis_commands::value::{Protocol, Value};
use crate::redis_commands::{check_arity, keyword, parse_integer};

/// The version of Redis whose commands these are. Clients choose features by it.
pub(super) const REDIS_VERSION: &str = "7.0.0";

/// The longest name that a client may give itself or its library.
const LABEL_BYTES_MAX: usize = 256;

/// A reply, or an error to reply with.
pub(super) type LocalResult = Result<Value, Value>;

pub(super) struct LocalCommand {
    /// A subcommand's is `command|subcommand`.
    pub(super) name: &'static str,
    pub(super) arity: i8,
    /// Takes the words after the name.
    run: fn(&mut Session, &[Bytes]) -> LocalResult,
}

const fn local(
    name: &'static str,
    arity: i8,
    run: fn(&mut Session, &[Bytes]) -> LocalResult,
) -> LocalCommand {
    LocalCommand { name, arity, run }
}

/// For a command that the session runs itself, or that has nothing left to do in a transaction.
fn ok(_: &mut Session, _: &[Bytes]) -> LocalResult {
    Ok(Value::OK)
}

pub(super) static LOCAL_COMMANDS: &[LocalCommand] = &[
    local("auth", -2, Session::log_in),
    local("client", -2, ok),
    local("client|getname", 2, |session, _| Ok(session.server.name_of(session.id).into())),
    local("client|help", 2, |_, _| Ok(introspection::help("client"))),
    local("client|id", 2, |session, _| Ok(Value::Integer(session.id as i64))),
    local("client|info", 2, |session, _| Ok(session.server.describe(|id| id == session.id))),
    local("client|list", -2, list),
    local("client|reply", 3, reply),
    local("client|setinfo", 4, setinfo),
    local("client|setname", 3, |session, words| label(session, Label::Name, &words[0])),
    local("command", -1, introspection::command_info),
    local("command|count", 2, introspection::command_count),
    local("command|docs", -2, introspection::command_docs),
    local("command|help", 2, |_, _| Ok(introspection::help("command"))),
    local("command|info", -2, introspection::command_info),
    local("command|list", 2, introspection::command_list),
    local("config", -2, ok),
    local("config|get", -3, config::get),
    local("config|help", 2, |_, _| Ok(introspection::help("config"))),
    local("config|set", -4, ok),
    local("discard", 1, ok),
    local("echo", 2, |_, words| Ok(words[0].clone().into())),
    local("exec", 1, ok),
    local("hello", -1, hello),
    local("info", -1, introspection::info),
    local("multi", 1, ok),
    local("ping", -1, ping),
    local("psubscribe", -2, ok),
    local("punsubscribe", -1, ok),
    local("quit", -1, ok),
    local("reset", 1, reset),
    local("select", 2, select),
    local("ssubscribe", -2, ok),
    local("subscribe", -2, ok),
    local("sunsubscribe", -1, ok),
    local("time", 1, time),
    local("unsubscribe", -1, ok),
    local("unwatch", 1, ok),
    local("watch", -2, ok),
];

impl LocalCommand {
    /// The command, or the subcommand, that `words` name. `name` is the first in lower case.
    pub(super) fn named(name: &[u8], words: &[Bytes]) -> Result<&'static Self, Value> {
        let find = |name: &[u8]| LOCAL_COMMANDS.iter().find(|local| local.name.as_bytes() == name);
        let command = find(name).filter(|_| !name.contains(&b'|'));
        let command = command.ok_or_else(|| introspection::unknown(name, words))?;
        match (command.name, words.get(1)) {
            ("client" | "command" | "config", Some(word)) => {
                find(&[name, &keyword(word)].join(&b'|')).ok_or_else(|| {
                    let advice = format!("'. Try {} HELP.", command.name.to_ascii_uppercase());
                    Value::error_about("unknown subcommand '", word, &advice)
                })
            }
            _ => Ok(command),
        }
    }

    pub(super) fn run(&self, session: &mut Session, words: &[Bytes]) -> LocalResult {
        (self.run)(session, &words[1 + usize::from(self.name.contains('|'))..])
    }
}

/// Which requests get a reply.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum ReplyMode {
    #[default]
    On,
    Off,
    /// So many get none.
    Skipping(u8),
}

impl ReplyMode {
    /// Whether the next one does.
    #[inline]
    pub(super) fn take(&mut self) -> bool {
        let was = *self;
        if let Self::Skipping(count) = was {
            *self = if count > 1 { Self::Skipping(count - 1) } else { Self::On };
        }
        was == Self::On
    }
}

fn reply(session: &mut Session, words: &[Bytes]) -> LocalResult {
    session.reply_mode = match (&*keyword(&words[0]), session.reply_mode) {
        (b"on", _) => ReplyMode::On,
        (b"off", _) | (b"skip", ReplyMode::Off) => ReplyMode::Off,
        (b"skip", _) => ReplyMode::Skipping(2),
        _ => return Err(Value::syntax_error()),
    };
    Ok(Value::OK)
}

pub(super) fn ping(_: &mut Session, words: &[Bytes]) -> LocalResult {
    match words {
        [] => Ok(Value::Status("PONG")),
        _ => check_arity("ping", 1, words).map(|()| words[0].clone().into()),
    }
}

/// Clients reckon deadlines from it, so it is not this node's own clock.
fn time(session: &mut Session, _: &[Bytes]) -> LocalResult {
    let now = session.server.time();
    let parts = [now.as_secs(), now.subsec_micros().into()];
    Ok(Value::Array(parts.map(|part| part.to_string().as_str().into()).into()))
}

pub(super) fn select(session: &mut Session, words: &[Bytes]) -> LocalResult {
    let database = database_in(session, &words[0])?;
    if database > 0 && session.server.version.load(Relaxed) == 1 {
        return Err(Value::error("DB index is out of range: there is only 0 until `psmr upgrade`"));
    }
    session.select(database);
    Ok(Value::OK)
}

/// Whether only the cluster can tell if it has the database that `word` names.
pub(super) fn is_uncertain_database(session: &Session, word: &[u8]) -> bool {
    session.server.version.load(Relaxed) < 2 && database_in(session, word).is_ok_and(|it| it > 0)
}

fn database_in(session: &Session, word: &[u8]) -> Result<u8, Value> {
    parse_database(word, session.server.store.settings.layout.databases())
}

fn reset(session: &mut Session, _: &[Bytes]) -> LocalResult {
    session.discard();
    session.log_out();
    session.select(0);
    (session.protocol, session.reply_mode) = Default::default();
    session.server.label(session.id, Label::Name, "");
    Ok(Value::Status("RESET"))
}

fn hello(session: &mut Session, words: &[Bytes]) -> LocalResult {
    let protocol = match words.first().map(|word| parse_integer(word)) {
        None => session.protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Value::Error(b"NOPROTO unsupported protocol version".into())),
        Some(None) => {
            return Err(Value::error("Protocol version is not an integer or out of range"));
        }
    };
    let mut options = words.get(1..).unwrap_or_default();
    while let Some(option) = options.split_off_first() {
        match &*keyword(option) {
            b"auth" if let Some(login) = options.split_off(..2) => session.log_in(login)?,
            b"setname" if let Some(name) = options.split_off_first() => {
                label(session, Label::Name, name)?
            }
            _ => return Err(Value::error_about("Syntax error in HELLO option '", option, "'")),
        };
    }
    session.require_login_for_hello()?;
    session.protocol = protocol;
    Ok(Value::map([
        ("server", "psmr".into()),
        ("version", REDIS_VERSION.into()),
        ("proto", Value::Integer(if protocol == Protocol::Resp2 { 2 } else { 3 })),
        ("id", Value::Integer(session.id as i64)),
        ("mode", "standalone".into()),
        ("role", "master".into()),
        ("modules", Value::Array(Vec::new())),
    ]))
}

fn list(session: &mut Session, words: &[Bytes]) -> LocalResult {
    match (words.first().map(|word| keyword(word)).as_deref(), words) {
        (None, _) => Ok(session.server.describe(|_| true)),
        (Some(b"type"), [_, kind]) => {
            let wants_normal = kind.eq_ignore_ascii_case(b"normal");
            Ok(session.server.describe(|_| wants_normal))
        }
        (Some(b"id"), [_, ids @ ..]) if !ids.is_empty() => {
            let ids: Option<BTreeSet<_>> = ids.iter().map(|id| parse_integer(id)).collect();
            let ids = ids.ok_or_else(|| Value::error("Invalid client ID"))?;
            Ok(session.server.describe(|id| ids.contains(&(id as i64))))
        }
        _ => Err(Value::syntax_error()),
    }
}

fn setinfo(session: &mut Session, words: &[Bytes]) -> LocalResult {
    match &*keyword(&words[0]) {
        b"lib-name" => label(session, Label::Library, &words[1]),
        b"lib-ver" => label(session, Label::LibraryVersion, &words[1]),
        _ => Err(Value::error_about("Unrecognized option '", &words[0], "'")),
    }
}

fn label(session: &mut Session, label: Label, word: &[u8]) -> LocalResult {
    if !word.iter().all(u8::is_ascii_graphic) {
        return Err(Value::error(
            "Client names cannot contain spaces, newlines or special characters.",
        ));
    } else if word.len() > LABEL_BYTES_MAX {
        return Err(Value::error(format!(
            "Client names cannot be over {LABEL_BYTES_MAX} bytes long."
        )));
    }
    session.server.label(session.id, label, &String::from_utf8_lossy(word));
    Ok(Value::OK)
}
