//! Random commands on collections and bitmaps, right and wrong.

use fastrand::Rng;

use super::Words;
use crate::Bytes;

/// A command's name, then the pool to draw each argument from. A name that has no pool stands for itself.
/// Arguments in brackets, with commas between them, may be left out. Those that end with `*` come many times.
#[rustfmt::skip]
pub(super) const FORMS: &[&[&str]] = &[HASHES, LISTS, SETS, SORTED_SETS, STREAMS, STREAMS, BITMAPS, KEYS];

#[rustfmt::skip]
const HASHES: &[&str] = &[
    "hset H member value [member,value]", "hset H member value", "hset H member number", "hset H member,value*",
    "hmset H member value", "hsetnx H member value", "hget H member", "hmget H member [member] [member]",
    "hdel H member [member]", "hdel H member*", "hlen H", "hexists H member", "hstrlen H member", "hgetall H", "hkeys H",
    "hvals H", "hincrby H member number", "hincrbyfloat H member score", "hrandfield H [draws] [withvalues]",
    "hscan H 0 [match,pattern] count 10000", "hscan H number [count,index]",
];

#[rustfmt::skip]
const LISTS: &[&str] = &[
    "lpush L member [member] [value]", "rpush L member [member] [value]", "rpush L member*", "lpushx L member [member]",
    "rpushx L value", "lpop L [index]", "rpop L [index]", "llen L", "lrange L index index", "lrange L 0 -1",
    "ltrim L index index", "lindex L index", "lset L index value", "linsert L side member value", "lrem L index member",
    "lpos L a [count,0]", "lpos L member [rank,index] [count,index] [maxlen,index]", "lmove L L end end", "rpoplpush L L",
    "lmpop 2 L L end [count,index]", "lmpop index L end", "blpop L [L] timeout", "brpop L [L] timeout",
    "blmove L L end end timeout", "brpoplpush L L timeout", "blmpop timeout 2 L L end [count,index]",
];

#[rustfmt::skip]
const SETS: &[&str] = &[
    "sadd S member [member] [value]", "sadd S member member member", "sadd S member*", "srem S member [member]", "srem S member*",
    "scard S", "sismember S member", "smismember S member [member]", "smembers S", "smove S S member", "spop S [index]",
    "srandmember S [draws]", "sscan S 0 [match,pattern] count 10000", "sinter S [S] [S]", "sunion S [S] [S]", "sdiff S [S] [S]",
    "sinterstore S S [S]", "sunionstore S S [S]", "sdiffstore S S [S]", "sintercard 2 S S [limit,index]", "sintercard index S",
];

#[rustfmt::skip]
const SORTED_SETS: &[&str] = &[
    "zadd Z score member [score,member]", "zadd Z score member score member", "zadd Z score,member*",
    "zadd Z zadd [zadd] [zadd] score member [score,member]", "zincrby Z score member", "zrem Z member [member]", "zrem Z member*",
    "zcard Z", "zscore Z member", "zmscore Z member [member]", "zrank Z member", "zrevrank Z member", "zcount Z bound bound",
    "zrange Z index index [rev] [withscores]", "zrange Z 0 -1 withscores", "zrevrange Z index index [withscores] [limit,index,-1]",
    "zrange Z bound bound byscore [rev] [limit,index,index] [withscores]", "zrangebyscore Z bound bound [withscores] [limit,index,index]",
    "zrevrangebyscore Z bound bound [limit,index,index] [withscores]", "zrangestore Z Z index index [rev]",
    "zrangestore Z Z bound bound byscore [rev] [limit,index,index]", "zremrangebyrank Z index index", "zremrangebyscore Z bound bound",
    "zpopmin Z [index]", "zpopmax Z [index]", "zmpop 2 Z Z extreme [count,index]", "bzpopmin Z [Z] timeout", "bzpopmax Z timeout",
    "bzmpop timeout 2 Z Z extreme [count,index]", "zrandmember Z [draws] [withscores]", "zscan Z 0 [match,pattern] count 10000",
    "zunion 2 Z ZS [weights,score,score] [aggregate,how] [withscores]", "zinter 2 Z ZS [weights,score,score] [aggregate,how] [withscores]",
    "zdiff 2 ZS ZS [withscores]", "zunionstore Z 3 Z ZS Z [weights,score,score,score] [aggregate,how]", "zdiffstore Z 2 Z ZS",
    "zinterstore Z 2 Z ZS [aggregate,how]", "zintercard 2 Z ZS [limit,index]", "zunion index Z",
    // Ranges by member are defined only where all scores are equal.
    "zadd lex 0 member 0 member", "zadd lex 0,member*", "zlexcount lex edge edge", "zrangebylex lex edge edge [limit,index,index]",
    "zrevrangebylex lex edge edge [limit,index,index]", "zrange lex edge edge bylex [rev] [limit,index,index] [withscores]",
    "zremrangebylex lex edge edge", "zrangestore Z lex edge edge bylex [rev]",
];

