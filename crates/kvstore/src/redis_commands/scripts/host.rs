//! The commands that a script calls.

use psmr_lua::limits::HEAP_BYTES_MAX;
use psmr_lua::{LogLevel, Stop};

use crate::redis_commands::databases::parse_database;
use crate::redis_commands::permissions::{Attempt, Denial};
use crate::redis_commands::spec::SCRIPTING;
use crate::redis_commands::value::{Protocol, Value};
use crate::redis_commands::{Call, Keys, Spec, fits_arity, keyword, subcommand_named};
use crate::store::Failure;
use crate::store::hash::hash;
use crate::store::overlay::Overlay;
use crate::store::users::UNRESTRICTED;
use crate::{Bytes, Error};

/// Takes the words after the name.
type Handler = fn(&mut Overlay<'_, '_>, &[&[u8]]) -> Result<Value, Failure>;

/// What a door answers by itself outside a script, with each one's arity.
const LOCAL: [(&str, i8, Handler); 4] = [
    ("echo", 2, |_, words| Ok(words[0].into())),
    ("ping", -1, |_, words| {
        Ok(match words {
            [] => Value::Status("PONG"),
            [message] => (*message).into(),
            _ => Value::wrong_arity("ping"),
        })
    }),
    ("select", 2, |overlay, words| {
        let selected = parse_database(words[0], overlay.databases()).map(|it| overlay.select(it));
        Ok(selected.err().unwrap_or(Value::OK))
    }),
    ("time", 1, |overlay, _| {
        let time_us = overlay.state.time_us()?;
        let parts = [time_us / 1_000_000, time_us % 1_000_000];
        Ok(Value::Array(parts.map(|part| part.to_string().as_str().into()).into()))
    }),
];

pub(super) struct Host<'h, 'a, 's> {
    pub(super) overlay: &'h mut Overlay<'a, 's>,
    pub(super) may_write: bool,
    /// Why it has stopped the script.
    pub(super) failure: Option<Failure>,
}

enum Command {
    OfStore(&'static Spec),
    Local(&'static str, Handler),
}

enum Refusal {
    Unknown,
    Arity,
    Forbidden,
}

impl psmr_lua::Host for Host<'_, '_, '_> {
    fn call(
        &mut self,
        words: &[&[u8]],
        protocol: psmr_lua::Protocol,
        steps: &mut u64,
        out: &mut Vec<u8>,
    ) -> Result<(), Stop> {
        let protocol = match protocol {
            psmr_lua::Protocol::Resp2 => Protocol::Resp2,
            psmr_lua::Protocol::Resp3 => Protocol::Resp3,
        };
        let reply = spend_down_to(self.overlay, *steps).and_then(|()| self.reply_to(words));
        *steps = self.overlay.steps_left() as u64;
        match reply {
            Ok(reply) if reply.encode(protocol, out, HEAP_BYTES_MAX) => Ok(()),
            Ok(_) => Err(self.stop(Error::ScriptOutOfMemory { limit: HEAP_BYTES_MAX })),
            Err(failure) => Err(self.stop(failure)),
        }
    }

    fn permits(&mut self, words: &[&[u8]]) -> Option<bool> {
        match look_up(words) {
            Err(Refusal::Unknown) => None,
            Err(_) => Some(self.overlay.caller == UNRESTRICTED),
            Ok(command) => Some(matches!(self.denial(&command, words), Ok(None))),
        }
    }

    fn seed(&mut self) -> Result<u64, Stop> {
        self.overlay.state.random().map_err(|abort| self.stop(abort))
    }

    fn log(&mut self, level: LogLevel, line: &str) {
        match level {
            LogLevel::Debug | LogLevel::Verbose => tracing::debug!("a script says: {line}"),
            LogLevel::Notice => tracing::info!("a script says: {line}"),
            LogLevel::Warning => tracing::warn!("a script says: {line}"),
        }
    }
}

impl Host<'_, '_, '_> {
    fn stop(&mut self, failure: impl Into<Failure>) -> Stop {
        self.failure = Some(failure.into());
        Stop
    }

    fn reply_to(&mut self, words: &[&[u8]]) -> Result<Value, Failure> {
        let command = look_up(words);
        if self.overlay.caller != UNRESTRICTED
            && let Ok(command) = &command
            && let Some(denial) = self.denial(command, words)?
        {
            let what = match denial {
                Denial::Command => "run this command or subcommand",
                Denial::Key(_) => {
                    "access at least one of the keys mentioned in the command arguments"
                }
                Denial::Channel(_) => "publish to the channel mentioned in the command",
            };
            return Ok(Value::error(format!("The user executing the script can't {what}")));
        }
        let call = match command {
            Ok(Command::OfStore(spec)) => {
                Call::new(spec, words.iter().map(|&word| word.into()).collect())
            }
            Ok(Command::Local(_, run)) => return run(self.overlay, &words[1..]),
            Err(refusal) => Err(Value::error(match refusal {
                Refusal::Unknown => "Unknown Redis command called from script",
                Refusal::Arity => "Wrong number of args calling Redis command from script",
                Refusal::Forbidden => "This Redis command is not allowed from script",
            })),
        };
        match call {
            Err(error) => Ok(error),
            Ok(call) if !self.may_write && call.changes_keys() => {
                Ok(Value::error("Write commands are not allowed from read-only scripts."))
            }
            Ok(call)
                if call.spec.name.starts_with("xread") && has_block_option(&call.words[1..]) =>
            {
                let rest = " command is not allowed with BLOCK option from scripts";
                Ok(Value::error_about("", &call.words[0], rest))
            }
            Ok(call) => self.run(&call),
        }
    }

