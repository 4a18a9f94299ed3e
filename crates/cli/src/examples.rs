//! The examples that end each command's `--help`.

use clap::Command;

/// What each does, and how it is typed. A command shows all its own, and the first of each subcommand.
const EXAMPLES: &[(&str, &str)] = &[
    ("Run three nodes of the key-value store on this host", "psmr dev"),
    ("Run a file system that is gone afterwards", "psmr dev --service netfs --memory"),
    ("Run five nodes on known ports", "psmr dev --nodes 5 --dir ./five --port 7400"),
    ("Prepare three servers", "psmr init --hosts db1,db2,db3 --out ./cluster"),
    (
        "The same for the Debian package, with Redis ports",
        "psmr init --hosts db1,db2,db3 --out ./cluster --data /var/lib/psmr --redis",
    ),
    ("Make all certificates for a file of yours", "psmr cert init --config cluster.toml"),
    ("Give a program its own certificate", "psmr cert issue client billing --config cluster.toml"),
    ("Replace that of node a", "psmr cert renew node a --config cluster.toml"),
    ("See when they expire", "psmr cert list --config cluster.toml"),
    ("Shut a program out", "psmr cert revoke client billing --config cluster.toml"),
    ("After renewing a leaked key", "psmr cert revoke node a --older --config cluster.toml"),
    ("Take a revocation back", "psmr cert reinstate client billing --config cluster.toml"),
    ("Run the node called a", "psmr node --config cluster.toml --name a"),
    ("Once all nodes of a new cluster run", "psmr form --config cluster.toml"),
    ("Add a key", "psmr kv insert colour teal"),
    ("Store a file", "psmr kv insert photo --stdin < photo.jpg"),
    ("Change a key's value", "psmr kv update colour red"),
    ("Set a key in a cluster of yours", "psmr kv put colour blue --config cluster.toml"),
    ("Print a value", "psmr kv read colour"),
    ("Get a file back", "psmr kv read photo --raw > photo.jpg"),
    ("Remove a key", "psmr kv delete colour"),
    ("List the keys that start with a, b or c", "psmr kv range a d"),
    ("List ten keys from m on", "psmr kv range m --limit 10"),
    ("Mount the file system of `psmr dev --service netfs`", "psmr mount ./files"),
    (
        "Mount a cluster's for all users",
        "psmr mount /mnt/netfs --allow-other --config cluster.toml",
    ),
    ("See how the cluster stands", "psmr status"),
    ("Keep looking", "psmr status --watch"),
    ("The same for a script", "psmr status --json --config cluster.toml"),
    ("Make sure that the replicas agree", "psmr check"),
    ("Give a large state ten minutes", "psmr check --timeout 600"),
    ("Admit node d, which is in the cluster file and runs", "psmr member add d"),
    ("Take node c out", "psmr member remove c"),
    ("Give node d the place of node c", "psmr member replace c d"),
    ("Admit an empty node c at a new address", "psmr member replace c"),
    ("Take on the cluster file's [[stream]] tables", "psmr member apply"),
    ("Measure the load, and see what would move", "psmr rebalance --dry-run"),
    ("Move it", "psmr rebalance"),
    ("Move partition 17 to group 1, and 32 to 47 to group 0", "psmr rebalance 17:1 32-47:0"),
    ("Finish an upgrade, once every node runs the new program", "psmr upgrade"),
    ("Save a running cluster", "psmr backup monday.backup"),
    (
        "Save what a stopped node has",
        "psmr backup last.backup --offline --name a --config cluster.toml",
    ),
    ("Compress it on the way", "psmr backup - | gzip > monday.gz"),
    ("Check a backup", "psmr backup verify monday.backup"),
    ("Fill a new cluster", "psmr restore monday.backup --config new.toml"),
    ("The same from standard input", "psmr restore - --config new.toml < monday.backup"),
    ("Take over the data of a Redis", "psmr import dump.rdb"),
    ("Save the store for Redis or Valkey to load", "psmr export dump.rdb"),
    ("See how full the service is", "psmr limit"),
    ("Let it store more", "psmr limit 16GiB"),
    ("After the last Redis administrator's password is lost", "psmr reset-default-user"),
    ("Look at this host", "psmr tune show"),
    ("See what four workers on eth1 would need", "psmr tune plan --interface eth1 --workers 4"),
    ("Make those settings, as root", "psmr tune apply --interface eth1 --workers 4"),
    ("Check that they still hold", "psmr tune verify"),
    ("Undo them", "psmr tune revert"),
    ("Measure updates on three local nodes", "psmr bench run --workload update --keys 1000000"),
    ("Run YCSB's workload A beside Redis", "psmr bench run --workload ycsb-a --memory --redis"),
    ("Measure a cluster of yours", "psmr bench run --workload read --config cluster.toml --json"),
    ("Take a first look at every study", "psmr bench study all --out ./results --quick"),
    ("Compare one replica of each of two systems", "psmr bench alone --systems smr,psmr:2"),
    ("Strike local nodes for a minute", "psmr bench faults"),
    ("Repeat the faults of a run", "psmr bench faults --seed 7 --rounds 20 --faults kill,pause"),
    ("Complete in bash", "psmr completions bash > ~/.local/share/bash-completion/completions/psmr"),
    ("Complete in fish", "psmr completions fish > ~/.config/fish/completions/psmr.fish"),
];

/// Adds the examples to the help of each command under `program`.
pub(crate) fn add_to(program: Command) -> Command {
    program.mut_subcommands(|command| add(command, "psmr"))
}

fn add(command: Command, parent: &str) -> Command {
    let path = format!("{parent} {}", command.get_name());
    let shown: Vec<_> = if command.is_subcommand_required_set() {
        let first = |each: &Command| of(format!("{path} {}", each.get_name())).next();
        command.get_subcommands().filter_map(first).collect()
    } else {
        of(path.clone()).collect()
    };
    let notes = command.get_after_help().map_or(String::new(), |notes| format!("{notes}\n\n"));
    let lines: String =
        shown.iter().map(|(what, line)| format!("\n  # {what}\n  {line}")).collect();
    command.after_help(format!("{notes}Examples:{lines}")).mut_subcommands(|each| add(each, &path))
}

/// The examples of the command that is typed as `path`.
fn of(path: String) -> impl Iterator<Item = &'static (&'static str, &'static str)> {
    EXAMPLES.iter().filter(move |(_, line)| format!("{line} ").starts_with(&format!("{path} ")))
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;
    use crate::{Arguments, program};

    #[test]
    fn every_example_parses() {
        for (_, line) in EXAMPLES {
            let words = line.split(' ').take_while(|word| !["<", ">", "|"].contains(word));
            if let Err(error) = Arguments::try_parse_from(words) {
                panic!("{line}\n{error}");
            }
        }
    }

    #[test]
    fn every_command_shows_an_example_and_is_in_the_manual() {
        fn visit(parent: &Command, path: &str) {
            for command in parent.get_subcommands().filter(|command| !command.is_hide_set()) {
                let path = format!("{path} {}", command.get_name());
                let help = command.clone().render_long_help().to_string();
                assert!(help.contains(&format!("\n  {path}")), "`{path}` needs an example");
                visit(command, &path);
            }
        }
        visit(&program(), "psmr");

        let manual = include_str!("../../../docs/command-line.md");
        for command in program().get_subcommands().filter(|command| !command.is_hide_set()) {
            let name = format!("`psmr {}`", command.get_name());
            let is_heading = |line: &str| line.starts_with("## ") && line.contains(&name);
            assert!(manual.lines().any(is_heading), "{name} needs a section in the manual");
        }
    }
}