/// No id comes from the clock, and no idle time is near one that is asked for.
#[rustfmt::skip]
const STREAMS: &[&str] = &[
    "xadd X new member value [member,value]", "xadd X new a value", "xadd X new a value b value", "xadd X 7-* a value",
    "xadd X [nomkstream] [maxlen,index] [limit,index] new a value", "xadd X maxlen sign index [limit,index] new a value",
    "xadd X minid [sign] id new a value", "xtrim X maxlen [sign] index [limit,index]", "xtrim X minid [sign] id [maxlen,1]",
    "xlen X", "xdel X id [id]", "xrange X from to [count,index]", "xrevrange X to from [count,index]",
    "xsetid X id [entriesadded,index] [maxdeletedid,id]", "xread [count,index] [block,timeout] streams X position",
    "xread [noack] streams X X position position", "xgroup create X G position [mkstream] [entriesread,index]",
    "xgroup create X G 0 mkstream", "xgroup setid X G position [entriesread,index]", "xgroup destroy X [G]",
    "xgroup createconsumer X G C", "xgroup delconsumer X G C", "xreadgroup group G C [count,index] [noack] streams X >",
    "xreadgroup group G C count 2 streams X >", "xreadgroup group G C [count,index] [block,timeout] streams X X position position",
    "xreadgroup group G C streams X 0", "xack X G id [id] [id]", "xack X g 7-0 7-1 7-2 7-3 2-1 3-0", "xpending X G", "xpending X G [idle,age] from to index [C]",
    "xclaim X G C age id [id] [id] [idle,claimed] [retrycount,index] [force] [justid] [lastid,id]",
    "xclaim X G C 0 id [time,when] force", "xautoclaim X G C age from [count,index] [justid]", "xinfo stream X",
    "xinfo stream X full [count,index]", "xinfo groups X", "xinfo groups X", "xinfo consumers X G",
];

#[rustfmt::skip]
const BITMAPS: &[&str] = &[
    "set B value", "setbit B offset bit", "setbit B offset 1", "getbit B offset", "bitcount B [index,index] [unit]",
    "bitcount B offset offset bit", "bitpos B bit [index] [index]", "bitpos B bit index index unit", "bitop operation B B [B] [B]", "get B",
    "bitfield B [overflow,way] set width place field [get,width,place]", "bitfield_ro B get width place [set,width,place,1]",
    "bitfield B [get,width,place] [overflow,way] incrby width place field [incrby,width,place,field]",
];

#[rustfmt::skip]
const KEYS: &[&str] = &[
    "type K", "del K", "exists K K", "rename K K", "renamenx K K", "copy K K [replace]", "pexpireat K future", "pexpiretime K",
    "pexpireat K 1", "persist K", "scan 0 type kind count 1000", "get K", "set K value [set]", "setnx K value", "getset K value",
    "getdel K", "getex K [persist]", "mget K K", "append K value", "strlen K", "getrange K 0 1", "setrange K 1 value", "incr K",
    "incrbyfloat K 1", "lcs K absent",
];

