//! The commands that a door answers by itself.

use std::sync::atomic::Ordering::Relaxed;

use super::catalogue::{self, help};
use super::server::Label;
use super::{Session, acl, clients, cluster, config, info, sentinel, slow_log};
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

/// It goes by the users as they are when it arrives, and so waits for a check.
pub(super) const FRESH: u8 = 1;
/// It changes something in the cluster.
pub(super) const FOR_CLUSTER: u8 = 1 << 1;
/// A transaction cannot hold it.
pub(super) const ALONE: u8 = 1 << 2;

/// Takes the words after the name.
type Handler = fn(&mut Session, &[Bytes]) -> LocalResult;

pub(super) struct LocalCommand {
    /// A subcommand's is `command|subcommand`.
    pub(super) name: &'static str,
    pub(super) arity: i8,
    /// Its ACL categories, between spaces.
    pub(super) categories: &'static str,
    flags: u8,
    run: Handler,
}

const fn local(
    name: &'static str,
    arity: i8,
    categories: &'static str,
    run: Handler,
) -> LocalCommand {
    LocalCommand { name, arity, categories, flags: 0, run }
}

/// For a command that the session runs itself, or that has nothing left to do.
fn ok(_: &mut Session, _: &[Bytes]) -> LocalResult {
    Ok(Value::OK)
}

const ADMIN: &str = "admin slow dangerous";
const CONNECTION: &str = "slow connection";
const FAST_CONNECTION: &str = "fast connection";
const PUBSUB: &str = "pubsub slow";
const SLOW: &str = "slow";

/// In the order of their names.
#[rustfmt::skip]
pub(super) static LOCAL_COMMANDS: &[LocalCommand] = &[
    local("acl", -2, SLOW, ok),
    local("acl|cat", -2, SLOW, acl::categories),
    local("acl|deluser", -3, ADMIN, ok).with(FOR_CLUSTER | ALONE),
    local("acl|dryrun", -4, ADMIN, acl::dry_run).with(FRESH),
    local("acl|genpass", -2, SLOW, acl::generate_password),
    local("acl|getuser", 3, ADMIN, acl::get_user).with(FRESH),
    local("acl|help", 2, SLOW, |_, _| help("acl")),
    local("acl|list", 2, ADMIN, acl::list).with(FRESH),
    local("acl|load", 2, ADMIN, acl::load),
    local("acl|log", -2, ADMIN, acl::log),
    local("acl|save", 2, ADMIN, ok),
    local("acl|setuser", -3, ADMIN, ok).with(FOR_CLUSTER | ALONE),
    local("acl|users", 2, ADMIN, acl::users).with(FRESH),
    local("acl|whoami", 2, SLOW, acl::who_am_i),
    local("asking", 1, FAST_CONNECTION, ok),
    local("auth", -2, FAST_CONNECTION, Session::log_in).with(FRESH),
    local("client", -2, SLOW, ok),
    local("client|getname", 2, CONNECTION, |session, _| Ok(session.server.name_of(session.id).into())),
    local("client|help", 2, CONNECTION, |_, _| help("client")),
    local("client|id", 2, CONNECTION, |session, _| Ok(Value::Integer(session.id as i64))),
    local("client|info", 2, CONNECTION, |session, _| Ok(Value::Text(session.server.describe_one(session.id)))),
    local("client|kill", -3, "admin slow dangerous connection", ok).with(ALONE),
    local("client|list", -2, "admin slow dangerous connection", clients::list),
    local("client|reply", 3, CONNECTION, reply).with(ALONE),
    local("client|setinfo", 4, CONNECTION, setinfo),
    local("client|setname", 3, CONNECTION, |session, words| label(session, Label::Name, &words[0])),
    local("cluster", -2, SLOW, ok),
    local("cluster|help", 2, SLOW, |_, _| help("cluster")),
    local("cluster|info", 2, SLOW, cluster::info),
    local("cluster|keyslot", 3, SLOW, cluster::key_slot),
    local("cluster|myid", 2, SLOW, cluster::my_id),
    local("cluster|nodes", 2, SLOW, cluster::nodes),
    local("cluster|replicas", 3, ADMIN, cluster::replicas),
    local("cluster|shards", 2, SLOW, cluster::shards),
    local("cluster|slaves", 3, ADMIN, cluster::replicas),
    local("cluster|slots", 2, SLOW, cluster::slots),
    local("command", -1, CONNECTION, catalogue::command_info),
    local("command|count", 2, CONNECTION, catalogue::command_count),
    local("command|docs", -2, CONNECTION, catalogue::command_docs),
    local("command|getkeys", -4, CONNECTION, catalogue::command_keys),
    local("command|help", 2, CONNECTION, |_, _| help("command")),
    local("command|info", -2, CONNECTION, catalogue::command_info),
    local("command|list", 2, CONNECTION, catalogue::command_list),
    local("config", -2, SLOW, ok),
    local("config|get", -3, ADMIN, config::get),
    local("config|help", 2, SLOW, |_, _| help("config")),
    local("config|set", -4, ADMIN, ok).with(FOR_CLUSTER | ALONE),
    local("discard", 1, "fast transaction", ok),
    local("echo", 2, FAST_CONNECTION, |_, words| Ok(words[0].clone().into())),
    local("exec", 1, "slow transaction", ok).with(FOR_CLUSTER),
    local("hello", -1, FAST_CONNECTION, hello).with(ALONE),
    local("info", -1, "slow dangerous", info::info),
    local("latency", -2, SLOW, ok),
    local("latency|help", 2, SLOW, |_, _| help("latency")),
    local("latency|history", 3, ADMIN, slow_log::history),
    local("latency|latest", 2, ADMIN, slow_log::latest),
    local("latency|reset", -2, ADMIN, slow_log::reset_events),
    local("multi", 1, "fast transaction", ok),
    local("ping", -1, FAST_CONNECTION, ping),
    local("psubscribe", -2, PUBSUB, ok).with(FOR_CLUSTER | ALONE),
    local("punsubscribe", -1, PUBSUB, ok).with(ALONE),
    local("quit", -1, FAST_CONNECTION, ok),
    local("readonly", 1, FAST_CONNECTION, ok),
    local("readwrite", 1, FAST_CONNECTION, ok),
    local("reset", 1, FAST_CONNECTION, reset),
    local("role", 1, "admin fast dangerous", sentinel::role),
    local("select", 2, FAST_CONNECTION, select),
    local("sentinel", -2, SLOW, ok),
    local("sentinel|ckquorum", 3, CONNECTION, sentinel::check_quorum),
    local("sentinel|get-master-addr-by-name", 3, CONNECTION, sentinel::master_address),
    local("sentinel|help", 2, CONNECTION, |_, _| help("sentinel")),
    local("sentinel|master", 3, CONNECTION, sentinel::master),
    local("sentinel|masters", 2, CONNECTION, sentinel::masters),
    local("sentinel|myid", 2, CONNECTION, cluster::my_id),
    local("sentinel|replicas", 3, CONNECTION, sentinel::replicas),
    local("sentinel|sentinels", 3, CONNECTION, sentinel::sentinels),
    local("sentinel|slaves", 3, CONNECTION, sentinel::replicas),
    local("slowlog", -2, SLOW, ok),
    local("slowlog|get", -2, ADMIN, slow_log::get),
    local("slowlog|help", 2, SLOW, |_, _| help("slowlog")),
    local("slowlog|len", 2, ADMIN, slow_log::len),
    local("slowlog|reset", 2, ADMIN, slow_log::reset),
    local("ssubscribe", -2, PUBSUB, ok).with(FOR_CLUSTER | ALONE),
    local("subscribe", -2, PUBSUB, ok).with(FOR_CLUSTER | ALONE),
    local("sunsubscribe", -1, PUBSUB, ok).with(ALONE),
    local("time", 1, "fast", time),
    local("unsubscribe", -1, PUBSUB, ok).with(ALONE),
    local("unwatch", 1, "fast transaction", ok),
    local("wait", 3, CONNECTION, sentinel::wait),
    local("watch", -2, "fast transaction", ok).with(FOR_CLUSTER),
];

