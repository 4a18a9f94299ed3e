//! Follows `docs/deployment.md` word for word, with namespaces for servers.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::{env, thread};

use psmr_local::Network;

use crate::support::{Home, NODES, PROGRAM, Run, can_make_networks, installed};

const PAGE: &str = include_str!("../../../../../../docs/deployment.md");
const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/processes/security/deployment");
const BUILD_DEB: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../packaging/build-deb");

/// The page's commands, but for those under the heading `passed_over`.
fn commands(passed_over: &str) -> String {
    assert!(PAGE.lines().any(|line| line == passed_over));
    let sections = PAGE.split("\n#").filter(|section| !section.starts_with(&passed_over[1..]));
    let blocks = sections.flat_map(|section| section.split("```sh\n").skip(1));
    blocks.map(|block| block.split_once("```").unwrap().0).collect()
}

fn address(host: usize) -> String {
    format!("10.0.0.{}", host + 1)
}

/// Three servers, and the operator's machine with the package and its program.
struct Site {
    servers: Vec<Child>,
    network: Network,
    home: Home,
}

impl Site {
    fn new() -> Option<Site> {
        let programs = ["apt-get", "dpkg-shlibdeps", "redis-cli", "nsenter", "setpriv"];
        if !can_make_networks() || programs.iter().any(|name| installed(name).is_none()) {
            return None;
        }
        let network = Network::with_links(NODES.len(), 1, 1).unwrap();
        let mut site = Site { servers: Vec::new(), network, home: Home::new() };
        (0..NODES.len()).for_each(|server| site.boot(server));
        let mut build = Command::new(BUILD_DEB);
        build.arg(PROGRAM).arg(site.home.path()).env("DPKG_DEB_COMPRESSOR_TYPE", "none").succeeds();
        site.shell(&format!(
            "ip address add {}/24 dev bridge0; dpkg-deb --extract psmr_*.deb root",
            address(NODES.len())
        ));
        Some(site)
    }

    fn boot(&mut self, server: usize) {
        let mut command = Command::new(format!("{SCRIPTS}/server"));
        command.arg(address(server)).stdin(Stdio::piped()).stdout(Stdio::piped());
        let spawned = self.network.node(server).run(|| Ok(command.spawn())).unwrap();
        let child = self.servers.push_mut(spawned.unwrap());
        let said = BufReader::new(child.stdout.take().unwrap()).lines().next();
        // Until then, what is done on the server would be done to this machine's own files.
        assert_eq!(said.transpose().unwrap().as_deref(), Some("ready"));
        self.home.write(&address(server), &child.id().to_string());
    }

    /// Runs a script on the operator's machine, and returns what it prints.
    fn shell(&self, script: &str) -> String {
        let (home, path) = (self.home.path(), env::var("PATH").unwrap());
        let path = format!("{SCRIPTS}/bin:{}/root/usr/bin:{path}", home.display());
        let mut command = Command::new("bash");
        command.args(["-euo", "pipefail", "-c", script]).current_dir(home).stdin(Stdio::null());
        command.env_clear().env("HOME", home).env("PATH", path);
        self.network.hub().run(|| Ok(command.succeeds())).unwrap()
    }

    fn on(&self, server: usize, script: &str) -> String {
        self.shell(&format!("ssh root@{} '{script}'", address(server)))
    }

    fn follow(&self, passed_over: &str) {
        let printed = self.shell(&commands(passed_over));
        assert_eq!(printed.lines().filter(|&line| line == "hello").count(), 2, "{printed}");
        for (server, name) in NODES.iter().enumerate() {
            let keys = format!("ca.pem\nnode-{name}.pem\nredis-password\n");
            assert_eq!(self.on(server, "ls /etc/psmr/tls"), keys);
            assert_eq!(self.on(server, "find /etc/psmr /var/lib/psmr -prune -perm /o=rwx"), "");
            assert_eq!(self.on(server, "stat -c %U /proc/$(cat /run/psmr.pid)"), "psmr\n");
        }
        let after_renewal = "psmr kv read greeting --config cluster/cluster.toml --timeout 60";
        assert_eq!(self.shell(after_renewal), "hello\n");
        assert!(self.shell("redis-cli -h 10.0.0.1 ping").contains("this port needs TLS"));
        let wrong = "redis-cli -h 10.0.0.1 --tls --cacert cluster/tls/ca.pem auth wrong";
        assert!(self.shell(wrong).starts_with("WRONGPASS"));
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        for server in &mut self.servers {
            if thread::panicking() {
                let log =
                    std::fs::read_to_string(format!("/proc/{}/root/var/log/psmr.log", server.id()));
                eprintln!("--- the log of a node\n{}", log.unwrap_or_default());
            }
            // This closes its input first.
            let _ = server.wait();
        }
    }
}

#[test]
fn with_the_debian_package() {
    let Some(site) = Site::new() else { return };
    site.follow("### Without systemd");
}

#[test]
fn without_systemd() {
    let Some(site) = Site::new() else { return };
    site.follow("### With the Debian package and systemd");

    // Only the node can tell that a host name leads beyond loopback.
    let node = "[[node]]\nname = 'a'\naddress = 'one.test:7500'\nredis = 'one.test:6500'";
    site.on(0, "echo 10.0.0.1 one.test >>/etc/hosts");
    for (tls, lack) in [("", "a [tls] table"), ("[tls]", "a password")] {
        site.home.write("named.toml", &format!("storage = 'memory'\n{tls}\n{node}"));
        site.shell("scp named.toml root@10.0.0.1:/etc/psmr/named.toml");
        let said = site.on(0, "psmr node --config /etc/psmr/named.toml --name a 2>&1; echo $?");
        assert!(said.ends_with(&format!("needs {lack}, or `insecure = true`\n2\n")), "{said}");
    }
}