/// With `|` between the choices. A key of a type's pool is now and then any key.
#[rustfmt::skip]
const POOLS: &[(&str, &[u8])] = &[
    ("H", b"h1|h2"), ("L", b"l1|l2|l3"), ("S", b"s1|s2|s3"), ("Z", b"z1|z2|z3"), ("ZS", b"z1|z2|z3|s1"),
    ("K", b"h1|h2|l1|l2|l3|s1|s2|s3|z1|z2|z3|x1|x2|b1|b2|other"),
    ("member", b"a|a|b|c|d|ab||0|1|-1|300|007|\xff\x00|a member that is longer than most of the others"),
    ("value", b"|x|10|-1|3.5|9223372036854775807|\x80\r\n\xfe|some bytes that do not fit inline"),
    ("number", b"0|1|-1|5|100|9223372036854775807|-9223372036854775807|1.5|x"),
    ("index", b"0|0|1|1|1|2|2|3|5|-1|-1|-2|-3|-7|40|-100|700|9223372036854775807|-9223372036854775807|x"),
    ("score", b"0|1|1|2|3|-1|2.5|0.1|-0.2|1e17|123456789012345678|1e-5|1.5e300|inf|+inf|-inf|0x10|.5|1e400|1e-400|nan| 1|"),
    ("bound", b"-inf|-inf|+inf|+inf|0|1|2|3|(1|(2|(0|2.5|-1|(-inf|(inf|(|| 1|1e400|x"),
    ("edge", b"-|-|+|+|[a|(a|[b|(c|[|(|[5|(m2|[m7|a|+a"),
    ("timeout", b"0|0|1|0.5|0.0001|-1|-0.0001|1e30|x"),
    ("pattern", b"*|a*|?|m1*|[a-c]|"),
    ("end", b"left|right"), ("side", b"before|after"), ("extreme", b"min|max"), ("how", b"sum|min|max"),
    ("zadd", b"nx|xx|gt|lt|ch|ch|incr"), ("set", b"nx|xx|get|keepttl"), ("future", b"9000000000000|9000000000001"),
    ("X", b"x1|x1|x2"), ("G", b"g|g|g|g\x00|h"), ("C", b"c|c|d|"), ("sign", b"=|~"),
    ("new", b"1-*|2-*|2-*|3-*|3-*|3|2-1|300-248|18446744073709551615-*|0-*|0-0|1-"),
    ("id", b"0|1|1-1|2|2-1|2-2|3|3-1|7|7-1|7-2|7-3|300-248|02-+1|18446744073709551615-18446744073709551615|-|1-*"),
    ("from", b"-|-|-|0|2|2-1|(2|(7-1|(-|+|(18446744073709551615-18446744073709551615"), ("to", b"+|+|+|2|7-1|(7|(3-0|(0-0|-"),
    ("position", b"0|0|>|>|$|2-1|7|+"), ("age", b"0|0|-1|500000000|x"), ("claimed", b"0|-5|900000000|x"), ("when", b"5|-1|9000000000000"),
    ("B", b"b1|b2"), ("bit", b"0|0|1|1|2"), ("unit", b"bit|byte"), ("operation", b"and|or|xor|not"),
    ("offset", b"0|1|7|8|13|63|64|100|200|1000|-1|#1|4000000000"), ("place", b"0|1|7|13|100|#0|#1|#3|-1"),
    ("width", b"u1|u2|u8|i5|i8|u31|u63|i63|i64|i64|u64|i0"), ("way", b"x|wrap|sat|sat|fail|fail"),
    ("field", b"0|1|-1|3|100|127|-128|255|4611686018427387904|-4611686018427387904"),
    ("draws", b"0|1|2|5|700|-1|-3|-40|9223372036854775807|-9223372036854775808|x"),
    ("kind", b"string|hash|list|set|ZSET|stream"),
];

pub(super) fn command(rng: &mut Rng, form: &str) -> Words {
    let mut parts = form.split(' ');
    let mut words = vec![Bytes::from(parts.next().unwrap())];
    for part in parts {
        let (times, is_many) = match part.as_bytes() {
            [b'[', ..] => (rng.usize(..2), false),
            [_, .., b'*'] if part.contains("member") => {
                (if rng.u8(..8) == 0 { 400 } else { 8 }, true)
            }
            _ => (1, false),
        };
        let names =
            if is_many { part.trim_end_matches('*') } else { part.trim_matches(['[', ']']) };
        for name in (0..times).flat_map(|_| names.split(',')) {
            words.push(draw(rng, name, is_many));
        }
    }
    // With a wrong word these could depend on the time or the order, or have Redis draw without end.
    let is_fragile =
        [" lex ", "scan 0", "claim", "idle", "draws"].iter().any(|it| form.contains(it));
    if rng.u8(..12) == 0 && !is_fragile {
        let (place, pool) = (rng.usize(1..=words.len()), rng.choice(POOLS).unwrap().0);
        let end = words.len().min(place + rng.usize(..2));
        words.splice(
            place..end,
            rng.bool().then(|| draw(rng, pool, false)).filter(|it| **it != *b"*"),
        );
    }
    words
}

pub(super) fn draw(rng: &mut Rng, name: &str, is_many: bool) -> Bytes {
    match (name, POOLS.iter().find(|(pool, _)| *pool == name)) {
        ("member", _) if is_many || rng.u8(..8) == 0 => {
            format!("{}{}", ["m", ""][rng.usize(..2)], rng.u16(..600)).into()
        }
        ("score", _) if is_many => (f64::from(rng.i8(..)) / 8.0).to_string().into(),
        ("value", _) if rng.u16(..if is_many { 2000 } else { 40 }) == 0 => {
            vec![b'v'; rng.usize(..4000)].into()
        }
        ("H" | "L" | "S" | "Z" | "X" | "B", _) if rng.u8(..16) == 0 => draw(rng, "K", false),
        (_, Some((_, choices))) => {
            rng.choice(Vec::from_iter(choices.split(|&it| it == b'|'))).unwrap().into()
        }
        (_, None) => name.into(),
    }
}
