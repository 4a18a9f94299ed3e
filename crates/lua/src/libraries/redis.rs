//! `redis`: the way to the store.

use std::ffi::c_int;

use super::Run;
use crate::buffer::Buffer;
use crate::guard::{Halt, steps_left};
use crate::host::{LogLevel, Protocol};
use crate::limits::{LOG_LINE_BYTES_MAX, LOG_LINES_MAX};
use crate::number::{to_integer, write_general};
use crate::resp::{push_error, push_reply};
use crate::script::Digest;
use crate::stack::{Lua, Value};

/// What a command counts, and each of its words.
const COMMAND_STEPS: usize = 256;
const WORD_STEPS: usize = 64;

const LOG_STEPS: usize = 1 << 14;

const CONSTANTS: [(&str, u32); 10] = [
    ("LOG_DEBUG", 0),
    ("LOG_VERBOSE", 1),
    ("LOG_NOTICE", 2),
    ("LOG_WARNING", 3),
    ("REPL_NONE", 0),
    ("REPL_AOF", 1),
    ("REPL_SLAVE", 2),
    ("REPL_REPLICA", 2),
    ("REPL_ALL", 3),
    ("REDIS_VERSION_NUM", 0x07_00_00),
];

pub(super) fn fill(lua: Lua) {
    lua.define("call", |lua| if call(lua) { 1 } else { lua.raise() });
    lua.define("pcall", |lua| {
        call(lua);
        1
    });
    lua.define("sha1hex", sha1hex);
    lua.define("error_reply", |lua| {
        reply_of(lua, |text| push_error(lua, text.strip_prefix(b"-").unwrap_or(text)))
    });
    lua.define("status_reply", |lua| reply_of(lua, |_| lua.wrap_as("ok")));
    lua.define("setresp", setresp);
    lua.define("log", log);
    lua.define("acl_check_cmd", acl_check_cmd);
    lua.define("set_repl", set_repl);
    lua.define("replicate_commands", |lua| give_boolean(lua, true));
    lua.define("breakpoint", |lua| give_boolean(lua, false));
    lua.define("debug", |_| 0);
    for (name, number) in CONSTANTS {
        lua.push_number(number.into());
        lua.set_field(name);
    }
    lua.push_bytes(b"7.0.0");
    lua.set_field("REDIS_VERSION");
}

fn give_boolean(lua: Lua, truth: bool) -> c_int {
    lua.push_boolean(truth);
    1
}

fn refuse(lua: Lua, text: &str) -> ! {
    push_error(lua, text.as_bytes());
    lua.raise()
}

/// The arguments as a command's words. Or else it pushes an error.
fn words<'a>(lua: Lua) -> Option<Buffer<&'a [u8]>> {
    if lua.top() == 0 {
        push_error(lua, b"ERR Please specify at least one argument for this redis lib call");
        return None;
    }
    let mut words = Buffer::with_capacity(lua, lua.top() as usize);
    for at in 1..=lua.top() {
        // Lua itself would keep only 14 digits.
        if let Value::Number(number) = lua.value(at) {
            let mut text = Buffer::new(lua);
            write_general(lua, &mut text, number, 17);
            text.finish();
            lua.replace(at);
        }
        let Some(word) = lua.string(at) else {
            words.free();
            push_error(lua, b"ERR Lua redis lib command arguments must be strings or integers");
            return None;
        };
        lua.spend(WORD_STEPS + word.len() / 4);
        words.push(word);
    }
    Some(words)
}

/// Pushes the reply, and returns whether that is no error.
fn call(lua: Lua) -> bool {
    let Some(words) = words(lua) else { return false };
    lua.spend(COMMAND_STEPS);
    let mut steps = steps_left();
    let reply = Run::with(|run| {
        let mut reply = run.host_reply.borrow_mut();
        reply.clear();
        run.host.borrow_mut().call(&words, run.protocol.get(), &mut steps, &mut reply)?;
        Ok(std::ptr::from_ref(&reply[..]))
    });
    let reply = reply.unwrap_or_else(|crate::Stop| lua.leave(Halt::Stopped));
    lua.spend((steps_left() - steps) as usize);
    words.free();
    // SAFETY: only the next call changes it, and pushing a reply runs no code of the script.
    #[allow(unsafe_code)]
    let reply = unsafe { &*reply };
    lua.spend(reply.len() / 4);
    push_reply(lua, &mut { reply });
    !reply.starts_with(b"-")
}

fn acl_check_cmd(lua: Lua) -> c_int {
    let Some(words) = words(lua) else { lua.raise() };
    let verdict = Run::with(|run| run.host.borrow_mut().permits(&words));
    words.free();
    let unknown = "ERR Invalid command passed to redis.acl_check_cmd()";
    give_boolean(lua, verdict.unwrap_or_else(|| refuse(lua, unknown)))
}

fn sha1hex(lua: Lua) -> c_int {
    if lua.top() != 1 {
        refuse(lua, "ERR wrong number of arguments");
    }
    let text = lua.string(1).unwrap_or_default();
    lua.spend(128 + text.len());
    lua.push_bytes(Digest::of(text).as_bytes());
    1
}

fn reply_of(lua: Lua, push: impl Fn(&[u8])) -> c_int {
    match lua.value(1) {
        Value::String(text) if lua.top() == 1 => push(text),
        _ => push_error(lua, b"ERR wrong number or type of arguments"),
    }
    1
}

/// The only argument, or else the error `text`.
fn only_integer(lua: Lua, text: &str) -> i64 {
    if lua.top() != 1 {
        refuse(lua, text);
    }
    to_integer(lua.number(1).unwrap_or(0.0))
}

fn setresp(lua: Lua) -> c_int {
    let protocol = match only_integer(lua, "ERR redis.setresp() requires one argument.") {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => refuse(lua, "ERR RESP version must be 2 or 3."),
    };
    Run::with(|run| run.protocol.set(protocol));
    0
}

/// Every replica makes every write, whatever this is told.
fn set_repl(lua: Lua) -> c_int {
    if !(0..=3).contains(&only_integer(lua, "ERR redis.set_repl() requires two arguments.")) {
        let text =
            "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.";
        refuse(lua, text);
    }
    0
}

fn log(lua: Lua) -> c_int {
    if lua.top() < 2 {
        refuse(lua, "ERR redis.log() requires two arguments or more.");
    }
    let level = match lua.number(1).map(to_integer) {
        Some(0) => LogLevel::Debug,
        Some(1) => LogLevel::Verbose,
        Some(2) => LogLevel::Notice,
        Some(3) => LogLevel::Warning,
        Some(_) => refuse(lua, "ERR Invalid debug level."),
        None => refuse(lua, "ERR First argument must be a number (log level)."),
    };
    lua.spend(LOG_STEPS);
    let mut line = Buffer::new(lua);
    for word in (2..=lua.top()).filter_map(|at| lua.string(at)) {
        line.push(b' ');
        line.extend(word);
    }
    Run::with(|run| {
        let text = match run.lines.replace(run.lines.get() + 1) {
            ..LOG_LINES_MAX => line.get(1..).unwrap_or_default(),
            LOG_LINES_MAX => b"(its further lines are left out)",
            _ => return,
        };
        let shown = String::from_iter(text.escape_ascii().take(LOG_LINE_BYTES_MAX).map(char::from));
        run.host.borrow_mut().log(level, &shown);
    });
    line.free();
    0
}
