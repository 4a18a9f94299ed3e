//! Clients in Sentinel and in cluster mode find another node when theirs dies, stops or is cut off.

use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use psmr_kvstore::{KvStore, Reply};
use psmr_local::{Network, RedisPorts};
use psmr_runtime::{Client, Storage};

use crate::clients::program;
use crate::doors::assert_starts;
use crate::support::{
    Home, NODES, PATIENCE, Run, Running, can_make_networks, installed, wait_for, wait_until,
};
use crate::wire::{Connection, encode};

const PROMISE: Duration = Duration::from_secs(3);
const PASSWORD: &str = "correct-horse";

const LIBRARIES: [(&str, &str); 5] = [
    ("failover.py", "sentinel"),
    ("failover.py", "cluster"),
    ("failover.mjs", "ioredis-sentinel"),
    ("failover.mjs", "ioredis-cluster"),
    ("failover.mjs", "node-redis-sentinel"),
];

/// A program for each library, which raises the counter that is named after its mode.
struct Applications {
    children: Vec<Child>,
    native: Client<KvStore>,
}

impl Applications {
    /// They know the master's address first, so that they lose their Sentinel with it.
    fn start(running: &Running) -> Option<Applications> {
        installed("redis-cli")?;
        let (cluster, master) = (running.local.cluster(), agreed_master(running));
        let address = |node: usize| cluster.nodes[(master + node) % 3].redis.clone().unwrap();
        let start = |(file, mode): (&str, &str)| {
            let mut command = program(file)?;
            command.args([mode, mode]).args([0, 1, 2].map(|node| address(node).to_string()));
            command.env_remove("CA_FILE").env_remove("PASSWORD");
            if cluster.tls.is_some() {
                command
                    .env("CA_FILE", running.home.path().join("tls/ca.pem"))
                    .env("PASSWORD", PASSWORD);
            }
            Some(command.stdin(Stdio::piped()).spawn().unwrap())
        };
        let children = LIBRARIES.into_iter().map(start).collect::<Option<_>>()?;
        let mut applications = Applications { children, native: running.client() };
        applications.wait_for_progress();
        Some(applications)
    }

