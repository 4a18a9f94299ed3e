//! The same users and requests go to a cluster and to Redis 7.0, and the replies must agree.

use std::collections::BTreeSet;

use crate::differential::Redis;
use crate::support::Running;
use crate::wire::{Connection, Reply, encode};

struct Pair([Connection; 2]);

impl Pair {
    fn ask(&mut self, words: &[impl AsRef<[u8]>]) -> [Reply; 2] {
        self.0.each_mut().map(|side| {
            side.send(&encode(words));
            side.read()
        })
    }
}

/// A connection to each side. One node applies new rules to all its connections at once.
fn beside_redis(test: impl FnOnce(&dyn Fn() -> Pair)) {
    let running = Running::redis();
    let Some(redis) = Redis::beside(&running) else { return };
    test(&|| Pair([running.connect(0), redis.connect()]));
}

/// A line that starts with `!` is the administrator's. An underscore within a script stands for a space.
const STORY: &str = "\
    !acl list; !acl getuser default; !acl getuser ada; !acl whoami; !acl cat; !acl cat nothing; !acl cat a b
    !acl setuser ada; !acl list; auth ada pw; !acl setuser ada on >pw >other ~a:* %R~r:* %W~w:* &news:* +@all
    !acl getuser ada; !acl users; auth ada wrong; auth nobody pw; auth pw; auth ada pw; acl whoami
    !acl setuser ada nonsense; !acl setuser ada +nonsense; !acl setuser ada +@nonsense; !acl setuser ada <absent
    !acl setuser ada #abc; !acl setuser ada %X~a; !acl setuser ada (+get; !acl setuser ada (on)
    !acl setuser ada +config|nothing; !acl setuser ada +config|get|save; !acl setuser ada -select|0
    !acl setuser ada off allkeys ~b; !acl setuser ada allchannels &b; !acl getuser ada; !acl deluser default
    !acl setuser bob on #ca978112ca1bbdcafac231b39a23dc4da786eff8147c4e72b9807785afee48bb +get (+set ~b) (%R~c)
    !acl getuser bob; !acl list; !acl setuser bob +select|1 -shutdown; !acl dryrun bob select 1; !acl dryrun bob select 2
    !acl dryrun bob set b 1; !acl dryrun bob set c 1; !acl dryrun bob nothing; !acl dryrun carl get a; !acl dryrun bob get
    !acl setuser bob !ca978112ca1bbdcafac231b39a23dc4da786eff8147c4e72b9807785afee48bb clearselectors nocommands; !acl list
    !acl deluser bob carl; !acl genpass 0; !acl genpass x
    set a:1 1; set b 1; get r:1; set r:1 1; set w:1 1; set w:1 1 get; get w:1; exists w:1 r:1; mget a:1 b; watch b
    copy r:1 w:2; copy w:1 a:2; rename a:1 w:3; publish news:1 m; publish gossip m; subscribe gossip; psubscribe news:1*
    eval return_redis.call('set','a:1','2') 0; eval return_redis.call('get','b') 0; eval return_1 1 r:1; eval_ro return_1 1 r:1
    eval return_redis.pcall('set','r:1','2') 0; eval return_redis.call('publish','gossip','m') 0
    eval return_redis.acl_check_cmd('get','a:1') 0; eval return_redis.acl_check_cmd('get','b') 0
    multi; set a:1 3; set b 3; exec; get a:1; multi; eval return_redis.call('set','b','4') 0; incr a:1; exec; !get b
    reset; watch b; !set b 0; multi; auth ada pw; exec; acl whoami
    reset; multi; set b 1; auth ada pw; set b 2; eval return_redis.call('set','b','4') 0; exec; !get b
    !acl setuser ada -@dangerous -incr -time -xinfo|stream; flushall; config get save; client list; client setname me
    eval return_redis.call('flushall') 0; eval return_redis.call('time') 0; eval return_redis.call('xinfo','stream','a:1') 0
    xinfo groups a:1; nothing; get; incr; select 1; eval return_redis.call('incr','a:1') 0; select 0
    multi; set a:1 5; set w:1 5; decr a:1; publish news:1 m; echo hi; !acl setuser ada resetkeys ~a:* resetchannels -decr -echo; exec
    !acl setuser ada -exec; multi; exec; exec; !acl setuser ada off -@all; get a:1; auth ada pw; reset; acl whoami
    command getkeys zunionstore d 2 a b; command getkeys ping a; command getkeys nothing a; command getkeys eval s 0
    wait a 0; wait 0 a; wait 0 -1";

