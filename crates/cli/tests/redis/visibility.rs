//! What an operator sees of a door: `INFO`, `/metrics`, the slow log, memory and clients.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Stdio;

use crate::doors::assert_starts;
use crate::support::{Run, Running, installed, wait_for, wait_until};
use crate::wire::{Connection, encode};

const SLOW_SCRIPT: &str = "for i = 1, 4000000 do end";

#[track_caller]
fn field(client: &mut Connection, sections: &str, name: &str) -> String {
    let info = client.ask(format!("info {sections}").trim_end());
    let value = info.split("\\r\\n").find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    value.unwrap_or_else(|| panic!("{name} is not in {info}")).to_owned()
}

fn scrape(address: &str) -> Option<String> {
    let (mut stream, mut page) = (TcpStream::connect(address).ok()?, String::new());
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").ok()?;
    stream.read_to_string(&mut page).ok().map(|_| page)
}

#[track_caller]
fn assert_has_lines(page: &str, lines: &[&str]) {
    for line in lines {
        assert!(page.lines().any(|each| each == *line), "`{line}` is not in:\n{page}");
    }
}

/// Ten commands, of which two fail.
fn use_a_little(client: &mut Connection) {
    let strings =
        ["set a 1", "set b 2 ex 1000", "get a", "get a", "get c", "lpush a x", "hincrby h f x"];
    client.pipeline(strings.into_iter().chain(["select 2", "set d 4", "get a"]));
}

#[test]
fn info_and_the_metrics_count_what_clients_have_done() {
    let mut running = Running::redis();
    let address = running.spare_address(3);
    running.edit_file("name = \"b\"", &format!("name = \"b\"\nmetrics = \"{address}\""));
    running.kill(&["b"]);
    running.restart(&["b"]);
    running.wait_ready();
    let mut client = running.connect(1);
    use_a_little(&mut client);
    let lines = [
        "psmr_redis_connections 1",
        "psmr_redis_connections_total 1",
        "psmr_redis_commands_total 10",
        "psmr_redis_request_seconds_count 10",
        "psmr_redis_errors_total{kind=\"WRONGTYPE\"} 1",
        "psmr_redis_errors_total{kind=\"OOM\"} 0",
    ];
    assert_has_lines(&scrape(&address).unwrap(), &lines);

    let mut field = |sections, name| field(&mut client, sections, name);
    let counts =
        ["total_commands_processed", "keyspace_hits", "keyspace_misses", "total_error_replies"];
    assert_eq!(counts.map(|name| field("stats", name)), ["11", "2", "2", "2"]);
    assert_eq!(field("errorstats", "errorstat_WRONGTYPE"), "count=1");
    assert_starts(&field("all", "cmdstat_get"), "calls=4,usec=");
    assert!(field("commandstats", "cmdstat_lpush").ends_with("rejected_calls=0,failed_calls=1"));
    wait_until("the node is healthy", || field("replication", "psmr_healthy") == "1");
    assert_eq!(
        [field("", "db0"), field("all", "db2")],
        ["keys=2,expires=1,avg_ttl=0", "keys=1,expires=0,avg_ttl=0"]
    );
    let used = field("memory", "used_memory");
    assert_starts(&running.psmr("limit").succeeds(), &format!("used  {used} bytes"));

    let of_one = client.call("memory usage d samples 5").integer().unwrap();
    assert_eq!((3 * of_one).to_string(), used);
    assert_eq!(
        client.pipeline(["memory usage a", "memory usage d x"]),
        ["$-1", "-ERR syntax error"]
    );

    running.kill(&["a", "c"]);
    wait_until("it says that it is in trouble", || client.ask("info").contains("psmr_healthy:0"));
    assert!(!client.ask("info all").contains("used_memory:"));
}

#[test]
fn redis_exporter_reads_a_node_as_a_user_that_may_only_look() {
    let Some(mut exporter) = installed("prometheus-redis-exporter") else { return };
    let running = Running::redis();
    let (address, mut client) = (running.spare_address(3), running.connect(0));
    use_a_little(&mut client);
    let rules = "+@connection +info +config|get +slowlog|get +slowlog|len +latency +memory +pfcount +type +strlen +get";
    assert_eq!(client.ask(&format!("acl setuser exporter on >pw ~* {rules}")), "+OK");
    client.send(&encode(["eval", SLOW_SCRIPT, "0"]));
    client.read();

    exporter.args([
        "-redis.addr",
        &format!("redis://127.0.0.1:{}", running.port(0)),
        "-web.listen-address",
        &address,
    ]);
    exporter.args([
        "-redis.user",
        "exporter",
        "-redis.password",
        "pw",
        "-check-single-keys",
        "db0=a",
    ]);
    let mut exporter = exporter.stderr(Stdio::null()).spawn().unwrap();
    let page = wait_for("the exporter answers", || scrape(&address));
    exporter.kill().and_then(|()| exporter.wait()).unwrap();
    let lines = [
        "redis_up 1",
        "redis_db_keys{db=\"db0\"} 2",
        "redis_db_keys_expiring{db=\"db0\"} 1",
        "redis_commands_total{cmd=\"set\"} 3",
        "redis_errors_total{err=\"WRONGTYPE\"} 1",
        "redis_keyspace_hits_total 2",
        "redis_connected_clients 2",
        "redis_key_size{db=\"db0\",key=\"a\"} 1",
    ];
    assert_has_lines(&page, &lines);
    let names = "memory_used_bytes memory_max_bytes memory_used_rss_bytes uptime_in_seconds net_input_bytes_total \
                 net_output_bytes_total commands_processed_total commands_duration_seconds_total slowlog_length \
                 latency_spike_duration_seconds config_maxclients";
    for name in names.split(' ').map(|name| format!("redis_{name}")) {
        let values = page
            .lines()
            .filter(|line| line.starts_with(&name))
            .filter_map(|it| it.rsplit(' ').next());
        let most = values.map(|value| value.parse::<f64>().unwrap()).reduce(f64::max);
        assert!(
            most > Some(0.0) || most.is_some() && name.contains("uptime"),
            "{name} in:\n{page}"
        );
    }
}

