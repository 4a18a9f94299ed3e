//! The words of `ACL SETUSER`, read and written. Passwords are hashed here, before anything leaves the door.

use crate::Bytes;
use crate::limits::KEY_BYTES_MAX;
use crate::redis::limits::{RULES_MAX, USERS_BYTES_MAX};
use crate::redis::session::catalogue::Known;
use crate::redis::session::login::sha256;
use crate::redis_commands::keyword;
use crate::redis_commands::value::Value;
use crate::store::users::{
    CommandRule, Grant, KeyAccess, KeyPattern, PasswordHash, Rule, RuleFault, Selector,
};

#[rustfmt::skip]
pub(super) const CATEGORIES: [&str; 21] = [
    "keyspace", "read", "write", "set", "sortedset", "list", "hash", "string", "bitmap", "hyperloglog", "geo",
    "stream", "pubsub", "admin", "fast", "slow", "blocking", "dangerous", "connection", "transaction", "scripting",
];

/// Redis 7.0's commands that are missing here. Rules written for Redis name them, to no effect.
const ABSENT: &str = "\
    bgrewriteaof bgsave client|caching client|getredir client|no-evict client|pause client|tracking \
    client|trackinginfo client|unblock client|unpause cluster|addslots cluster|addslotsrange cluster|bumpepoch \
    cluster|count-failure-reports cluster|countkeysinslot cluster|delslots cluster|delslotsrange \
    cluster|failover cluster|flushslots cluster|forget cluster|getkeysinslot cluster|links cluster|meet \
    cluster|replicate cluster|reset cluster|saveconfig cluster|set-config-epoch cluster|setslot \
    command|getkeysandflags config|resetstat config|rewrite debug failover fcall fcall_ro function geoadd geodist \
    geohash geopos georadius georadius_ro georadiusbymember georadiusbymember_ro geosearch geosearchstore \
    lastsave latency|doctor latency|graph latency|histogram lolwut memory|doctor memory|malloc-stats \
    memory|purge memory|stats migrate module monitor object pfadd pfcount pfdebug pfmerge pfselftest psync \
    replconf replicaof restore-asking save shutdown slaveof sort sort_ro sync";

const SYNTAX: &str = "Syntax error";
const UNKNOWN: &str = "Unknown command or category name in ACL";

/// A selector may come as several words, between parentheses.
pub(super) fn join_selectors(mut words: &[Bytes]) -> Result<Vec<Bytes>, Value> {
    let mut joined = Vec::<Bytes>::new();
    while let Some(first) = words.first() {
        let last = match first.starts_with(b"(") {
            true => words.iter().position(|word| word.ends_with(b")")),
            false => Some(0),
        };
        let before = "Unmatched parenthesis in acl selector starting at '";
        let last = last.ok_or_else(|| Value::error_about(before, first, "'."))?;
        let parts = Vec::from_iter(words[..=last].iter().map(|word| &**word));
        joined.push(parts.join(&b' ').into());
        words = &words[last + 1..];
    }
    let inner = joined.iter().filter(|word| word.starts_with(b"(")).flat_map(|it| words_in(it));
    if inner.take(RULES_MAX + 1).count() > RULES_MAX { Err(too_many()) } else { Ok(joined) }
}

pub(super) fn parse(word: &[u8], is_in_file: impl Fn(&[u8]) -> bool) -> Result<Rule, Value> {
    let rule = match (word, &*keyword(word)) {
        (_, b"on") => Ok(Rule::Enable(true)),
        (_, b"off") => Ok(Rule::Enable(false)),
        (_, b"nopass") => Ok(Rule::NoPassword),
        (_, b"resetpass") => Ok(Rule::ResetPasswords),
        (_, b"reset") => Ok(Rule::Reset),
        (_, b"clearselectors") => Ok(Rule::ClearSelectors),
        // `RESTORE` always checks its payload.
        ([], _) | (_, b"sanitize-payload" | b"skip-sanitize-payload") => Ok(Rule::Idle),
        ([b'>', password @ ..], _) => Ok(Rule::AddPassword(sha256(password))),
        ([b'#', digits @ ..], _) => parse_hash(digits).map(Rule::AddPassword),
        ([b'<', password @ ..], _) => {
            Ok(Rule::RemovePassword { hash: sha256(password), is_in_file: is_in_file(password) })
        }
        ([b'!', digits @ ..], _) => {
            parse_hash(digits).map(|hash| Rule::RemovePassword { hash, is_in_file: false })
        }
        ([b'(', inner @ .., b')'], _) => {
            words_in(inner).map(parse_grant).collect::<Result<_, _>>().map(Rule::AddSelector)
        }
        _ => parse_grant(word).map(Rule::Grant),
    };
    rule.map_err(|cause| mistake(word, cause))
}

/// The error for a `fault` that the replicas have found in the rule of this `word`.
pub(super) fn explain(word: Option<&Bytes>, fault: RuleFault) -> Value {
    let after_all = |flag: &str, things: &str| {
        format!(
            "Adding a pattern after the * pattern (or the 'all{flag}' flag) is not valid and does not \
             have any effect. Try 'reset{flag}' to start with an empty list of {things}"
        )
    };
    let cause = match fault {
        RuleFault::NoSuchPassword => {
            "The password you are trying to remove from the user does not exist".into()
        }
        RuleFault::HasAllKeys => after_all("keys", "patterns"),
        RuleFault::HasAllChannels => after_all("channels", "channels"),
        RuleFault::TooManyRules => return too_many(),
        RuleFault::TooManyBytes => {
            return Value::error(format!(
                "the users would pass the limit of {USERS_BYTES_MAX} bytes"
            ));
        }
    };
    mistake(word.map_or(&[], |word| word), &cause)
}