    /// Returns when each has counted on. One command of each may have been under way.
    fn wait_for_progress(&mut self) -> [(&'static str, Instant); 5] {
        let mut goals = LIBRARIES.map(|(_, mode)| (mode, self.count(mode) + 2, None));
        wait_for("every library goes on", || {
            assert!(self.children.iter_mut().all(|child| child.try_wait().unwrap().is_none()));
            for (mode, goal, reached) in &mut goals {
                *reached = reached.or_else(|| (self.count(mode) >= *goal).then(Instant::now));
            }
            goals.iter().all(|goal| goal.2.is_some()).then(|| goals.map(|it| (it.0, it.2.unwrap())))
        })
    }

    #[track_caller]
    fn assert_they_outlast(&mut self, fault: &str, strike: impl FnOnce()) {
        let started = Instant::now();
        strike();
        let waits = self.wait_for_progress().map(|(mode, at)| (mode, at - started));
        println!("after {fault}: {waits:.2?}");
        assert!(waits.iter().all(|(_, wait)| *wait < PROMISE), "after {fault}: {waits:.2?}");
    }

    fn count(&self, key: &str) -> u64 {
        match self.native.call(psmr_kvstore::Command::read(key)).unwrap() {
            Ok(Reply::Value(text)) => str::from_utf8(&text).unwrap().parse().unwrap(),
            _ => 0,
        }
    }
}

impl Drop for Applications {
    fn drop(&mut self) {
        for child in &mut self.children {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

/// The index of the master, once every node has heard that all serve.
fn agreed_master(running: &Running) -> usize {
    let cluster = running.local.cluster();
    let ask = |node: usize| {
        let (address, mut cli) =
            (cluster.nodes[node].redis.as_ref().unwrap(), Command::new("redis-cli"));
        cli.args(["-h", address.host(), "-p", &address.port().to_string()]);
        if cluster.tls.is_some() {
            cli.current_dir(running.home.path()).env("REDISCLI_AUTH", PASSWORD);
            cli.args(["--tls", "--cacert", "tls/ca.pem"]);
        }
        let lines = cli.args(["cluster", "nodes"]).succeeds();
        let master = lines
            .lines()
            .find(|line| line.contains("master"))
            .filter(|_| !lines.contains("fail"))?;
        cluster
            .nodes
            .iter()
            .position(|it| master.contains(&format!(" {}@", it.redis.as_ref().unwrap())))
    };
    wait_for("the nodes agree on a master", || {
        let masters = [0, 1, 2].map(ask);
        masters[0].filter(|_| masters == [masters[0]; 3])
    })
}

fn outlast_death_and_a_stop(mut running: Running) {
    let Some(mut applications) = Applications::start(&running) else { return };
    let first = NODES[agreed_master(&running)];
    applications.assert_they_outlast("a kill", || running.kill(&[first]));
    running.restart(&[first]);
    running.wait_ready();

    let second = NODES[agreed_master(&running)];
    assert_ne!(second, first, "a node that comes back takes no clients from another");
    applications
        .assert_they_outlast("a stop", || running.local.shut_down(second, PATIENCE).unwrap());
}

#[test]
fn libraries_go_on_when_their_node_dies_or_stops() {
    outlast_death_and_a_stop(Running::redis_with(|options| options.storage = Storage::Disk));
}

#[test]
fn libraries_go_on_with_tls_and_a_password() {
    let home = Home::new();
    home.write("password", PASSWORD);
    outlast_death_and_a_stop(Running::start_in(home, |options| {
        (options.tls, options.redis) = (true, Some(RedisPorts::Any));
        options.extra_lines.push("redis_password_file = 'password'".into());
    }));
}

#[test]
fn libraries_leave_a_node_that_they_reach_and_the_others_do_not() {
    if !can_make_networks() {
        return;
    }
    let network = Arc::new(Network::new(NODES.len()).unwrap());
    let mut file = "storage = 'memory'\ninsecure = true\n".to_owned();
    for (node, name) in NODES.iter().enumerate() {
        let host = Network::address_on(0, node);
        file +=
            &format!("[[node]]\nname = '{name}'\naddress = '{host}:7400'\nredis = '{host}:6379'\n");
    }
    let inside = || {
        let running = Running::start_on(&network, &file);
        let Some(mut applications) = Applications::start(&running) else { return Ok(()) };
        let master = agreed_master(&running);
        for other in [1, 2].map(|step| (master + step) % 3) {
            network.cut(master, other).and_then(|()| network.cut(other, master)).unwrap();
        }
        applications.assert_they_outlast("a cut", || {});
        Ok(())
    };
    network.hub().run(inside).unwrap();
}

fn subscribe(running: &Running, node: usize, request: &str) -> Connection {
    let mut client = running.connect(node);
    client.ask(request);
    client
}

#[test]
fn sentinels_describe_the_nodes_and_announce_a_frozen_master() {
    let Some(_) = installed("redis-cli") else { return };
    let mut running = Running::redis_with(|options| {
        options.extra_lines.push("redis_master_name = 'cache'".into());
    });
    let old = agreed_master(&running);
    let (witness, port) = ((old + 1) % 3, running.port(old));
    let mut client = running.connect(witness);
    assert_eq!(
        client.ask("sentinel get-master-addr-by-name cache"),
        format!("[127.0.0.1, {port}]")
    );
    assert_eq!(client.ask("sentinel get-master-addr-by-name mymaster"), "*-1");
    assert_eq!(client.ask("sentinel master mymaster"), "-ERR No such master with that name");
    assert_starts(
        &client.ask("sentinel masters"),
        &format!("[[name, cache, ip, 127.0.0.1, port, {port}, "),
    );
    assert_starts(&client.ask("sentinel ckquorum cache"), "+OK 3 usable");
    for others in ["replicas", "sentinels"] {
        assert_eq!(client.call(&format!("sentinel {others} cache")).items().len(), 2);
    }
    assert_starts(&client.ask("cluster slots"), &format!("[[:0, :16383, [127.0.0.1, :{port}, "));
    assert_eq!(client.ask("cluster shards").matches("health, online").count(), 3);
    let replies = client.pipeline(["role", "wait 2 0", "readonly", "cluster keyslot {foo}bar"]);
    assert_eq!(replies, ["[master, :0, []]", ":1", "+OK", ":12182"]);
    client.ask("client setinfo lib-name SE.Redis");
    assert_eq!(client.ask("cluster nodes"), "-ERR This instance has cluster support disabled");

    let [mut switches, mut downs, mut application] =
        ["subscribe +switch-master", "psubscribe [-+]sdown", "psubscribe *"]
            .map(|it| subscribe(&running, witness, it));
    running.pause(NODES[old]);
    assert_eq!(downs.read().items()[3].to_string(), format!("master cache 127.0.0.1 {port}"));
    let switch = switches.read().items()[2].to_string();
    let new_port = switch.strip_prefix(&format!("cache 127.0.0.1 {port} 127.0.0.1 ")).unwrap();
    wait_until("it is a replica that is down", || {
        client.ask("sentinel replicas cache").contains("s_down")
    });
    assert_eq!(client.ask("publish news first"), ":1");
    assert_eq!(application.read().to_string(), "[pmessage, *, news, first]");

    running.local.resume(NODES[old]).unwrap();
    assert_eq!(running.port(agreed_master(&running)).to_string(), new_port);
}

#[test]
fn a_node_without_a_quorum_sends_clients_away_only_if_some_have_asked_the_way() {
    let mut running = Running::redis();
    let [mut standalone, mut blocked] = [0, 0].map(|node| running.connect(node));
    blocked.send(&encode(["blpop", "jobs", "0"]));
    wait_until("it is blocked", || standalone.ask("info clients").contains("blocked_clients:1"));
    running.kill(&["b", "c"]);
    for _ in 0..2 {
        assert_starts(&standalone.ask("get key"), "-TRYAGAIN not done");
    }

    assert_starts(&running.connect(0).ask("sentinel masters"), "-ERR neither this node nor any");
    let reply = blocked.last_words();
    assert!(reply == "*-1\r\n" || reply.contains(" not done: "), "{reply}");
    assert_eq!(standalone.last_words(), "");
    let mut late = running.connect(0);
    assert!(late.ask("cluster info").contains("cluster_state:fail"));
    late.send(&encode(["incr", "count"]));
    assert_starts(&late.last_words(), "-CLUSTERDOWN not done");
}
