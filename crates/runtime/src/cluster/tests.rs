use super::*;

const NODE: &str = "[[node]]\nname = \"a\"\naddress = \"127.0.0.1:7400\"\n";

#[derive(Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
struct Settings {
    reads: Reads,
    limit: Option<u64>,
}

fn parse(text: &str) -> Result<Cluster, ClusterError> {
    Cluster::parse(text, Path::new("/etc/psmr"))
}

/// Four lines for each node; they are called `a`, `b` and so on.
fn nodes(roles: &[&str]) -> String {
    let table = |(index, role)| {
        let (name, port) = (char::from(b'a' + index as u8), 7400 + 10 * index);
        format!("[[node]]\nname = '{name}'\naddress = '127.0.0.1:{port}'\nrole = '{role}'\n")
    };
    roles.iter().enumerate().map(table).collect()
}

#[track_caller]
fn assert_refused(text: &str, line: usize, cause: &str) {
    let message = parse(text).unwrap_err().to_string();
    let place = format!("cluster file, line {line}: ");
    assert!(message.starts_with(&place) && message.contains(cause), "{message}\nin:\n{text}");
}

#[test]
fn one_node_is_all_that_a_file_needs() {
    let cluster = parse(NODE).unwrap();
    assert_eq!((cluster.service.as_str(), cluster.workers, cluster.partitions), ("kv", 2, 256));
    assert_eq!(cluster.acceptors, [[0], [0], [0]]);
    assert_eq!(cluster.nodes[0].dir, Path::new("/etc/psmr/data/a"));
    assert_eq!(cluster.settings(), Ok(Settings::default()));
    assert_eq!(cluster.node("a"), Ok(0));
    assert!(cluster.node("z").unwrap_err().to_string().contains("unknown node `z`"));
    assert_eq!(cluster.validate(), Ok(()));
}

#[test]
fn letter_case_does_not_matter() {
    let cluster = parse(
        "Service = 'KV'\nIO = 'Epoll'\nPOLL = 'BUSY'\nLog_Bytes = '1 mib'\n\
         [[node]]\nname = 'a'\naddress = '[::1]:1000'\n\
         [[Node]]\nName = 'b'\nAddress = '[::1]:2000'\nRole = 'Acceptor'\n\
         [[node]]\nname = 'c'\naddress = '[::1]:3000'\n\
         [Kv]\nReads = 'Ordered'\nLIMIT = 7\n",
    )
    .unwrap();
    assert_eq!((cluster.io, cluster.poll, cluster.log_bytes), (Io::Epoll, Poll::Busy, 1 << 20));
    let nodes: Vec<_> = cluster.nodes.iter().map(|node| (&*node.name, node.replica)).collect();
    assert_eq!(nodes, [("a", true), ("b", false), ("c", true)]);
    assert_eq!(cluster.settings(), Ok(Settings { reads: Reads::Ordered, limit: Some(7) }));
}

#[test]
fn acceptors_follow_roles_and_stream_tables() {
    let acceptors = |text: &str| parse(text).unwrap().acceptors;
    let paper = nodes(&["replica", "replica", "acceptor", "acceptor", "acceptor"]);
    assert_eq!(acceptors(&paper), [[2, 3, 4]; 3]);
    let four = nodes(&["both"; 4]);
    assert_eq!(acceptors(&four), [[0, 1, 2], [1, 2, 3], [2, 3, 0]]);
    for count in 1..=32 {
        let table =
            |n| format!("[[node]]\nname = 'n{n}'\naddress = '127.0.0.1:{}'\n", 7400 + 2 * n);
        for stream in acceptors(&String::from_iter((0..count).map(table))) {
            assert_eq!((stream.len() - 1) / 2, (count - 1) / 2, "a minority of {count} may fail");
        }
    }
    let named = four
        + "[[stream]]\nname = 'all'\nacceptors = ['d']\n\
           [[stream]]\nname = 0\nacceptors = ['b', 'a']\n";
    assert_eq!(acceptors(&named), [vec![1, 0], vec![1, 2, 3], vec![3]]);
}

