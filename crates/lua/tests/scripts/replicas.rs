//! A script does the same in any interpreter, whatever that has run before.

use psmr_lua::{Digest, Interpreter, Script};

use crate::{examples, run};

const STEPS: u64 = 1 << 28;

/// Returns all that could tell one interpreter from another.
const INQUISITIVE: &str = "
    local seen, keyed, weak = {}, {}, setmetatable({}, {__mode = 'v'})
    local function see(value) seen[#seen + 1] = tostring(value) end
    for i = 1, 50 do keyed[{}], keyed[function() end], keyed[coroutine.create(see)] = i, -i, 0 end
    for key, value in pairs(keyed) do see(key) see(value) end
    for i = 1, 30000 do weak[i] = {i} end
    see(table.maxn(weak)) see(next(weak)) see(collectgarbage('count')) see(gcinfo())
    for name, value in pairs(_G) do see(name) see(value) end
    see(math.random()) see(cjson.encode(math.pi)) see(('x'):upper()) see(getmetatable('').marked)
    for _, name in ipairs{'sin', 'tan', 'exp', 'log', 'sinh'} do see(('%.17g'):format(math[name](7.7))) end
    see(('%.17g %f %x'):format(1.1 ^ 77.7, 0 / 0, -1)) see(0 / 0) see(struct.pack('d', -(0 / 0)))
    return redis.sha1hex(table.concat(seen, ' '))";

const MEDDLING: &str = "
    string.upper, getmetatable('').marked, redis.call = string.lower, true, nil
    rawset(_G, 'left', 1) math.randomseed(1) cjson.encode_number_precision(2)
    collectgarbage('stop') setmetatable(_G, nil) setfenv(0, {})";

#[test]
fn earlier_scripts_leave_nothing_behind() {
    let (mut fresh, mut used) = (Interpreter::new().unwrap(), Interpreter::new().unwrap());
    let expected = run(&mut fresh, INQUISITIVE, STEPS);
    for source in examples() {
        let _ = run(&mut used, &source, 100_000);
    }
    for _ in 0..2 {
        assert_eq!(run(&mut used, MEDDLING, STEPS).0.unwrap(), "_\r\n");
        assert_eq!(run(&mut used, INQUISITIVE, STEPS), expected);
    }
}

/// If this fails after a change of the libraries, the allocator or a dependency, then replicas of the old and the new
/// program can differ. The change needs a new version of the store.
#[test]
fn every_build_takes_the_same_steps_to_the_same_replies() {
    let mut interpreter = Interpreter::new().unwrap();
    let sources = examples().chain([INQUISITIVE.into()]);
    let outcomes = Vec::from_iter(sources.map(|source| {
        let (_, steps) = interpreter.compile(Script::new(source.as_bytes()));
        assert_eq!(interpreter.compile(Script::new(source.as_bytes())).1, steps);
        (steps, run(&mut interpreter, &source, 10_000_000))
    }));
    let digest = Digest::of(format!("{outcomes:?}").as_bytes());
    assert_eq!(str::from_utf8(digest.as_bytes()), Ok("fe1f07fc587c326939c2edbaf5da64e15da15d46"));
}

/// Processors differ in the sign of `0 / 0`.
#[test]
fn a_nan_of_either_sign_takes_the_same_steps_as_a_key() {
    let mut interpreter = Interpreter::new().unwrap();
    for len in [3, 7, 15, 30, 60, 120, 250, 500] {
        let [one, other] = ["a", "b"].map(|key| {
            let fill = format!("local t = {{}} for i = 1, {len} do t[i + 0.1] = i end");
            let source = format!("{fill} local a = 0 / 0 local b = -a return t[{key}]");
            run(&mut interpreter, &source, STEPS)
        });
        assert_eq!(one, other, "{len}");
    }
}

#[test]
fn a_digest_does_not_stand_for_another_text() {
    let mut interpreter = Interpreter::new().unwrap();
    let valid = Script::new(b"return 1");
    assert!(interpreter.compile(valid).0.is_ok());
    assert!(interpreter.compile(Script { source: b"return (", ..valid }).0.is_err());
}

#[test]
fn a_script_that_was_dropped_from_the_cache_runs_as_before() {
    let mut interpreter = Interpreter::new().unwrap();
    let expected = run(&mut interpreter, "return tostring({})", STEPS);
    for number in 0..2000 {
        let reply = run(&mut interpreter, &format!("return {number}"), STEPS).0;
        assert_eq!(reply, Ok(format!(":{number}\r\n")));
    }
    assert_eq!(run(&mut interpreter, "return tostring({})", STEPS), expected);
}
