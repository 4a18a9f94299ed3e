//! Random commands, right and wrong, whose replies do not depend on how fast they are sent.

use fastrand::Rng;

pub(crate) type Words = Vec<Vec<u8>>;

/// A command's name, then what to draw for each argument. One in brackets may be left out.
#[rustfmt::skip]
const FORMS: &[&str] = &[
    "get key", "get key", "set key value", "set key value", "set key integer", "set key integer",
    "set key value [set] [set] [set]", "set key value [set] clock time [set]", "set key integer clock time",
    "setnx key value", "setex key time value", "psetex key time value", "getset key value", "getdel key",
    "getex key [getex]", "getex key clock time [getex]", "getrange key integer integer",
    "substr key integer integer", "setrange key integer value", "append key value", "strlen key",
    "incr key", "decr key", "incrby key integer", "decrby key integer", "incrbyfloat key float",
    "incrbyfloat key float", "mget key [key] [key]", "mset key value key value", "msetnx key value key value",
    "lcs key key [lcs] [lcs]", "lcs key key idx minmatchlen integer [lcs]",
    "del key [key]", "unlink key [key]", "exists key [key] [key]", "touch key [key]", "type key",
    "rename key key", "renamenx key key", "copy key key [copy]", "copy key key db integer [copy]",
    "expire key time [expire] [expire]", "pexpire key time [expire]", "expireat key time [expire]",
    "pexpireat key time [expire] [expire]", "persist key", "ttl key", "pttl key", "expiretime key",
    "pexpiretime key", "keys pattern",
];

/// The store's own tests compare every option and mistake of these. Here they go through doors, pieces and
/// scripts, and have their events compared. A set of numbers has its order.
#[rustfmt::skip]
const COLLECTION_FORMS: &[&str] = &[
    "hset H value value", "hsetnx H value value", "hincrby H value small", "hdel H value value", "hgetall H", "hmget H value value",
    "lpush L value [value]", "rpush L value value", "lpop L [small]", "rpop L", "lrange L 0 -1", "ltrim L small -1", "lset L small value",
    "lmove L L end end", "lmpop 2 L L end", "linsert L before value value", "lrem L 0 value",
    "sadd S small small", "srem S small", "smove S S small", "smembers S", "sinterstore S S S", "sunionstore S S S", "sdiffstore S S S",
    "zadd Z small value small value", "zincrby Z 2.5 value", "zrem Z value", "zpopmin Z [small]", "zmpop 2 Z Z max", "zscore Z value",
    "zrange Z 0 -1 withscores", "zremrangebyscore Z small small", "zrangestore Z Z 0 small", "zunionstore Z 2 Z S", "zinterstore Z 2 Z Z",
    "xadd X 1-* value value", "xadd X maxlen 3 1-* value value", "xtrim X maxlen small", "xdel X id", "xrange X - +", "xsetid X id",
    "xread streams X X id 0", "xgroup create X g 0 mkstream", "xgroup setid X g id", "xgroup delconsumer X g user", "xgroup destroy X g",
    "xreadgroup group g user count 2 streams X >", "xack X g id", "xautoclaim X g user 0 - count 1", "xpending X g", "xinfo groups X",
    "setbit key small 1", "bitcount key", "bitop xor key key key", "bitfield key incrby u4 small small",
];

#[rustfmt::skip]
const RARE_FORMS: &[&str] = &[
    "flushall [flush]", "flushdb [flush]", "dbsize", "randomkey", "scan 0 count 1000 match pattern",
    "scan 0 count 1000 type type", "scan integer count integer", "multi", "exec", "exec", "discard",
    "watch key [key]", "unwatch", "ping [value]", "echo value", "select integer", "auth [user] value",
    "move key integer", "client setname value", "client getname", "client nonsense", "nonsense [value] [value]",
];

/// What is drawn for an argument, with `|` between the choices.
#[rustfmt::skip]
const POOLS: &[(&str, &[u8])] = &[
    ("key", b"a|b|c|d|e|f|ab|{t}1|{t}2||a*|\xff\x00\r\n|a key that is longer than most of the others"),
    ("value", b"|x|hello|ohmytext|mynewtext|10|-1|3.5| 1|\x00\xfe\r\n|some bytes that do not fit inline"),
    ("integer", b"0|0|1|1|2|3|-1|-1|-2|-5|7|40|-100|16777216|2147483648|-2147483649|9223372036854775807|\
        9223372036854775806|-9223372036854775808|-9223372036854775807|9223372036854775808|+1|01|-0|1.0|"),
    ("float", b"0|1|-1|0.1|-0.2|1.5e3|.5|5.|+3|1e-17|5e-18|-1e-30|1e19|123456789.123456789|1e100|0x10|\
        0x1.8p1|1e5000|1e-5000|inf|-Infinity|nan|1e|1 | 1|"),
    ("time", b"0|-1|1|4102444800|4102444800|4102444800499|4102444800500|-9223372036854775808|\
        9223372036854775|9223372036854776|-9223372036854776|9223372036854775807|1.5"),
    ("pattern", b"*|**|?|a*|*b|[a-c]|[c-a]*|[^a]|a\\*|{t}?|*[|[]|[^]|[a-]|\\|*e*e*|[\\a]|[\xf0-\xff]*|\xff*|?*?|"),
    ("clock", b"ex|px|exat|pxat"),
    ("set", b"nx|xx|get|get|keepttl"),
    ("getex", b"persist|persist|nx"),
    ("expire", b"nx|xx|gt|lt"),
    ("lcs", b"len|idx|withmatchlen"),
    ("copy", b"replace"),
    ("flush", b"sync|async"),
    ("type", b"string|hash|list"),
    ("H", b"h1|h1|h2|b"), ("L", b"l1|l1|l2|{t}1"), ("S", b"s1|s2|s3|c"), ("Z", b"z1|z1|z2|{t}2"), ("X", b"x1|x1|x2|d"),
    ("small", b"0|1|2|3|7"), ("end", b"left|right"), ("id", b"1-0|1-1|1-2|1-5|1-40"),
    ("user", b"default|nobody"),
];