#[test]
fn wrong_settings_are_refused() {
    for (setting, cause) in [
        ("wrokers = 2", "unknown key `wrokers`; did you mean `workers`?"),
        ("[netfs]", "unknown key `netfs`"),
        ("workers = 0", "must be 1 to 64"),
        ("workers = 9000000000000000000", "must be 1 to 64"),
        ("workers = 99999999999999999999", "out of range"),
        ("workers = -1", "`workers`: expected a whole number"),
        ("workers = '2'", "`workers`: expected a whole number"),
        ("workers 2", "not valid TOML"),
        ("workers =\u{a0}2", "a non-breaking space"),
        ("name = \u{201c}shop\u{201d}", "a curly quote"),
        ("```toml", "(in ````toml`)"),
        ("partitions = 100", "power of two"),
        ("partitions = 1", "number of workers (2)"),
        ("busy_poll_us = 10001", "at most 10000"),
        ("io = 'urign'", "did you mean `uring`?"),
        ("poll = 1", "one of sleep, busy"),
        ("log_bytes = 1000", "at least 64KiB"),
        ("log_bytes = '18446744073709551615'", "at most 1024GiB"),
        ("log_bytes = '64 parsecs'", "a whole number with a unit"),
        ("log_bytes = '99999999999999GiB'", "a whole number with a unit"),
        ("name = \"\\u001b[2J\"", "`\\u{1b}[2J` cannot be a name"),
        ("name = 'caf\u{fffd}'", "save the file as UTF-8"),
        ("\0", "binary"),
    ] {
        assert_refused(&format!("# A cluster.\n{setting}\n{NODE}"), 2, cause);
    }
    assert_refused(&format!("workers = 1\nWorkers = 2\n{NODE}"), 2, "given twice");
    assert_refused(&format!("service = 'kvv'\n[kv]\n{NODE}"), 2, "`service` is `kvv`");
    assert_refused("[node]\nname = 'a'", 1, "[[like this]]");
    assert!(parse("# Nothing.\n").unwrap_err().to_string().contains("empty"));
    assert!(parse("workers = 1").unwrap_err().to_string().contains("no node"));
}

#[test]
fn wrong_nodes_are_refused() {
    let second = |keys: &str| format!("{NODE}[[node]]\n{keys}\n");
    for (address, cause) in [
        ("127.0.0.1:7401", "ports overlap"),
        ("localhost:7399", "ports overlap"),
        ("[::ffff:127.0.0.1]:7400", "ports overlap"),
        ("127.0.0.1:65535", "highest port"),
        ("127.0.0.1:0", "port 0"),
        ("127.0.0.1", "port is missing"),
        ("0.0.0.0:7500", "wildcard"),
        ("224.0.0.1:7500", "one host"),
        ("192.0.2.1:7500", "insecure = true"),
    ] {
        assert_refused(&second(&format!("name = 'b'\naddress = '{address}'")), 6, cause);
    }
    for (name, cause) in [("A", "duplicate name"), ("..", "cannot be"), ("", "1 to 64")] {
        assert_refused(&second(&format!("name = '{name}'\naddress = '[::1]:7500'")), 5, cause);
    }
    for (key, cause) in [
        ("cores = [0]", "one core per worker"),
        ("worker = [{}]", "for each worker"),
        ("worker = [{ address = '127.0.0.1:9' }, {}]", "the two must be equal"),
        ("worker = [{}, { address = '127.0.0.1:7400' }]", "ports overlap"),
        ("worker = [{}, { address = '10.0.0.1:7400' }]", "beyond loopback"),
        ("worker = [{}, { queue = 1 }]", "needs an `interface`"),
        ("worker = [{}, { interface = '../lo' }]", "would not allow"),
        ("worker = [{}, { qeue = 1 }]", "did you mean `queue`"),
        ("cores = '0, 1'", "a list in square brackets"),
        ("dir = 'data/a'", "share the folder"),
        ("redis = '127.0.0.1:7401'", "ports overlap"),
        ("metrics = '[::1]:7501'", "ports overlap"),
        ("listen = '0.0.0.0:7400'", "beyond loopback"),
        ("listen = '127.0.0.1:65535'", "the highest port"),
        ("redis_listen = '127.0.0.1:6379'", "needs `redis`"),
        ("metrics_listen = '127.0.0.1:9400'", "needs `metrics`"),
        ("listen = '127.0.0.1:7400'\nworker = [{ interface = 'lo' }, {}]", "does not go with"),
        ("redis_listen = '[::1]:7501'\nredis = '[::1]:6379'", "ports overlap"),
        ("role = 'leader'", "the choices are both, acceptor, replica"),
    ] {
        assert_refused(&second(&format!("name = 'b'\naddress = '[::1]:7500'\n{key}")), 7, cause);
    }
    assert_refused(&second("name = 'b'"), 4, "needs the key `address`");
}

#[test]
fn nodes_on_different_machines_may_look_alike() {
    let node = |name, host| {
        format!(
            "[[node]]\nname = '{name}'\naddress = '{host}:7400'\ndir = '/var/lib/psmr'\n\
             redis = '0.0.0.0:6379'\nmetrics = '127.0.0.1:9400'\n"
        )
    };
    parse(&format!("insecure = true\n{}{}", node("a", "192.0.2.1"), node("b", "b.test"))).unwrap();
}