#[test]
fn rules_and_their_errors_agree_with_redis() {
    for protocol in ["2", "3"] {
        beside_redis(|connect| {
            let (mut pairs, mut differences) = ([connect(), connect()], Vec::new());
            pairs.iter_mut().for_each(|pair| _ = pair.ask(&["hello", protocol]));
            for line in STORY.split([';', '\n']).map(str::trim) {
                let words = line.trim_start_matches('!').split(' ');
                let words = Vec::from_iter(words.map(|word| word.replace("return_", "return ")));
                let [ours, theirs] = pairs[usize::from(line.starts_with('!'))].ask(&words);
                differences
                    .extend((ours != theirs).then(|| format!("{line}\n  {ours}\n  {theirs}")));
            }
            assert!(differences.is_empty(), "{}", differences.join("\n"));
        });
    }
}

#[test]
fn every_command_has_the_categories_that_it_has_in_redis() {
    beside_redis(|connect| {
        let mut pair = connect();
        let mut members = |category: &str| {
            let names =
                |reply: Reply| BTreeSet::from_iter(reply.items().iter().map(Reply::to_string));
            pair.ask(&["acl", "cat", category]).map(names)
        };
        let [[ours_fast, theirs_fast], [ours_slow, theirs_slow]] =
            ["fast", "slow"].map(&mut members);
        let common = &(&ours_fast | &ours_slow) & &(&theirs_fast | &theirs_slow);
        assert!(common.len() > 250, "{}", common.len());
        let mut differences = Vec::new();
        for category in connect().0[1].call("acl cat").items() {
            let [ours, theirs] = members(&category.to_string());
            differences
                .extend((&(&ours ^ &theirs) & &common).iter().map(|it| format!("{it} {category}")));
        }
        assert_eq!(differences, [""; 0]);
    });
}

#[test]
fn every_command_needs_the_access_to_its_keys_that_it_needs_in_redis() {
    #[rustfmt::skip]
    let forms = [
        "a", "a b", "a b c", "a b c d", "a b c d e", "a b c d e f", "2 a b", "2 a b c", "a 2 b c", "0 2 a b c",
        "a b get", "a get u8 0", "a set u8 0 1", "streams a b 0 0", "group g c streams a >",
    ];
    beside_redis(|connect| {
        let (mut pair, mut compared, mut differences) = (connect(), BTreeSet::new(), Vec::new());
        let users =
            [("reader", "%R~*"), ("writer", "%W~*"), ("first", "~a"), ("nobody", "resetkeys")];
        for (name, keys) in users {
            pair.ask(&["acl", "setuser", name, "+@all", "&*", keys]);
        }
        let names = ["fast", "slow"].map(|speed| pair.0[0].call(&format!("acl cat {speed}")));
        for name in
            names.iter().flat_map(Reply::items).map(|name| name.to_string().replace('|', " "))
        {
            for form in forms {
                let mut ask = |start: &str| {
                    pair.ask(&Vec::from_iter(format!("{start} {name} {form}").split(' ')))
                };
                // One whose keys cannot be found fails before it uses any.
                let [ours, theirs] = ask("command getkeys");
                let is_sound = ours == theirs && matches!(theirs, Reply::Array(_));
                if !is_sound && (form != "a" || theirs.to_string().contains("no key arguments")) {
                    continue;
                }
                for (user, _) in users.iter().filter(|_| name != "bitfield" || form.contains("u8"))
                {
                    let [ours, theirs] = ask(&format!("acl dryrun {user}"));
                    let is_denied = [&ours, &theirs].map(|reply| matches!(reply, Reply::Bulk(_)));
                    differences.extend(
                        (is_denied[0] != is_denied[1]).then(|| format!("{user}: {name} {form}")),
                    );
                    compared.extend(is_denied[1].then(|| name.clone()));
                }
            }
        }
        assert!(
            differences.is_empty() && compared.len() > 150,
            "{} {differences:#?}",
            compared.len()
        );
    });
}
