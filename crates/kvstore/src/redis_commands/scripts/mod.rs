//! `EVAL` and its kin, and `SCRIPT`.

mod host;

use std::cell::RefCell;

use psmr_lua::limits::HEAP_BYTES_MAX;
use psmr_lua::{Compiled, Digest, Halt, Interpreter, Invocation, Script};

use self::host::{Host, spend_down_to};
use super::limits::SCRIPT_BYTES_MAX;
use super::spec::{FETCHES_MANY, Family, Keys, REPEATABLE, SCRIPTING, Spec};
use super::value::Value;
use super::{CallError, CallResult, integer, keyword};
use crate::limits::WORK_STEPS_MAX;
use crate::store::Failure;
use crate::store::hash::hash;
use crate::store::overlay::Overlay;
use crate::store::scripts::{LOADED_SCRIPTS_BYTES_MAX, Scripts};
use crate::{Bytes, Error};

const SCRIPTS: Family = Family::new("scripting");
const KEYS: Keys = Keys::Counted { at: 1, has_destination: false };

/// The read-only forms take the log too, since a read cannot be widened.
#[rustfmt::skip]
pub(super) const COMMANDS: &[Spec] = &[
    SCRIPTS.write("eval", -3, KEYS, |overlay, words| eval(overlay, words, false)).with(SCRIPTING | FETCHES_MANY),
    SCRIPTS.write("eval_ro", -3, KEYS, |overlay, words| eval(overlay, words, true)).with(SCRIPTING | FETCHES_MANY | REPEATABLE),
    SCRIPTS.write("evalsha", -3, KEYS, |overlay, words| evalsha(overlay, words, false)).with(SCRIPTING | FETCHES_MANY),
    SCRIPTS.write("evalsha_ro", -3, KEYS, |overlay, words| evalsha(overlay, words, true)).with(SCRIPTING | FETCHES_MANY | REPEATABLE),
    SCRIPTS.container("script", SUBCOMMANDS).with(SCRIPTING),
];

#[rustfmt::skip]
const SUBCOMMANDS: &[Spec] = &[
    SCRIPTS.read("script|debug", 3, Keys::None, |_, words| debug(&words[1])).with(SCRIPTING),
    SCRIPTS.read("script|exists", -3, Keys::None, exists).with(SCRIPTING),
    SCRIPTS.write("script|flush", -2, Keys::Whole, flush).with(SCRIPTING),
    SCRIPTS.read("script|help", 2, Keys::None, |_, _| Ok(help())).with(SCRIPTING),
    SCRIPTS.read("script|kill", 2, Keys::None, |_, _| Err(coded("NOTBUSY No scripts in execution right now.").into())).with(SCRIPTING),
    SCRIPTS.write("script|load", 3, Keys::None, load).with(SCRIPTING),
];

fn eval(overlay: &mut Overlay<'_, '_>, words: &[Bytes], is_read_only: bool) -> CallResult {
    let (keys, arguments) = split_keys(&words[1..])?;
    let script = Script::new(&words[0]);
    with_interpreter(|interpreter| {
        let compiled = compile(overlay, interpreter, script)?;
        if overlay.state.shared().scripts.get(script.digest.as_bytes()).is_none() {
            scripts_to_add(overlay)?.remember(script.digest.as_bytes(), script.source);
        }
        run(overlay, compiled, (keys, arguments), is_read_only)
    })
}

fn evalsha(overlay: &mut Overlay<'_, '_>, words: &[Bytes], is_read_only: bool) -> CallResult {
    let unknown = || coded("NOSCRIPT No matching script. Please use EVAL.");
    let digest = Digest::parse(&words[0]).ok_or_else(unknown)?;
    let (keys, arguments) = split_keys(&words[1..])?;
    let source = overlay.state.shared().scripts.get(digest.as_bytes()).ok_or_else(unknown)?;
    let script = Script { source: &source, digest };
    with_interpreter(|interpreter| {
        let compiled = compile(overlay, interpreter, script)?;
        run(overlay, compiled, (keys, arguments), is_read_only)
    })
}

/// The keys and the arguments, from the words that start with the number of keys.
fn split_keys(words: &[Bytes]) -> Result<(&[Bytes], &[Bytes]), Value> {
    let count = usize::try_from(integer(&words[0])?);
    let count = count.map_err(|_| Value::error("Number of keys can't be negative"))?;
    let too_many = || Value::error("Number of keys can't be greater than number of args");
    words[1..].split_at_checked(count).ok_or_else(too_many)
}

