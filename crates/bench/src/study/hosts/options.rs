//! Other hosts, and how to reach them.

use psmr_local::Error;

/// Where the nodes and the clients of a study run, if not here.
#[derive(Clone, Debug)]
pub struct HostOptions {
    /// A program and its first arguments, such as `ssh`. A host and a command are added to them.
    pub launcher: Vec<String>,
    /// The `psmr` program on every host.
    pub binary: String,
    /// The hosts that take the nodes in turn, replicas first. Each is a name or an address, which its
    /// nodes listen on, and may have `user@` before it.
    pub nodes: Vec<String>,
    /// The hosts that share the clients. Without any, the clients run in this process.
    pub clients: Vec<String>,
}

impl HostOptions {
    /// Some launchers hand their words to a shell and others do not, so no word may need quoting.
    pub(in crate::study) fn check(&self) -> Result<(), Error> {
        let is_plain = |word: &str, others: &str| {
            let allowed = |c: char| c.is_ascii_alphanumeric() || others.contains(c);
            !word.is_empty() && !word.starts_with('-') && word.chars().all(allowed)
        };
        let is_odd = |host: &&String| !is_plain(host, "-_.:@") || !is_plain(address(host), "-_.:");
        let cause = if self.launcher.is_empty() {
            "the launcher is empty".into()
        } else if self.nodes.is_empty() {
            "no host is given for the nodes".into()
        } else if let Some(host) = self.nodes.iter().chain(&self.clients).find(is_odd) {
            format!("{host:?} is not a host's name or address")
        } else if !is_plain(&self.binary, "-_.:@/+~") {
            format!("a launcher cannot be given the path {:?}: choose a plainer one", self.binary)
        } else {
            return Ok(());
        };
        Err(Error::Invalid(cause))
    }

    /// What starts an agent on the `host`.
    pub(super) fn command<'a>(&'a self, host: &'a str) -> Vec<&'a str> {
        let launcher = self.launcher.iter().map(String::as_str);
        launcher.chain([host, &self.binary, "bench", "agent"]).collect()
    }
}

pub(super) fn address(host: &str) -> &str {
    host.rsplit_once('@').map_or(host, |(_, address)| address)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_word_reaches_a_launcher_that_it_could_take_for_more() {
        let check = |host: &str, binary: &str| {
            let (launcher, nodes) = (vec!["ssh".into()], vec![host.into()]);
            HostOptions { launcher, binary: binary.into(), nodes, clients: Vec::new() }.check()
        };
        for host in ["h1", "me@h1.example", "192.0.2.1", "2001:db8::1"] {
            check(host, "/usr/bin/psmr").unwrap();
        }
        for host in ["", "me@", "-v", "a b", "a;b", "a\"b"] {
            assert!(check(host, "psmr").is_err(), "{host}");
        }
        assert!(check("h1", "/my programs/psmr").is_err());
    }
}
