//! `ACL`. Changes go through the log, and the rest is answered from the door's users.

mod log;
mod rules;

use ring::rand::{SecureRandom, SystemRandom};

pub(super) use self::log::{DenialLog, log};
use self::rules::{CATEGORIES, describe_selector};
use super::catalogue::Known;
use super::local::LocalResult;
use super::login::hex;
use super::{Action, Awaited, CommandKind, Session, submit};
use crate::Bytes;
use crate::redis_commands::parse_integer;
use crate::redis_commands::permissions::Denial;
use crate::redis_commands::request::RequestKind;
use crate::redis_commands::users::{UsersRequest, UsersResponse};
use crate::redis_commands::value::Value;
use crate::store::users::{DEFAULT_NAME, RULES_MAX, Selector, User};

const NAME_BYTES_MAX: usize = 256;

impl Session {
    /// Takes the words after `ACL SETUSER`.
    pub(super) fn set_user(&mut self, words: &[Bytes], number: u32) -> Result<Action, Value> {
        let name = &words[0];
        if name.iter().any(|&byte| rules::is_blank(byte)) {
            return Err(Value::error("Usernames can't contain spaces or null characters"));
        } else if name.len() > NAME_BYTES_MAX {
            return Err(Value::error(format!(
                "Usernames can't be over {NAME_BYTES_MAX} bytes long"
            )));
        } else if words.len() > 1 + RULES_MAX {
            return Err(rules::too_many());
        }
        let words = rules::join_selectors(&words[1..])?;
        let is_in_file = |password: &[u8]| **name == *DEFAULT_NAME && self.is_in_file(password);
        let rules = words.iter().map(|word| rules::parse(word, is_in_file));
        let request = UsersRequest::Set(name.clone(), rules.collect::<Result<_, _>>()?);
        Ok(self.change_users(request, words, number))
    }

    pub(super) fn delete_users(&mut self, names: &[Bytes], number: u32) -> Result<Action, Value> {
        if names.iter().any(|name| **name == *DEFAULT_NAME) {
            return Err(Value::error("The 'default' user cannot be removed"));
        }
        Ok(self.change_users(UsersRequest::Delete(names.to_vec()), Vec::new(), number))
    }

    /// The reply to a change that had these `rules`. From here on no door of this node goes by older users.
    pub(super) fn finish_change(&self, response: &UsersResponse, rules: &[Bytes]) -> Value {
        if let UsersResponse::NotSet(place, fault) = *response {
            return rules::explain(rules.get(place), fault);
        }
        self.server.note_change_of_users();
        self.door.checks.require_another();
        if let UsersResponse::Deleted(count) = *response { count.into() } else { Value::OK }
    }

    fn change_users(&mut self, request: UsersRequest, rules: Vec<Bytes>, number: u32) -> Action {
        self.awaited = Some((number, Awaited::Users(rules)));
        let kind = CommandKind { writes: true, ..CommandKind::default() };
        submit(kind, RequestKind::Users(request.into()))
    }

    fn flags(&self, user: &User) -> impl Iterator<Item = &'static str> {
        let state = if user.is_enabled { "on" } else { "off" };
        [state].into_iter().chain(self.needs_no_password(user).then_some("nopass"))
    }
}

pub(super) fn get_user(session: &mut Session, words: &[Bytes]) -> LocalResult {
    let Some(account) = session.door.account(&words[0]) else { return Ok(Value::Null) };
    let (user, fields) = (&*account.user, |selector: &Selector| {
        let names = ["commands", "keys", "channels"].map(Value::from);
        names.into_iter().zip(describe_selector(selector).map(|text| Value::Bulk(text.into())))
    });
    let passwords = user.passwords.iter().map(|hash| hex(hash).as_str().into());
    let mut pairs = vec![
        ("flags".into(), Value::Set(session.flags(user).map(Value::from).collect())),
        ("passwords".into(), Value::Array(passwords.collect())),
    ];
    pairs.extend(fields(&user.root));
    let selectors = user.selectors.iter().map(|selector| Value::Map(fields(selector).collect()));
    pairs.push(("selectors".into(), Value::Array(selectors.collect())));
    Ok(Value::Map(pairs))
}

