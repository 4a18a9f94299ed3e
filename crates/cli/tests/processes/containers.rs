//! What a container gives a node: a network of its own behind published ports, and a CPU quota.

use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::{fs, io, thread};

use psmr_local::Network;
use redis::Commands as _;

use crate::operating::get;
use crate::support::{NODES, PROGRAM, Run, Running, can_make_networks, has, wait_until};

/// Passes on what arrives at a `port` of this network, as a container engine's proxy does.
fn publish(port: u16, to: (Ipv4Addr, u16)) {
    let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).unwrap();
    let pass_on = |from: &TcpStream, to: &TcpStream| {
        let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
        let _ = to.set_nodelay(true);
        thread::spawn(move || {
            let _ = io::copy(&mut from, &mut to);
            to.shutdown(Shutdown::Both)
        });
    };
    thread::spawn(move || {
        for outer in listener.incoming().flatten() {
            let Ok(inner) = TcpStream::connect(to) else { continue };
            pass_on(&outer, &inner);
            pass_on(&inner, &outer);
        }
    });
}

#[test]
fn nodes_that_all_listen_alike_are_reached_through_published_ports() {
    if !can_make_networks() {
        return;
    }
    let network = Arc::new(Network::new(NODES.len()).unwrap());
    let inside = || {
        let (host, mut file) =
            (Network::address_on(0, NODES.len()), "insecure = true\n".to_owned());
        for (node, name) in NODES.iter().enumerate() {
            let first = 17_000 + 10 * node as u16;
            for (port, own) in (first..).zip([7400, 7401, 6379, 9400]) {
                publish(port, (Network::address_on(0, node), own));
            }
            let (redis, metrics) = (first + 2, first + 3);
            file += &format!(
                "[[node]]\nname = '{name}'\naddress = '{host}:{first}'\nlisten = '0.0.0.0:7400'\n\
                 redis = '{host}:{redis}'\nredis_listen = '0.0.0.0:6379'\n\
                 metrics = '{host}:{metrics}'\nmetrics_listen = '0.0.0.0:9400'\n"
            );
        }
        let mut running = Running::start_on(&network, &file);
        let mut door = redis::Client::open(format!("redis://{host}:17012")).unwrap();
        wait_until("the door writes", || door.set::<_, _, ()>("key", "value").is_ok());
        running.local.wipe("c").unwrap();
        running.restart(&["c"]);
        running.assert_healthy();
        assert_eq!(running.psmr("kv read key").succeeds(), "value\n");
        wait_until("c is healthy", || get(&format!("{host}:17023"), "/health").0 == 200);
        Ok(())
    };
    network.hub().run(inside).unwrap();
}

/// A cgroup with half a core, under this process's own.
struct Quota(PathBuf);

impl Quota {
    fn new() -> Option<Quota> {
        let own = fs::read_to_string("/proc/self/cgroup").ok()?;
        let path_in = |hierarchy: &str| {
            let mut lines = own.lines().map(|line| Vec::from_iter(line.splitn(3, ':')));
            let line = lines.find(|line| line[1].split(',').any(|it| it == hierarchy))?;
            Some(Path::new("/sys/fs/cgroup").join(hierarchy).join(&line[2][1..]))
        };
        let first_version = path_in("cpu").map(|it| (it, "cpu.cfs_quota_us"));
        let (parent, file) = first_version.or_else(|| Some((path_in("")?, "cpu.max")))?;
        let quota = Quota(parent.join(format!("psmr-test-{}", std::process::id())));
        fs::create_dir(&quota.0).and_then(|()| fs::write(quota.0.join(file), "50000")).ok()?;
        Some(quota)
    }
}

impl Drop for Quota {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.0);
    }
}

/// The cores that each worker of a process may run on.
fn affinities(pid: &str) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap();
    let statuses = threads.filter_map(|it| fs::read_to_string(it.ok()?.path().join("status")).ok());
    let workers = statuses.filter(|status| status.starts_with("Name:\tworker-"));
    workers.map(|status| allowed_cores(&status)).collect()
}

fn allowed_cores(status: &str) -> String {
    status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:\t")).unwrap().into()
}

#[test]
fn under_a_cpu_quota_a_node_pins_no_worker() {
    let quota = Quota::new().filter(|_| thread::available_parallelism().unwrap().get() > 1);
    if !has("root, two cores and a cgroup with the CPU controller", quota.is_some()) {
        return;
    }
    let (members, mut running) = (quota.as_ref().unwrap().0.join("cgroup.procs"), Running::start());
    let all = allowed_cores(&fs::read_to_string("/proc/thread-self/status").unwrap());
    let free = affinities(&running.local.pid("a").unwrap().to_string());
    assert!(free.len() == 2 && !free.contains(&all), "{free:?}");

    running.kill(&["a"]);
    let mut node = Command::new("sh");
    node.args(["-c", "echo $$ >\"$0\" && exec \"$@\""]).arg(&members).arg(PROGRAM);
    node.args(["node", "--name", "a", "--config"]).arg(running.local.config());
    running.adopt_guest("a", node);
    running.wait_for_state("a", "member");
    assert_eq!(affinities(fs::read_to_string(&members).unwrap().trim()), [&*all; 2]);
    assert!(running.node_status("a")["workers"][0]["core"].is_null());
    running.assert_replicas_agree();
}