#[test]
fn beyond_loopback_takes_tls_and_for_redis_a_password() {
    let node = "[[node]]\nname = 'a'\naddress = '192.0.2.1:7400'\nredis = '192.0.2.1:6379'\n";
    let password = "redis_password_file = 'secret'\n";
    assert_refused(&format!("{password}{node}"), 4, "needs a [tls] table");
    assert_refused(&format!("[tls]\n{node}"), 5, "needs a `redis_password_file`");
    let cluster = parse(&format!("{password}[TLS]\n{node}")).unwrap();
    assert_eq!(cluster.tls.unwrap().dir, Path::new("/etc/psmr/tls"));
    assert_eq!(cluster.redis_password_file.unwrap(), Path::new("/etc/psmr/secret"));

    assert_refused(&format!("tls = true\n{NODE}"), 1, "expected a table");
    assert_refused(&format!("[tls]\n{}", NODE.replace("\"a\"", "'a-'")), 3, "in a certificate");
}

#[test]
fn a_password_in_the_wrong_place_is_not_quoted() {
    for line in ["hunter2", "hunter2==", "redis_password = hunter2", "Password = 'hunter2'"] {
        let message = parse(&format!("{line}\n{NODE}")).unwrap_err().to_string();
        assert!(message.contains("line 1") && !message.contains("hunter2"), "{message}");
    }
}

#[test]
fn wrong_roles_and_streams_are_refused() {
    assert_refused(&nodes(&["acceptor"]), 4, "no replica");
    assert_refused(&nodes(&["replica"]), 4, "no node can be an acceptor");
    let stream =
        |name, acceptors| format!("[[stream]]\nname = '{name}'\nacceptors = {acceptors}\n");
    let without_b = ["0", "1", "all"].map(|name| stream(name, "['a']")).concat();
    let idle = nodes(&["both", "acceptor"]) + &without_b;
    assert_refused(&idle, 8, "`b` is only an acceptor, but of no stream");
    for (streams, line, cause) in [
        (stream("2", "['a']"), 10, "the streams are 0 to 1 and all"),
        (stream("0", "[]"), 11, "no acceptor"),
        (stream("0", "['a', 'a']"), 11, "`a` twice"),
        (stream("0", "['b']"), 11, "cannot be an acceptor"),
        (stream("0", "['z']"), 11, "unknown node `z`"),
        (stream("all", "['a']").repeat(2), 13, "given twice"),
    ] {
        assert_refused(&(nodes(&["both", "replica"]) + &streams), line, cause);
    }
}

#[test]
fn the_services_table_is_checked_like_the_rest() {
    let cluster = parse(&format!("{NODE}[kv]\nlimt = 1\n")).unwrap();
    assert_eq!(
        cluster.settings::<Settings>().unwrap_err().to_string(),
        "cluster file, line 5: unknown key `limt`; did you mean `limit`?"
    );
}

#[test]
fn a_cluster_built_in_code_is_validated() {
    let node = NodeConfig::new("a", "127.0.0.1:7400".parse().unwrap());
    let with = |acceptors| Cluster { nodes: vec![node.clone()], acceptors, ..Cluster::default() };
    assert_eq!(with(vec![vec![0]; 3]).validate(), Ok(()));
    assert!(with(vec![vec![0]; 2]).validate().is_err());
    assert!(with(vec![vec![1]; 3]).validate().is_err());
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("cluster.toml");
    let load = |bytes: &[u8]| {
        std::fs::write(&path, bytes).unwrap();
        Cluster::load(&path).map(|cluster| format!("{cluster:?}"))
    };
    let windows = format!("\u{feff}{}", NODE.replace('\n', "\r\n"));
    let clean = load(NODE.as_bytes()).unwrap();
    for saved in [
        windows.clone().into_bytes(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        [b"# Z\xfcrich\n", NODE.as_bytes()].concat(),
    ] {
        assert_eq!(load(&saved).unwrap(), clean);
    }
    let unmarked = Vec::from_iter(NODE.encode_utf16().flat_map(u16::to_le_bytes));
    let refusal = load(&unmarked).unwrap_err().to_string();
    assert!(refusal.contains("with a byte-order mark"), "{refusal}");
    let huge = load(&vec![b'#'; 2 << 20]).unwrap_err().to_string();
    assert!(huge.contains("cluster.toml") && huge.contains("too large"), "{huge}");
}
