//! No script gets past its steps, its memory, the thread's stack or the sandbox.

use std::thread;

use psmr_lua::{Halt, Host, Interpreter, LogLevel, Protocol, Stop};

use crate::{run, run_with};

const STEPS: u64 = 3_000_000;

/// Ways to go on after an error.
const CATCHERS: [&str; 5] = [
    "f()",
    "pcall(f)",
    "xpcall(f, f)",
    "coroutine.resume(coroutine.create(f))",
    "load(function() pcall(coroutine.wrap(f)) end)",
];

#[test]
fn nothing_catches_a_bound() {
    let mut interpreter = Interpreter::new().unwrap();
    for (body, halt, steps) in [
        ("while true do end", Halt::Steps, STEPS),
        ("local s = 'x' while true do s = s .. s .. s .. s end", Halt::Memory, 1 << 28),
        ("redis.pcall('get', 'a')", Halt::Stopped, STEPS),
    ] {
        for catcher in CATCHERS {
            let source = format!("local function f() {body} end {catcher} return 'went on'");
            assert_eq!(run(&mut interpreter, &source, steps).0, Err(halt), "{source}");
            assert_eq!(run(&mut interpreter, "return 1", STEPS).0.unwrap(), ":1\r\n");
        }
    }
}

/// Each does little or nothing once, and takes few instructions for much work when it is repeated.
#[test]
fn work_inside_an_instruction_or_a_library_counts() {
    let mut interpreter = Interpreter::new().unwrap();
    let long = "local s = ('1'):rep(100000) local other = s .. 'x'";
    let list = "local t = {} for i = 1, 5000 do t[i] = i end";
    let emptied =
        "local t = {} for i = 1, 10000 do t[-i] = 1 end for k in pairs(t) do t[k] = nil end";
    let colliding = "local t = {} for i = 1, 500 do t[(i * 511 + 2^20) * 2^32] = 1 end \
                     local keys = {} for k in pairs(t) do keys[#keys + 1] = k end";
    for (setup, work) in [
        (long, "local _ = s < other"),
        (long, "local _ = s + 1"),
        (long, "local _ = s .. 'x'"),
        (long, "s:find('2', 1, true)"),
        (long, "s:upper()"),
        (long, "tonumber(s, 2)"),
        (long, "redis.sha1hex(s)"),
        (long, "cjson.encode(s)"),
        (long, "cjson.decode(s)"),
        (long, "cmsgpack.pack(s)"),
        (long, "struct.pack('s', s)"),
        (long, "string.format('%q', s)"),
        (long, "redis.error_reply(s)"),
        (long, "loadstring(s)"),
        (list, "table.sort(t)"),
        (list, "table.concat(t)"),
        (list, "table.insert(t, 1, 0)"),
        (list, "unpack(t)"),
        (list, "collectgarbage()"),
        (emptied, "next(t)"),
        (colliding, "for _, k in ipairs(keys) do local _ = t[k] end"),
        ("", "string.rep('', 1e6)"),
        ("local s = ('a'):rep(30)", "s:find('a*a*a*b')"),
        ("local s = ('a'):rep(300)", "s:find(('.'):rep(150) .. 'b')"),
    ] {
        let source = |times| format!("{setup} for i = 1, {times} do {work} end");
        assert_eq!(run(&mut interpreter, &source(1), STEPS).0.unwrap(), "_\r\n", "{work}");
        assert_eq!(run(&mut interpreter, &source(2000), STEPS).0, Err(Halt::Steps), "{work}");
    }
    let doubling = "local t = {} for i = 1, 100 do t = {t, t} end";
    for end in ["return t", "cjson.encode(t)"] {
        assert_eq!(run(&mut interpreter, &format!("{doubling} {end}"), STEPS).0, Err(Halt::Steps));
    }
}

/// Keeps what is logged. Each command takes a third of [`STEPS`].
#[derive(Default)]
struct Recording {
    lines: Vec<String>,
    /// What each command had left.
    steps: Vec<u64>,
}

impl Host for Recording {
    fn call(
        &mut self,
        _: &[&[u8]],
        _: Protocol,
        steps: &mut u64,
        out: &mut Vec<u8>,
    ) -> Result<(), Stop> {
        self.steps.push(*steps);
        *steps = steps.checked_sub(STEPS / 3).ok_or(Stop)?;
        out.extend(b"+OK\r\n");
        Ok(())
    }

    fn permits(&mut self, _: &[&[u8]]) -> Option<bool> {
        None
    }

    fn seed(&mut self) -> Result<u64, Stop> {
        Err(Stop)
    }

    fn log(&mut self, _: LogLevel, line: &str) {
        self.lines.push(line.into());
    }
}

#[test]
fn a_script_and_its_commands_share_their_steps() {
    let (mut interpreter, mut host) = (Interpreter::new().unwrap(), Recording::default());
    let source = "for i = 1, 1.1e6 do end redis.call('work') for i = 1, 1.1e6 do end";
    assert_eq!(run_with(&mut interpreter, source, STEPS, &mut host).0, Err(Halt::Steps));
    assert!(matches!(host.steps[..], [..1_900_000]), "{:?}", host.steps);
}