pub(super) fn too_many() -> Value {
    Value::error(format!("a user has at most {RULES_MAX} rules and passwords"))
}

/// Its commands, keys and channels, as rules between spaces.
pub(super) fn describe_selector(selector: &Selector) -> [Vec<u8>; 3] {
    let sign = |allows: bool| if allows { b"+" } else { b"-" };
    let mut commands = vec![[sign(selector.has_all_commands), &b"@all"[..]].concat()];
    commands.extend(selector.commands.iter().map(|it| [sign(it.allows), &*it.target].concat()));
    let keys = selector.keys.iter().map(|KeyPattern { pattern, access }| {
        let start: &[u8] = match (access.reads, access.writes) {
            (true, true) => b"~",
            (true, false) => b"%R~",
            (false, _) => b"%W~",
        };
        [start, pattern].concat()
    });
    let keys = keys.chain(selector.has_all_keys.then(|| b"~*".into()));
    let channels = selector.channels.iter().map(|pattern| [b"&", &**pattern].concat());
    let channels = channels.chain(selector.has_all_channels.then(|| b"&*".into()));
    [commands, keys.collect(), channels.collect()].map(|rules| rules.join(&b' '))
}

pub(super) fn is_blank(byte: u8) -> bool {
    matches!(byte, 0 | b'\t'..=b'\r' | b' ')
}

fn words_in(selector: &[u8]) -> impl Iterator<Item = &[u8]> {
    selector.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

fn parse_grant(word: &[u8]) -> Result<Grant, &'static str> {
    Ok(match (word, &*keyword(word)) {
        (_, b"allkeys" | b"~*") => Grant::AllKeys(true),
        (_, b"resetkeys") => Grant::AllKeys(false),
        (_, b"allchannels" | b"&*") => Grant::AllChannels(true),
        (_, b"resetchannels") => Grant::AllChannels(false),
        (_, b"allcommands" | b"+@all") => Grant::AllCommands(true),
        (_, b"nocommands" | b"-@all") => Grant::AllCommands(false),
        _ if word.len() > KEY_BYTES_MAX => return Err("A rule has at most 4096 bytes"),
        ([b'~' | b'%' | b'&', ..], _) if word.iter().any(|&byte| is_blank(byte)) => {
            return Err(SYNTAX);
        }
        ([b'~', pattern @ ..], _) => keys(b"RW", pattern)?,
        ([b'%', rest @ ..], _) => {
            let tilde = rest.iter().position(|&byte| byte == b'~').ok_or(SYNTAX)?;
            keys(&rest[..tilde].to_ascii_uppercase(), &rest[tilde + 1..])?
        }
        ([b'&', pattern @ ..], _) => Grant::Channels(pattern.into()),
        ([sign @ (b'+' | b'-'), target @ ..], _) => {
            let (allows, target) = (*sign == b'+', target.to_ascii_lowercase());
            check_target(&target, allows)?;
            Grant::Commands(CommandRule { allows, target: target.into() })
        }
        _ => return Err(SYNTAX),
    })
}

fn keys(letters: &[u8], pattern: &[u8]) -> Result<Grant, &'static str> {
    if letters.is_empty() || !letters.iter().all(|letter| b"RW".contains(letter)) {
        return Err(SYNTAX);
    }
    let access = KeyAccess { reads: letters.contains(&b'R'), writes: letters.contains(&b'W') };
    Ok(Grant::Keys(KeyPattern { pattern: pattern.into(), access }))
}

fn check_target(target: &[u8], allows: bool) -> Result<(), &'static str> {
    let exists = |name: &[u8]| {
        Known::named(name).is_some() || ABSENT.split(' ').any(|absent| absent.as_bytes() == name)
    };
    if let [b'@', category @ ..] = target {
        return CATEGORIES.iter().any(|it| it.as_bytes() == category).then_some(()).ok_or(UNKNOWN);
    } else if exists(target) {
        return Ok(());
    }
    let bar = target.iter().rposition(|&byte| byte == b'|').ok_or(UNKNOWN)?;
    let (command, first) = (&target[..bar], &target[bar + 1..]);
    match Known::named(command) {
        _ if !exists(command) => Err(UNKNOWN),
        Some(_) if !allows => Err(UNKNOWN),
        _ if command.contains(&b'|') => Err("Allowing first-arg of a subcommand is not supported"),
        _ if first.is_empty() || first.iter().any(|&byte| is_blank(byte)) => Err(SYNTAX),
        Some(known) if known.subcommands().next().is_some() => Err(UNKNOWN),
        _ => Ok(()),
    }
}

fn parse_hash(digits: &[u8]) -> Result<PasswordHash, &'static str> {
    let value = |digit: u8| b"0123456789abcdef".iter().position(|&each| each == digit);
    let byte = |&[high, low]: &[u8; 2]| Some((value(high)? << 4 | value(low)?) as u8);
    let (pairs, odd) = digits.as_chunks();
    let bytes = pairs.iter().map(byte).collect::<Option<Vec<u8>>>().filter(|_| odd.is_empty());
    bytes.and_then(|bytes| bytes.try_into().ok()).ok_or(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters",
    )
}

fn mistake(word: &[u8], cause: &str) -> Value {
    Value::error_about("Error in ACL SETUSER modifier '", word, &format!("': {cause}"))
}
