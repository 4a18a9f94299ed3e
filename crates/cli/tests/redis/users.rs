//! Users: their rules hold on every node, in every kind of command, and outlast restarts.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Instant;

use psmr_kvstore::redis::limits::USERS_AGE_MAX;
use psmr_local::RedisPorts;
use psmr_runtime::Storage;

use crate::doors::assert_starts;
use crate::support::{Home, NODES, Run, Running, wait_until};
use crate::wire::{Connection, encode};

const WRONG: &str = "-WRONGPASS invalid username-password pair or user is disabled.";

fn log_in(running: &Running, node: usize, login: &str) -> Connection {
    let mut client = running.connect(node);
    assert_eq!(client.ask(&format!("auth {login}")), "+OK");
    client
}

#[test]
fn a_login_goes_by_the_latest_users_on_any_node() {
    let running = Running::redis();
    let mut admin = running.connect(0);
    for round in 0..20 {
        let (old, new, node) = (format!("ada pw{round}"), format!("pw{}", round + 1), round % 3);
        assert_eq!(admin.ask(&format!("acl setuser ada on >pw{round} >{new} +@all")), "+OK");
        log_in(&running, node, &old);
        assert_eq!(admin.ask(&format!("acl setuser ada <pw{round}")), "+OK");
        let mut client = running.connect(node);
        assert_eq!(client.ask(&format!("auth {old}")), WRONG);
        assert_starts(&client.ask(&format!("hello 3 auth ada {new}")), "{server, psmr");

        assert_eq!(admin.ask("acl setuser default >secret"), "+OK");
        // A command for the store waits for the latest users, also while a node thinks itself unhealthy.
        let replies = running.connect(node).pipeline(["get k", "echo in"]);
        replies.iter().for_each(|reply| assert_starts(reply, "-NOAUTH"));
        assert_eq!(admin.ask("acl setuser default nopass"), "+OK");
        assert_eq!(running.connect(node).pipeline(["exists k", "acl whoami"]), [":0", "default"]);
    }
}

#[test]
fn a_deleted_user_loses_its_connections_also_on_a_node_that_was_away() {
    let mut running = Running::redis_with(|options| options.storage = Storage::Disk);
    let mut admin = running.connect(0);
    for name in ["ada", "bob"] {
        admin.ask(&format!("acl setuser {name} on >pw ~* &* +@all"));
    }
    let [idle, mut blocked, mut subscriber, mut frozen] =
        [0, 1, 1, 2].map(|it| log_in(&running, it, "ada pw"));
    let mut bystander = log_in(&running, 2, "bob pw");
    blocked.send(&encode(["blpop", "jobs", "0"]));
    subscriber.ask("subscribe news");

    let [mut frozen_blocked, mut frozen_subscriber] =
        [2; 2].map(|it| log_in(&running, it, "ada pw"));
    frozen_blocked.send(&encode(["blpop", "mail", "0"]));
    frozen_subscriber.ask("subscribe news");
    wait_until("it waits", || bystander.ask("info clients").contains("blocked_clients:1"));

    running.pause("c");
    let started = Instant::now();
    // Its namesake is another user.
    assert_eq!(
        admin.pipeline(["acl deluser ada nobody", "acl setuser ada on >new"]),
        [":1", "+OK"]
    );
    assert_eq!([idle, blocked, subscriber].map(Connection::last_words), [""; 3]);
    assert!(started.elapsed().as_secs() < 5);

    // Only time can tell a node that it has been frozen.
    wait_until("node c's users are old", || started.elapsed() > USERS_AGE_MAX);
    frozen.send(&encode(["set", "late", "write"]));
    admin.pipeline(["rpush mail secret", "publish news secret"]);
    running.local.resume("c").unwrap();
    assert_eq!([frozen, frozen_blocked, frozen_subscriber].map(Connection::last_words), [""; 3]);
    assert_eq!(admin.ask("llen mail"), ":1");
    assert_eq!(bystander.ask("get late"), "$-1");

    running.kill(&["c"]);
    assert_eq!(admin.pipeline(["acl deluser bob", "acl setuser default >secret"]), [":1", "+OK"]);
    running.kill(&["a", "b"]);
    running.restart(&["c"]);
    wait_until("node c answers", || {
        let stream = TcpStream::connect(("127.0.0.1", running.port(2)));
        stream
            .and_then(|mut it| it.write_all(b"ping\r\n").and_then(|()| it.read_exact(&mut [0])))
            .is_ok()
    });
    for request in ["auth bob pw", "get late", "client list"] {
        assert_starts(&running.connect(2).ask(request), "-TRYAGAIN not done");
    }
    running.restart(&["a", "b"]);
    running.wait_ready();
    assert_eq!(running.connect(2).ask("auth bob pw"), WRONG);
    assert_starts(&running.connect(2).ask("get late"), "-NOAUTH");
    running.assert_replicas_agree();
}