pub(super) fn list(session: &mut Session, _: &[Bytes]) -> LocalResult {
    let rules = |selector: &Selector| {
        let [commands, keys, channels] = describe_selector(selector);
        let reset = if selector.has_all_channels { Vec::new() } else { b"resetchannels".into() };
        Vec::from_iter([keys, reset, channels, commands].into_iter().filter(|it| !it.is_empty()))
            .join(&b' ')
    };
    let line = |user: &User| {
        let mut parts = vec![b"user".to_vec(), user.name.to_vec()];
        parts.extend(session.flags(user).map(Vec::from));
        parts.extend(user.passwords.iter().map(|hash| format!("#{}", hex(hash)).into()));
        parts.push(rules(&user.root));
        parts.extend(user.selectors.iter().map(|it| [b"(", &*rules(it), b")"].concat()));
        Value::Bulk(parts.join(&b' ').into())
    };
    Ok(Value::Array(
        session.door.users.borrow().by_name.values().map(|it| line(&it.user)).collect(),
    ))
}

pub(super) fn users(session: &mut Session, _: &[Bytes]) -> LocalResult {
    Ok(Value::Array(session.door.users.borrow().by_name.keys().cloned().map(Value::Bulk).collect()))
}

pub(super) fn who_am_i(session: &mut Session, _: &[Bytes]) -> LocalResult {
    Ok(session.login.account.as_ref().map(|account| account.user.name.clone()).into())
}

pub(super) fn categories(_: &mut Session, words: &[Bytes]) -> LocalResult {
    let word = match words {
        [] => return Ok(Value::Array(CATEGORIES.map(Value::from).into())),
        [word] => word,
        _ => return Err(misuse("cat")),
    };
    let category = CATEGORIES.iter().find(|it| it.as_bytes().eq_ignore_ascii_case(word));
    let category = category.ok_or_else(|| Value::error_about("Unknown category '", word, "'"))?;
    let members = Known::all().filter(|known| known.categories().contains(category));
    Ok(Value::Array(members.map(|known| known.name().into()).collect()))
}

pub(super) fn generate_password(_: &mut Session, words: &[Bytes]) -> LocalResult {
    let bits = match words {
        [] => Some(256),
        [word] => parse_integer(word),
        _ => return Err(misuse("genpass")),
    };
    let bits = bits.ok_or_else(|| Value::error("value is not an integer or out of range"))?;
    let Ok(bits @ 1..=4096) = usize::try_from(bits) else {
        return Err(Value::error(
            "ACL GENPASS argument must be the number of bits for the output password, a positive \
             number up to 4096",
        ));
    };
    let mut random = vec![0; bits.div_ceil(8)];
    SystemRandom::new()
        .fill(&mut random)
        .map_err(|_| Value::error("the kernel gives no random bytes"))?;
    Ok(hex(&random)[..bits.div_ceil(4)].into())
}

pub(super) fn dry_run(session: &mut Session, words: &[Bytes]) -> LocalResult {
    let (account, command) = (session.door.account(&words[0]), &words[1..]);
    let account = account.ok_or_else(|| Value::error_about("User '", &words[0], "' not found"))?;
    if Known::named(&command[0]).is_none() {
        return Err(Value::error_about("Command '", &command[0], "' not found"));
    }
    let attempt = Known::of(command)?.attempt(command);
    let (verb, object, kind) = match attempt.check(&account.user) {
        Ok(()) => return Ok(Value::OK),
        Err(Denial::Command) => ("run", attempt.name.as_bytes(), "command"),
        Err(Denial::Key(place)) => ("access", &*command[place], "key"),
        Err(Denial::Channel(place)) => ("access", &*command[place], "channel"),
    };
    let start = format!("This user has no permissions to {verb} the '");
    Ok(Value::Bulk([start.as_bytes(), object, b"' ", kind.as_bytes()].concat().into()))
}

pub(super) fn load(_: &mut Session, _: &[Bytes]) -> LocalResult {
    Err(Value::error(
        "psmr has no ACL file: the users are replicated, and ACL SETUSER changes them",
    ))
}

fn misuse(subcommand: &str) -> Value {
    Value::error(format!(
        "unknown subcommand or wrong number of arguments for '{subcommand}'. Try ACL HELP."
    ))
}
