//! `psmr node`: one node in the foreground.

use std::time::Duration;
use std::{io, process, thread};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use psmr_runtime::{Io, Node, NodeHandle};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::failure::{Failure, UNAVAILABLE};
use crate::services::AnyService;
use crate::target::{self, Target};

/// How long a node's threads get to end, once it has handed over.
const STOP_PATIENCE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The node's name in the cluster file
    #[arg(long)]
    pub(crate) name: String,
    /// auto, uring, epoll or xdp [default: the cluster file's]
    #[arg(long)]
    io: Option<Io>,
}

pub(crate) fn run(arguments: &Arguments, target: &Target) -> Result<(), Failure> {
    let file = target
        .named_file()
        .ok_or_else(|| Failure::usage("a node needs its cluster file: give --config FILE"))?;
    let (mut cluster, service) = target::load(&file)?;
    let me = cluster.node(&arguments.name)?;
    cluster.nodes[me].io = arguments.io.or(cluster.nodes[me].io);
    let config = &cluster.nodes[me];
    // The usual soft limit of 1,024 files is kept low for `select`, which nothing here calls.
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    let node = match service {
        AnyService::Kv(store) => {
            let doors = psmr_kvstore::redis::front_doors(&cluster, me, &store)?;
            Node::start_with_doors(&cluster, &config.name, store, doors)?
        }
        AnyService::NetFs(_) if config.redis.is_some() => {
            return Err(Failure::usage("`redis` needs `service = \"kv\"`, and this is `netfs`"));
        }
        AnyService::NetFs(fs) => Node::start(&cluster, &config.name, fs)?,
    };
    supervise(&node.handle()).map_err(Failure::unavailable)?;
    Ok(node.wait()?)
}

/// Tells systemd when the node has started, and shuts the node down on a signal. Until now a signal has
/// simply ended the process, which had nothing to hand over.
fn supervise(node: &NodeHandle) -> io::Result<()> {
    let (mut signals, stopper, starter) =
        (Signals::new([SIGTERM, SIGINT])?, node.clone(), node.clone());
    thread::Builder::new().name("signals".into()).spawn(move || {
        signals.forever().next();
        tracing::info!("handing over, and stopping");
        notify(&[NotifyState::Stopping]);
        stopper.shut_down();
        // Nothing that was acknowledged is lost by this, which is no worse than a crash.
        thread::sleep(STOP_PATIENCE);
        tracing::error!(
            "exiting although a thread of the node is stuck, in the service or the disk"
        );
        process::exit(UNAVAILABLE.into());
    })?;
    thread::Builder::new().name("start".into()).spawn(move || {
        if starter.wait_until_started().is_some() {
            notify(&[NotifyState::Ready]);
        }
    })?;
    Ok(())
}

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!("cannot notify the service manager: {error}");
    }
}