#[test]
fn each_run_logs_a_hundred_lines_of_a_kibibyte_at_most() {
    let mut interpreter = Interpreter::new().unwrap();
    for _ in 0..2 {
        let mut host = Recording::default();
        let source = "redis.log(3, 'a', 1) for i = 1, 200 do redis.log(3, ('\\0'):rep(1024)) end";
        run_with(&mut interpreter, source, 1 << 28, &mut host).0.unwrap();
        assert_eq!(host.lines[0], "a 1");
        assert!(host.lines[1..100].iter().all(|line| *line == "\\x00".repeat(256)));
        assert_eq!(host.lines[100..], ["(its further lines are left out)"]);
    }
}

/// The script ends so many bytes before the collector is due.
#[test]
fn a_weak_table_in_a_reply_has_as_many_entries_as_it_says() {
    let mut interpreter = Interpreter::new().unwrap();
    let whole = String::from_iter((1..=5).map(|key| format!(":{key}\r\n*0\r\n")));
    let replies = Vec::from_iter((0..200).step_by(4).map(|bytes| {
        let source = format!(
            "local names = {{'err', 'ok', 'double', 'big_number', 'verbatim_string', 'map'}}
             local big, weak = ('x'):rep(99999), setmetatable({{}}, {{__mode = 'v'}})
             local reply = {{map = weak}}
             collectgarbage('setstepmul', 0) collectgarbage()
             local due = math.floor(collectgarbage('count') * 1024 / 100) * 200
             for i = 1, 5 do weak[i] = {{}} end
             local _ = (big .. ''):sub(1, 0)
             local room = due - collectgarbage('count') * 1024 - {bytes}
             local first, second = big:sub(1, 99000), big:sub(1, room - 99025)
             return reply"
        );
        run(&mut interpreter, &source, STEPS).0.unwrap()
    }));
    let whole = format!("%5\r\n{whole}");
    assert!(replies.iter().all(|reply| *reply == whole || reply == "%0\r\n"), "{replies:?}");
    assert!(replies.contains(&whole));
}

#[test]
fn garbage_does_not_count_towards_the_memory() {
    let source = "local s = ('x'):rep(2^20) for i = 1, 400 do local _ = s .. i end return 1";
    assert_eq!(run(&mut Interpreter::new().unwrap(), source, 1 << 28).0.unwrap(), ":1\r\n");
}

/// A worker has twice this.
#[test]
fn the_deepest_scripts_fit_a_stack_of_one_mebibyte() {
    let leaves = "pcall(cjson.encode, cjson.decode(('['):rep(1000) .. (']'):rep(1000))) \
                  pcall(cmsgpack.unpack, ('\\145'):rep(5000)) \
                  string.find(('a'):rep(1000), ('a?'):rep(1000))";
    let nested = |call: &str| {
        let body = format!("if not pcall(type, 1) or n > 195 then {leaves} end n = n + 1 {call}");
        format!("local n = 0 local function f() {body} end f()")
    };
    let cases = [
        (nested("string.gsub('x', 'x', f)"), "C stack overflow"),
        (nested("table.sort({1, 2}, f)"), "C stack overflow"),
        (nested("coroutine.wrap(f)()"), "C stack overflow"),
        ("return ('a'):find(('a?'):rep(200000))".into(), "pattern too complex"),
        ("return cmsgpack.unpack(('\\145'):rep(100000))".into(), "stack overflow"),
        ("cjson.decode_max_depth(1e6) cjson.decode(('['):rep(1e5))".into(), "too many nested"),
        ("local t = {} t[1] = t return t".into(), "reached lua stack limit"),
        (format!("return {}", "(function() return ".repeat(1000)), "too many syntax levels"),
    ];
    let test = move || {
        let mut interpreter = Interpreter::new().unwrap();
        for (source, error) in cases {
            let reply = run(&mut interpreter, &source, 1 << 28).0.unwrap();
            assert!(reply.contains(error), "{source}: {reply}");
        }
    };
    thread::Builder::new().stack_size(1 << 20).spawn(test).unwrap().join().unwrap();
}

#[test]
fn neither_the_system_nor_bytecode_is_within_reach() {
    let mut interpreter = Interpreter::new().unwrap();
    let mut reply = |source: &str| run(&mut interpreter, source, STEPS).0.unwrap();
    for name in "os io debug package require module dofile loadfile print newproxy".split(' ') {
        assert!(reply(&format!("return {name}")).contains("nonexistent global"), "{name}");
    }
    let dump = "local code = string.dump(function() end)";
    for source in [
        format!("{dump} return select(2, loadstring(code))"),
        format!("{dump} return select(2, load(function() local c = code code = nil return c end))"),
        "\x1bLua".into(),
    ] {
        assert!(reply(&source).contains("cannot load bytecode"), "{source}");
    }
}