#[test]
fn the_slow_log_shows_a_slow_command_and_no_password() {
    let running = Running::one_node();
    let [mut client, mut bystander, mut admin] = [0; 3].map(|node| running.connect(node));
    client.ask("client setname batch");
    client.send(&encode(["eval", SLOW_SCRIPT, "0", &"x".repeat(200)]));
    bystander.pipeline((0..400).map(|key| format!("incr {key}")));
    client.read();
    assert_eq!(client.ask("blpop jobs 0.1"), "*-1");
    let log = admin.call("slowlog get -1");
    let entry =
        log.items().iter().find(|entry| entry.to_string().contains("[eval")).unwrap().items();
    assert_eq!(
        entry[3].to_string(),
        format!("[eval, {SLOW_SCRIPT}, 0, {}... (72 more bytes)]", "x".repeat(128))
    );
    assert_eq!(
        [4, 5].map(|at| entry[at].to_string()),
        [client.stream().local_addr().unwrap().to_string(), "batch".into()]
    );
    assert!(log.items().len() < 50 && !log.to_string().contains("blpop"), "{log}");
    let events = admin.call("latency latest");
    assert_eq!(events.items()[0].items()[0].to_string(), "command");
    assert!(events.items()[0].items()[3].integer() >= entry[2].integer().map(|us| us / 1000));
    assert_eq!(admin.pipeline(["latency reset command", "latency history command"]), [":1", "[]"]);

    assert_eq!(
        admin.pipeline(["config set slowlog-log-slower-than 0 slowlog-max-len 7", "slowlog reset"]),
        ["+OK"; 2]
    );
    let secrets = [
        "acl setuser ada on >horse +@all",
        "auth horse",
        "hello 2 auth horse horse",
        "config set requirepass horse",
    ];
    client.pipeline(secrets.into_iter().chain(["set key value", "multi", "incr count", "exec"]));
    let log = admin.ask("slowlog get");
    assert!(
        log.contains("[set, key, value]")
            && log.contains("[exec, incr]")
            && log.contains("[auth, (redacted)]"),
        "{log}"
    );
    assert!(!log.contains("horse"), "{log}");
    assert_eq!(admin.ask("slowlog len"), ":7");
    assert_starts(
        &admin.ask("config set slowlog-max-len 1 slowlog-log-slower-than -2"),
        "-ERR CONFIG SET failed",
    );
    assert_eq!(admin.ask("config get slowlog-max-len"), "[slowlog-max-len, 7]");
}

#[test]
fn client_kill_closes_the_connections_that_it_names() {
    let running = Running::one_node();
    let [mut admin, mut by_id, mut by_address, mut subscriber, mut blocked] =
        [0; 5].map(|it| running.connect(it));
    admin.ask("acl setuser ada on nopass ~* +@all");
    blocked.ask("auth ada any");
    blocked.send(&encode(["blpop", "jobs", "0"]));
    subscriber.ask("subscribe news");
    wait_until("it waits", || field(&mut admin, "clients", "blocked_clients") == "1");
    assert_eq!(field(&mut admin, "clients", "pubsub_clients"), "1");

    let (id, address) =
        (by_id.call("client id").integer().unwrap(), by_address.stream().local_addr().unwrap());
    let filters = [
        &format!("id {id} type pubsub"),
        &format!("id {id}"),
        &address.to_string(),
        "type pubsub",
        "user ada",
        "type normal",
    ];
    assert_eq!(
        admin.pipeline(filters.map(|it| format!("client kill {it}"))),
        [":0", ":1", "+OK", ":1", ":1", ":0"]
    );
    assert_eq!([by_id, by_address, subscriber, blocked].map(Connection::last_words), [""; 4]);
    assert_eq!(admin.pipeline(["rpush jobs kept", "llen jobs"]), [":1"; 2]);
    assert_eq!(
        admin.pipeline(["client kill 127.0.0.1:1", "client kill user bob"]),
        ["-ERR No such client", "-ERR No such user 'bob'"]
    );
    admin.send(&encode(["client", "kill", "skipme", "no"]));
    assert_eq!(admin.last_words(), ":1\r\n");
}
