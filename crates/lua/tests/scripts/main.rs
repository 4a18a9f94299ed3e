//! Scripts on an interpreter alone.

mod bounds;
mod redis;
mod replicas;

use psmr_lua::{Halt, Host, Interpreter, Invocation, LogLevel, Protocol, Script, Stop};

/// Answers each command with what its function makes of it.
struct Answering<F>(F);

impl<F: FnMut(&[&[u8]], Protocol) -> Result<Vec<u8>, Stop>> Host for Answering<F> {
    fn call(
        &mut self,
        words: &[&[u8]],
        protocol: Protocol,
        _: &mut u64,
        out: &mut Vec<u8>,
    ) -> Result<(), Stop> {
        self.0(words, protocol).map(|reply| out.extend(reply))
    }

    fn permits(&mut self, _: &[&[u8]]) -> Option<bool> {
        Some(true)
    }

    fn seed(&mut self) -> Result<u64, Stop> {
        Ok(7)
    }

    fn log(&mut self, _: LogLevel, _: &str) {}
}

/// The reply, also of a script that does not compile.
fn eval(
    interpreter: &mut Interpreter,
    source: &str,
    call: Invocation<'_, &str>,
    host: &mut dyn Host,
) -> Result<Vec<u8>, Halt> {
    match interpreter.compile(Script::new(source.as_bytes())).0 {
        Ok(compiled) => compiled.run(call, host, <[u8]>::to_vec),
        Err(text) => Ok([b"-", &text[..], b"\r\n"].concat()),
    }
}

/// The reply and the steps taken, with a host that stops at any command.
fn run(interpreter: &mut Interpreter, source: &str, steps_max: u64) -> (Result<String, Halt>, u64) {
    run_with(interpreter, source, steps_max, &mut Answering(|_: &[&[u8]], _| Err(Stop)))
}

fn run_with(
    interpreter: &mut Interpreter,
    source: &str,
    steps_max: u64,
    host: &mut dyn Host,
) -> (Result<String, Halt>, u64) {
    let mut steps = steps_max;
    let call = Invocation { keys: &[], arguments: &[], steps: &mut steps };
    let reply = eval(interpreter, source, call, host);
    (reply.map(|reply| String::from_utf8_lossy(&reply).into()), steps_max - steps)
}

/// Scripts that Redis answers as we do. Each is a line, in which `⏎` stands for a line's end.
fn examples() -> impl Iterator<Item = String> {
    include_str!("examples.txt").lines().map(|line| line.replace('⏎', "\n"))
}

/// Or it would clash with another Lua in the same program, or be taken for that.
#[test]
fn no_symbol_of_lua_keeps_its_name() {
    let library = concat!(env!("OUT_DIR"), "/lib/liblua5.1.a");
    let symbols = std::process::Command::new("nm").args(["-g", library]).output().unwrap().stdout;
    let symbols = String::from_utf8(symbols).unwrap();
    assert!(symbols.contains(" psmr_lua_call\n"));
    assert_eq!(Vec::from_iter(symbols.lines().filter(|line| line.contains(" lua"))), [""; 0]);
}