impl LocalCommand {
    /// The command, or the subcommand, that `words` name. `name` is the first in lower case.
    pub(super) fn named(name: &[u8], words: &[Bytes]) -> Result<&'static Self, Value> {
        let find =
            |name: &[u8]| LOCAL_COMMANDS.binary_search_by_key(&name, |it| it.name.as_bytes()).ok();
        let place = find(name).filter(|_| !name.contains(&b'|'));
        let place = place.ok_or_else(|| catalogue::unknown(name, words))?;
        let has_subcommands = LOCAL_COMMANDS.get(place + 1).is_some_and(|it| it.name.contains('|'));
        let place = match words.get(1) {
            Some(word) if has_subcommands => {
                find(&[name, &keyword(word)].join(&b'|')).ok_or_else(|| {
                    let advice =
                        format!("'. Try {} HELP.", LOCAL_COMMANDS[place].name.to_ascii_uppercase());
                    Value::error_about("unknown subcommand '", word, &advice)
                })?
            }
            _ => place,
        };
        Ok(&LOCAL_COMMANDS[place])
    }

    /// Whether it has any of these `flags`.
    pub(super) fn has(&self, flags: u8) -> bool {
        self.flags & flags != 0
    }

    pub(super) fn is_admin(&self) -> bool {
        self.categories.starts_with("admin")
    }

    pub(super) fn run(&self, session: &mut Session, words: &[Bytes]) -> LocalResult {
        (self.run)(session, &words[1 + usize::from(self.name.contains('|'))..])
    }

    const fn with(self, flags: u8) -> Self {
        Self { flags, ..self }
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

#[cfg(test)]
mod tests {
    #[test]
    fn the_table_can_be_searched() {
        assert!(super::LOCAL_COMMANDS.is_sorted_by_key(|local| local.name));
    }
}
