//! TLS and `AUTH`, and the little that a client gets before it has logged in.

use std::io::Read;

use psmr_kvstore::redis::limits::{LOGIN_BYTES_MAX, LOGIN_TRIES_MAX};

use crate::doors::assert_starts;
use crate::support::{Home, Run, Running, installed};
use crate::wire::encode;

const PASSWORD: &str = "correct-horse";

fn with_password(tls: bool) -> Running {
    let home = Home::new();
    home.write("password", &format!("{PASSWORD}\n"));
    Running::start_in(home, |options| {
        (options.nodes, options.storage, options.tls) = (1, psmr_runtime::Storage::Memory, tls);
        options.redis = Some(psmr_local::RedisPorts::Any);
        options.extra_lines.push("redis_password_file = 'password'".into());
    })
}

#[test]
fn redis_cli_logs_in_over_tls_and_hears_why_it_cannot() {
    let Some(_) = installed("redis-cli") else { return };
    let running = with_password(true);
    let cli = |words: &str| {
        let mut command = std::process::Command::new("redis-cli");
        command.current_dir(running.home.path()).args(["-e", "-p", &running.port(0).to_string()]);
        command.args(words.split(' ')).env_remove("REDISCLI_AUTH");
        command
    };
    let tls = |words: &str| cli(&format!("--tls --cacert tls/ca.pem {words}"));
    assert_eq!(tls(&format!("-a {PASSWORD} set colour teal")).succeeds(), "OK\n");
    assert_eq!(tls(&format!("-3 --user default -a {PASSWORD} get colour")).succeeds(), "teal\n");
    assert_eq!(running.psmr("kv read colour --timeout 60").succeeds(), "teal\n");

    tls("get colour").fails(1, "NOAUTH");
    tls("-a wrong-horse get colour").fails(1, "WRONGPASS");
    running.wait_for_log("a", "from 127.0.0.1: the password or the user is wrong");
    cli("get colour").fails(1, "this port needs TLS");
    running.wait_for_log("a", "this end uses TLS, and the peer does not");
    running.home.psmr("init --hosts 127.0.0.1 --out other").succeeds();
    cli("--tls --cacert other/tls/ca.pem ping").fails(1, "certificate verify failed");
    running.wait_for_log("a", "it is not signed by a CA that the peer trusts");
    assert!(!running.local.log("a").contains("horse"));
}

#[test]
fn nothing_runs_before_the_login_or_after_a_reset() {
    let running = with_password(false);
    running.wait_for_log("a", "password holds a secret, and is open to all users");
    let mut client = running.connect(0);
    for line in ["set a 1", "get a", "multi", "info", "client list", "hello 3", "hello 3 setname x"]
    {
        assert_starts(&client.ask(line), "-NOAUTH");
    }
    for line in ["auth horse", &format!("auth root {PASSWORD}"), "hello 3 auth default horse"] {
        assert_starts(&client.ask(line), "-WRONGPASS");
    }
    let replies = client.pipeline([&*format!("auth {PASSWORD}"), "get a", "auth horse", "set a 2"]);
    assert_eq!([&replies[0], &replies[1], &replies[3]], ["+OK", "$-1", "+OK"]);
    assert_eq!(client.pipeline(["reset", "get a"]), ["+RESET", "-NOAUTH Authentication required."]);
    assert_starts(&client.ask(&format!("hello 3 auth default {PASSWORD}")), "{server, psmr");
    assert_eq!(client.ask("get a"), "2");
    assert!(!running.local.log("a").contains("horse"));
}

#[test]
fn a_stranger_gets_few_tries_little_memory_and_little_time() {
    let running = with_password(false);
    let [mut known, mut idle, mut guessing, mut large] = [0; 4].map(|node| running.connect(node));
    assert_eq!(known.ask(&format!("auth {PASSWORD}")), "+OK");

    // A reset gives no further tries.
    let guesses = [encode(["auth", "horse"]), encode(["reset"])].concat();
    guessing.send(&guesses.repeat(usize::from(LOGIN_TRIES_MAX) / 2));
    guessing.send(&encode(["auth", PASSWORD]));
    assert!(guessing.last_words().ends_with("too many requests came without.\r\n"));

    large.send(&encode(["auth", &"x".repeat(1 << 20)])[..=LOGIN_BYTES_MAX + 32]);
    assert_starts(&large.last_words(), "-NOAUTH Authentication required, before a request of");

    assert_eq!(idle.stream().read(&mut [0]).unwrap(), 0);
    running.wait_for_log("a", "did not authenticate in time");
    assert_eq!(known.ask(&format!("set large {}", "x".repeat(1 << 20))), "+OK");
}