#[test]
fn new_rules_reach_clients_that_are_blocked_or_subscribed() {
    let running = Running::redis();
    let mut admin = running.connect(0);
    admin.ask("acl setuser ada on nopass ~jobs ~mail &news &sport +@all");
    let [mut jobs, mut mail, mut news, mut sport] =
        [1; 4].map(|it| log_in(&running, it, "ada any"));
    jobs.send(&encode(["blpop", "jobs", "0"]));
    mail.send(&encode(["blpop", "mail", "0"]));
    news.ask("subscribe news");
    sport.ask("subscribe sport");
    wait_until("both wait", || {
        running.connect(1).ask("info clients").contains("blocked_clients:2")
    });

    admin.ask("acl setuser ada resetkeys ~mail resetchannels &sport");
    assert_starts(
        &jobs.read().to_string(),
        "-NOPERM this user has no permissions to access one of the keys",
    );
    assert_eq!(news.last_words(), "");
    admin.pipeline(["rpush jobs j", "rpush mail m", "publish sport goal"]);
    assert_eq!(
        [mail.read(), sport.read()].map(|it| it.to_string()),
        ["[mail, m]", "[message, sport, goal]"]
    );
    assert_eq!(admin.ask("llen jobs"), ":1");
    let log = running.connect(1).ask("acl log");
    assert!(log.contains("reason, key, context, toplevel, object, jobs, username, ada"), "{log}");
}

#[test]
fn the_files_password_is_defaults_and_no_password_is_kept_in_clear() {
    let with_file = |storage| {
        let home = Home::new();
        home.write("password", "horse-in-file");
        Running::start_in(home, |options| {
            (options.storage, options.redis) = (storage, Some(RedisPorts::Any));
            options.extra_lines.push("redis_password_file = 'password'".into());
        })
    };
    let running = with_file(Storage::Disk);
    let mut admin = log_in(&running, 0, "horse-in-file");
    assert_eq!(admin.ask("acl list"), "[user default on ~* &* +@all]");
    admin.pipeline(["acl setuser ada on >horse-of-ada ~* +get", "acl setuser default >horse-two"]);
    log_in(&running, 1, "horse-two");
    log_in(&running, 1, "default horse-in-file");
    assert_eq!(running.connect(1).ask("auth ada horse-in-file"), WRONG);
    assert_eq!(admin.ask("acl setuser default <horse-in-file"), "+OK");
    assert_eq!(running.connect(2).ask("auth horse-in-file"), WRONG);
    assert_eq!(admin.ask("acl setuser default nopass"), "+OK");
    assert_starts(&running.connect(2).ask("get key"), "-NOAUTH");

    assert_eq!(admin.ask("acl setuser default reset"), "+OK");
    assert_eq!(running.connect(2).ask("auth horse-in-file"), WRONG);
    running.psmr("reset-default-user").succeeds();
    let mut admin = log_in(&running, 2, "horse-in-file");
    admin.ask("auth horse-as-a-name horse");
    assert!(!admin.ask("acl log").contains("horse"));

    running.psmr("backup saved").succeeds();
    let folders = NODES.iter().flat_map(|name| fs::read_dir(running.folder(name)).unwrap());
    for path in folders.map(|file| file.unwrap().path()).chain([running.home.path().join("saved")])
    {
        let bytes = fs::read(&path).unwrap_or_default();
        assert!(!String::from_utf8_lossy(&bytes).contains("horse"), "{path:?}");
    }
    assert!(NODES.iter().all(|name| !running.local.log(name).contains("horse")));

    let (restored, backup) = (with_file(Storage::Memory), running.home.path().join("saved"));
    restored.psmr("restore").arg(backup).succeeds();
    let replies = log_in(&restored, 1, "ada horse-of-ada").pipeline(["get key", "del key"]);
    assert_eq!(replies, ["$-1", "-NOPERM this user has no permissions to run the 'del' command"]);
}

#[test]
fn users_have_limits() {
    let running = Running::one_node();
    let mut admin = running.connect(0);
    let patterns = |range: std::ops::Range<usize>, len| {
        String::from_iter(range.map(|it| format!(" ~{it:0len$}")))
    };
    assert_eq!(admin.ask(&format!("acl setuser ada{}", patterns(0..1000, 4))), "+OK");
    for (rules, error) in [
        (patterns(1000..1025, 4), "a user has at most 1024 rules"),
        (patterns(0..1025, 4), "a user has at most 1024 rules"),
        (patterns(0..1, 4096), "A rule has at most 4096 bytes"),
    ] {
        assert!(admin.ask(&format!("acl setuser ada on{rules}")).contains(error));
    }
    // These are counted before any is looked up.
    admin.send(&encode(["acl", "setuser", "bob", &format!("({})", "+nonsense ".repeat(2000))]));
    assert_starts(&admin.read().to_string(), "-ERR a user has at most 1024 rules");
    let reply = admin.ask(&format!("acl setuser bob{}", patterns(0..300, 4000)));
    assert_starts(&reply, "-ERR the users would pass the limit");
    assert_eq!(admin.ask("acl users"), "[ada, default]");
    assert_starts(&admin.ask("acl getuser ada"), "[flags, [off]");
}
