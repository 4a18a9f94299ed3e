//! The `psmr` program: arguments and printing.

mod allocator;
mod backup;
#[cfg(feature = "bench")]
mod bench;
mod check;
mod completions;
mod default_user;
mod dev;
mod discovery;
mod examples;
mod failure;
mod form;
mod init;
mod kv;
mod limit;
mod member;
mod mount;
mod node;
mod output;
mod rdb;
mod rebalance;
mod services;
mod signals;
mod status;
mod target;
mod tune;
mod upgrade;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use psmr_runtime::process::{self, NodeArguments};

use crate::failure::Failure;
use crate::signals::uninterrupted;
use crate::target::TargetOptions;

/// Parallel State-Machine Replication
#[derive(Parser)]
#[command(version, after_help = AFTER_HELP)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    target: TargetOptions,
}

const AFTER_HELP: &str = "\
To begin, run `psmr dev`, and in another terminal `psmr kv insert greeting hello`.
`psmr COMMAND --help` has examples.

Exit status: 0 done; 1 the service or the cluster said no; 2 wrong arguments or cluster
file; 3 cluster unreachable or outcome unknown; 4 the service panicked on a logged command.";

#[derive(Subcommand)]
enum Command {
    /// Run a local cluster until Ctrl-C
    Dev(dev::Arguments),
    /// Write the cluster file and the certificates of a new cluster
    Init(init::Arguments),
    /// Issue, renew, list and revoke a cluster's certificates
    #[command(subcommand)]
    Cert(init::cert::Arguments),
    /// Run one node of a cluster in the foreground
    Node(NodeArguments),
    /// Make empty nodes a new cluster
    Form,
    /// Use the key-value store
    #[command(subcommand)]
    Kv(kv::Arguments),
    /// Mount NetFS on a folder until Ctrl-C
    Mount(mount::Arguments),
    /// Show nodes, streams, coordinators and lag
    Status(status::Arguments),
    /// Compare every replica's digest at one cut
    Check,
    /// Add, remove or replace a node while the cluster serves
    #[command(subcommand)]
    Member(member::Arguments),
    /// Move partitions between groups, to even out their load
    Rebalance(rebalance::Arguments),
    /// Make the newest version active, once every node runs a program that knows it
    Upgrade,
    /// Save the cluster's state to a file, or verify such a file
    Backup(backup::Backup),
    /// Fill a new cluster from a backup
    Restore(backup::Restore),
    /// Fill an empty key-value store from an RDB file of Redis or Valkey
    Import(rdb::Import),
    /// Save the key-value store as an RDB file
    Export(rdb::Export),
    /// Show or change how much the service may store
    Limit(limit::Arguments),
    /// Let the Redis user `default` log in and do everything again
    ResetDefaultUser,
    /// Give each worker a core and a NIC queue, and set this host up for them
    Tune(tune::Arguments),
    /// Measure a cluster, run studies, or test local nodes under faults
    #[cfg(feature = "bench")]
    #[command(subcommand)]
    Bench(Box<bench::Arguments>),
    /// Print the script with which a shell completes psmr's commands
    Completions(completions::Arguments),
}

fn main() -> ExitCode {
    allocator::keep_free_pages();
    process::run_process(run)
}

fn program() -> clap::Command {
    examples::add_to(Arguments::command())
}

fn run() -> Result<(), Failure> {
    let parsed = program().try_get_matches().and_then(|it| Arguments::from_arg_matches(&it));
    let Arguments { command, target } = match parsed {
        Ok(arguments) => arguments,
        Err(error) if error.use_stderr() => return Err(Failure::from(error)),
        Err(help) => return output::print(help.to_string()),
    };
    process::start_logging(match &command {
        Command::Node(node) => Some(&node.name),
        _ => None,
    })?;
    match command {
        Command::Dev(arguments) => dev::run(arguments, &target),
        Command::Init(arguments) => uninterrupted(|| init::run(&arguments, &target)),
        Command::Cert(arguments) => init::cert::run(&arguments, &target),
        Command::Node(arguments) => node::run(&arguments, &target),
        Command::Form => form::run(&target),
        Command::Kv(arguments) => kv::run(arguments, &target),
        Command::Mount(arguments) => mount::run(&arguments, &target),
        Command::Status(arguments) => status::run(&arguments, &target),
        Command::Check => check::run(&target),
        Command::Member(arguments) => member::run(&arguments, &target),
        Command::Rebalance(arguments) => rebalance::run(&arguments, &target),
        Command::Upgrade => upgrade::run(&target),
        Command::Backup(arguments) => backup::backup(&arguments, &target),
        Command::Restore(arguments) => backup::restore(&arguments, &target),
        Command::Import(arguments) => rdb::import(&arguments, &target),
        Command::Export(arguments) => rdb::export(&arguments, &target),
        Command::Limit(arguments) => limit::run(&arguments, &target),
        Command::ResetDefaultUser => default_user::run(&target),
        Command::Tune(arguments) => uninterrupted(|| tune::run(arguments)),
        #[cfg(feature = "bench")]
        Command::Bench(arguments) => bench::run(*arguments, &target),
        Command::Completions(arguments) => completions::run(&arguments, program()),
    }
}