fn run(
    overlay: &mut Overlay<'_, '_>,
    compiled: Compiled<'_>,
    (keys, arguments): (&[Bytes], &[Bytes]),
    is_read_only: bool,
) -> CallResult {
    let flags = compiled.flags();
    if is_read_only && flags.are_declared && !flags.no_writes {
        Err(Value::error("Can not execute a script with write flag using *_ro command."))?;
    }
    let (database, mut steps) = (overlay.database(), overlay.steps_left() as u64);
    // A script needs the replies to its calls whole.
    let listing_room = overlay.listing_room.replace(usize::MAX);
    let mut host = Host { overlay, may_write: !is_read_only && !flags.no_writes, failure: None };
    let call = Invocation { keys, arguments, steps: &mut steps };
    let reply = compiled.run(call, &mut host, |reply| reply.into());
    let reply = reply.map_err(|halt| match halt {
        Halt::Steps => Error::TakesTooLong { limit: WORK_STEPS_MAX }.into(),
        Halt::Memory => Error::ScriptOutOfMemory { limit: HEAP_BYTES_MAX }.into(),
        Halt::Stopped => host.failure.expect("the host keeps its reason"),
    });
    let reply = reply.map_err(CallError::Fatal)?;
    overlay.select(database);
    overlay.listing_room.set(listing_room);
    spend_down_to(overlay, steps)?;
    Ok(Value::OfScript(reply))
}

/// That counts as work once in a request, unless it fails.
fn compile<'i>(
    overlay: &mut Overlay<'_, '_>,
    interpreter: &'i mut Interpreter,
    script: Script<'_>,
) -> Result<Compiled<'i>, CallError> {
    let len = script.source.len();
    if len > SCRIPT_BYTES_MAX {
        Err(Value::error(format!(
            "the script has {len} bytes, and the limit is {SCRIPT_BYTES_MAX}"
        )))?;
    }
    let (compiled, steps) = interpreter.compile(script);
    let name = hash(script.digest.as_bytes()).0;
    if compiled.is_err() || !overlay.counted_scripts.contains(&name) {
        overlay.spend(steps as usize)?;
        overlay.counted_scripts.extend(compiled.is_ok().then_some(name));
    }
    Ok(compiled.map_err(Value::Error)?)
}

/// To go on without one would make this replica differ, so its lack is as fatal as any other lack of memory.
/// A node therefore reserves its workers' heaps as it starts.
fn with_interpreter<R>(work: impl FnOnce(&mut Interpreter) -> R) -> R {
    fn new() -> Interpreter {
        Interpreter::new().unwrap_or_else(|error| panic!("cannot map a heap for scripts: {error}"))
    }
    thread_local!(static INTERPRETER: RefCell<Interpreter> = new().into());
    INTERPRETER.with_borrow_mut(work)
}

/// Only a new script stops all groups.
fn scripts_to_add<'a>(overlay: &'a mut Overlay<'_, '_>) -> Result<&'a mut Scripts, Failure> {
    overlay.state.widen()?;
    Ok(&mut overlay.state.shared_mut()?.scripts)
}

fn load(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let script = Script::new(&words[1]);
    let digest = script.digest.as_bytes();
    if !overlay.state.shared().scripts.is_loaded(digest) {
        with_interpreter(|interpreter| compile(overlay, interpreter, script).map(drop))?;
        if !scripts_to_add(overlay)?.load(digest, script.source) {
            Err(Value::error(format!(
                "the loaded scripts would pass the limit of {LOADED_SCRIPTS_BYTES_MAX} bytes; SCRIPT FLUSH makes room"
            )))?;
        }
    }
    Ok(digest.into())
}

fn exists(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let scripts = &overlay.state.shared().scripts;
    let is_known =
        |word: &Bytes| Digest::parse(word).and_then(|it| scripts.get(it.as_bytes())).is_some();
    Ok(Value::Array(words[1..].iter().map(|word| is_known(word).into()).collect()))
}

fn flush(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    match &words[1..] {
        [] => {}
        [mode] if matches!(&*keyword(mode), b"sync" | b"async") => {}
        _ => Err(Value::error("SCRIPT FLUSH only support SYNC|ASYNC option"))?,
    }
    let scripts = std::mem::take(&mut overlay.state.shared_mut()?.scripts);
    overlay.state.discard(scripts);
    Ok(Value::OK)
}

fn debug(mode: &[u8]) -> CallResult {
    match &*keyword(mode) {
        b"no" => Ok(Value::OK),
        b"yes" | b"sync" => Err(Value::error("psmr has no debugger for scripts"))?,
        _ => Err(Value::error("Use SCRIPT DEBUG YES/SYNC/NO"))?,
    }
}

fn help() -> Value {
    Value::Array(["debug", "exists", "flush", "help", "kill", "load"].map(Value::Status).into())
}

/// An error whose `text` starts with its code.
fn coded(text: &str) -> Value {
    Value::Error(text.into())
}
