//! `psmr node`: one node in the foreground.

use psmr_kvstore::{KvStore, redis};
use psmr_netfs::NetFs;
use psmr_runtime::Cluster;
use psmr_runtime::process::{self, NodeArguments, NodeProgram};

use crate::allocator;
use crate::failure::Failure;
use crate::services::BuiltIn;
use crate::target::TargetOptions;

const INSTEAD: &str = "run its own program: `PROGRAM node --config FILE --name NAME`";

pub(crate) fn run(arguments: &NodeArguments, target: &TargetOptions) -> Result<(), Failure> {
    process::run_node(|| {
        let file = target
            .named_file()
            .ok_or_else(|| Failure::usage("a node needs its cluster file: give --config FILE"))?;
        let cluster = Cluster::load(file)?;
        let node = match BuiltIn::require(&cluster, INSTEAD)? {
            BuiltIn::Kv(_) => {
                let me = cluster.node(&arguments.name)?;
                redis::reserve_script_heaps(&cluster, me).map_err(Failure::usage)?;
                NodeProgram::new(KvStore::new)
                    .with_doors(redis::front_doors)
                    .start(cluster, arguments)
            }
            BuiltIn::NetFs(_) => NodeProgram::new(NetFs::new).start(cluster, arguments),
        }?;
        allocator::return_free_pages().map_err(Failure::unavailable)?;
        Ok(node)
    })
}