    /// By the rules as they are at this place in the log. A user that has been deleted may do nothing.
    #[cold]
    fn denial(&self, command: &Command, words: &[&[u8]]) -> Result<Option<Denial>, Failure> {
        let user = match self.overlay.state.shared().users.by_id.get(&self.overlay.caller) {
            _ if self.overlay.caller == UNRESTRICTED => return Ok(None),
            None => return Ok(Some(Denial::Command)),
            Some(user) => user,
        };
        let words = Vec::from_iter(words.iter().map(|&word| Bytes::from(word)));
        let attempt = match *command {
            Command::OfStore(spec) => {
                let subcommand = words.get(1).and_then(|word| subcommand_named(spec, word));
                subcommand.unwrap_or(spec).attempt(&words)
            }
            Command::Local(name, _) => {
                let categories =
                    ["fast"].into_iter().chain((name != "time").then_some("connection"));
                Attempt::new((name, categories.collect()), (Keys::None, false), &words)
            }
        };
        let denial = attempt.check(user).err();
        self.overlay.spend(attempt.steps.get()).map(|()| denial)
    }

    /// The script starts again in all groups if it needs a partition that it has not declared.
    fn run(&mut self, call: &Call) -> Result<Value, Failure> {
        let state = &mut *self.overlay.state;
        if call.needs_all_keys() || call.keys().any(|key| state.partition(hash(key)).is_err()) {
            state.widen()?;
        }
        call.run(self.overlay)
    }
}

/// Counts what Lua has done since it was told the overlay's steps, of which it has these `left`.
pub(super) fn spend_down_to(overlay: &Overlay<'_, '_>, left: u64) -> Result<(), Failure> {
    overlay.spend(overlay.steps_left() - left as usize)
}

fn look_up(words: &[&[u8]]) -> Result<Command, Refusal> {
    let name = keyword(words[0]);
    let check = |arity| fits_arity(arity, words.len()).then_some(()).ok_or(Refusal::Arity);
    let Some(spec) = Spec::named(&name) else {
        return match LOCAL.iter().find(|(own, ..)| *own.as_bytes() == *name) {
            Some(&(name, arity, run)) => check(arity).map(|()| Command::Local(name, run)),
            None => Err(if is_forbidden(&name) { Refusal::Forbidden } else { Refusal::Unknown }),
        };
    };
    check(spec.arity)?;
    if !spec.subcommands.is_empty() {
        check(subcommand_named(spec, words[1]).ok_or(Refusal::Unknown)?.arity)?;
    }
    if spec.has(SCRIPTING) || is_forbidden(&name) {
        return Err(Refusal::Forbidden);
    }
    Ok(Command::OfStore(spec))
}

/// Whether or not the store has a command of that `name`.
#[rustfmt::skip]
fn is_forbidden(name: &[u8]) -> bool {
    matches!(
        name,
        // These are about a connection or a node.
        b"auth" | b"client" | b"command" | b"config" | b"hello" | b"info" | b"quit" | b"reset"
        | b"acl" | b"asking" | b"cluster" | b"latency" | b"readonly" | b"readwrite" | b"role" | b"sentinel" | b"slowlog" | b"wait"
        | b"discard" | b"exec" | b"multi" | b"unwatch" | b"watch"
        | b"psubscribe" | b"punsubscribe" | b"ssubscribe" | b"subscribe" | b"sunsubscribe" | b"unsubscribe"
        // Redis 7.0 keeps these from scripts because they could wait.
        | b"blmove" | b"blpop" | b"brpop" | b"brpoplpush" | b"bzpopmax" | b"bzpopmin"
    )
}

/// Among the `arguments` of `XREAD` or `XREADGROUP`, where the value of another option may look like it.
fn has_block_option(mut arguments: &[Bytes]) -> bool {
    while let [option, _, ..] = arguments {
        let len = match &*keyword(option) {
            b"block" => return true,
            b"group" => 3,
            b"count" => 2,
            b"noack" => 1,
            _ => break,
        };
        arguments = arguments.get(len..).unwrap_or_default();
    }
    false
}
