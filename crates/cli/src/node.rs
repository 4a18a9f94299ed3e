//! `psmr node`: one node in the foreground.

use psmr_runtime::{Io, Node};

use crate::failure::Failure;
use crate::target::{self, Target};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The node's name in the cluster file
    #[arg(long)]
    pub(crate) name: String,
    /// auto, uring or epoll [default: the cluster file's]
    #[arg(long)]
    io: Option<Io>,
}

pub(crate) fn run(arguments: &Arguments, target: &Target) -> Result<(), Failure> {
    let file = target
        .named_file()
        .ok_or_else(|| Failure::usage("a node needs its cluster file: give --config FILE"))?;
    let (mut cluster, store) = target::load(&file)?;
    cluster.io = arguments.io.unwrap_or(cluster.io);
    let config = &cluster.nodes[cluster.node(&arguments.name)?];
    for (key, address) in [("redis", &config.redis), ("metrics", &config.metrics)] {
        if let Some(address) = address {
            tracing::warn!("nothing is served on {address}: this version ignores `{key}`");
        }
    }
    Ok(Node::start(&cluster, &config.name, store)?.wait()?)
}