/// A few commands that belong together, for a connection that speaks `protocol`. The shared layout has
/// no `collections`.
pub(crate) fn commands(rng: &mut Rng, protocol: &str, collections: bool) -> Vec<Words> {
    let mut forms = vec![];
    match rng.u8(..200) {
        0 => {
            // After `RESET` there is no transaction, in which `HELLO` is refused on purpose.
            let mistake = pick(rng, &["hello 4", "hello x", "hello 2 auth x", "hello 2 auth x y"]);
            return ["reset", mistake, &format!("hello {protocol}")].map(words).into();
        }
        1..12 => {
            forms.extend(["watch key [key]", pick(rng, FORMS), "multi"]);
            forms.extend([pick(rng, FORMS), any_form(rng), "exec"]);
        }
        12..16 => forms.push("watch key"),
        16..22 => {
            forms.push("multi");
            forms.extend((0..rng.u8(..8)).map(|_| any_form(rng)));
            forms.push("exec");
        }
        _ => forms.push(any_form(rng)),
    }
    let mut commands = Vec::new();
    for mut form in forms {
        if collections && FORMS.contains(&form) && rng.u8(..5) < 2 {
            form = pick(rng, COLLECTION_FORMS);
        }
        if form == "dbsize" {
            // Redis counts keys that have expired, until something comes upon them.
            commands.push(words("scan 0 count 1000"));
        }
        let words = command(rng, form);
        let is_wrapped =
            !RARE_FORMS.contains(&form) && !form.starts_with("watch") && rng.u8(..10) == 0;
        commands.push(if is_wrapped { in_script(rng, words) } else { words });
    }
    commands
}

/// Has a script call `command`, which is then the words from the fifth on. It declares any one key.
fn in_script(rng: &mut Rng, command: Words) -> Words {
    let name = pick(rng, &["eval", "eval", "eval", "eval_ro"]);
    let script =
        pick(rng, &["return redis.call(unpack(ARGV))", "return redis.pcall(unpack(ARGV))"]);
    [vec![name.into(), script.into(), "1".into(), draw(rng, "key")], command].concat()
}

pub(crate) fn words(line: &str) -> Words {
    line.split(' ').map(Vec::from).collect()
}

fn any_form(rng: &mut Rng) -> &'static str {
    let forms = if rng.u8(..8) == 0 { RARE_FORMS } else { FORMS };
    pick(rng, forms)
}

fn command(rng: &mut Rng, form: &str) -> Words {
    let mut parts = form.split(' ');
    let mut words = vec![Vec::from(parts.next().unwrap())];
    for (place, part) in parts.enumerate() {
        let is_literal = form.starts_with("scan 0") && place < 4;
        if !part.starts_with('[') || rng.bool() {
            words.push(if is_literal {
                part.into()
            } else {
                draw(rng, part.trim_matches(['[', ']']))
            });
        }
    }
    if rng.u8(..10) == 0 && !COLLECTION_FORMS.contains(&form) {
        spoil(rng, &mut words);
    }
    avoid_races(rng, &mut words);
    if rng.bool() {
        let place = if rng.bool() { 0 } else { rng.usize(..words.len()) };
        // Keys stay few, so that commands meet.
        if place == 0 || words[place].len() > 1 && place > 2 {
            words[place].make_ascii_uppercase();
        }
    }
    words
}

/// A name that has no pool stands for itself.
fn draw(rng: &mut Rng, name: &str) -> Vec<u8> {
    match POOLS.iter().find(|(pool, _)| *pool == name) {
        Some(("time", _)) if rng.bool() => distant_time(rng),
        Some((_, choices)) => {
            pick(rng, &Vec::from_iter(choices.split(|&byte| byte == b'|'))).into()
        }
        None => name.into(),
    }
}

fn spoil(rng: &mut Rng, words: &mut Words) {
    let (place, pool) = (rng.usize(1..=words.len()), pick(rng, POOLS).0);
    let end = words.len().min(place + rng.usize(..2));
    words.splice(place..end, rng.bool().then(|| draw(rng, pool)));
}

/// No deadline may pass during the test, and none that counts from now may be compared with its like.
fn avoid_races(rng: &mut Rng, words: &mut Words) {
    let compares = words.iter().any(|word| matches!(&word[..], b"gt" | b"lt"));
    let has_time = matches!(&words[0][..], b"setex" | b"psetex" | b"expire" | b"pexpire");
    for place in 2..words.len() {
        let time = str::from_utf8(&words[place]).ok().and_then(|word| word.parse::<i64>().ok());
        if (has_time && place == 2 || matches!(&words[place - 1][..], b"ex" | b"px"))
            && time.is_some_and(|time| time > 0 && (compares || time < 1_000_000_000))
        {
            words[place] = distant_time(rng);
        }
    }
}

fn distant_time(rng: &mut Rng) -> Vec<u8> {
    rng.u64(10_000_000_000_000..20_000_000_000_000).to_string().into()
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}
