//! The Redis front door: RESP2, RESP3 and inline commands, on every worker.
//!
//! A door parses what its clients send and answers the commands about their connection. It passes the
//! others to the cluster as a native client would, where the replicas run them and encode the replies.

// Each uses only those before it: `limits`, `parser`, `session`, `client`, `door`.

mod client;
mod door;
// These two are for the tests and the fuzz targets.
#[doc(hidden)]
pub mod limits;
#[doc(hidden)]
pub mod parser;
mod session;

use std::io;
use std::sync::Arc;

use psmr_lua::Interpreter;
use psmr_lua::limits::HEAP_BYTES_MAX;
use psmr_runtime::security::{Password, SecurityError};
use psmr_runtime::{Address, Cluster, FrontDoor, FrontDoors};
use psmr_transport::Network;

use self::door::Door;
use self::session::Server;
use crate::redis_commands::request::{Request, RequestKind};
use crate::redis_commands::users::UsersRequest;
use crate::store::users::{DEFAULT_NAME, Rule};
use crate::{Command, KvStore};

/// The doors of the node at index `node`, if the cluster gives it a `redis` address. Pass them to
/// [`Node::start_with_doors`](psmr_runtime::Node::start_with_doors).
///
/// # Errors
///
/// If the cluster's `redis_password_file` is of no use.
pub fn front_doors(
    cluster: &Cluster,
    node: usize,
    store: &KvStore,
) -> Result<Option<FrontDoors>, SecurityError> {
    let Some(address) = cluster.nodes.get(node).and_then(|node| node.redis.clone()) else {
        return Ok(None);
    };
    let password = cluster.redis_password_file.as_deref().map(Password::read).transpose()?;
    let server =
        Arc::new(Server::new(cluster.clone(), store.clone(), address.clone(), password.clone()));
    let metered = server.clone();
    let doors = FrontDoors::new(address, move |worker, network| {
        Box::new(Door::new(server.clone(), worker, psmr_runtime::random_id(), network))
    });
    Ok(Some(doors.with_password(password).with_metrics(move |page| metered.add_metrics(page))))
}

/// Reserves the addresses in which the workers of the node at index `node` run scripts. Call it before that node
/// starts, even if it has no doors. Otherwise a worker maps them at its first script, and panics if it cannot.
///
/// # Errors
///
/// If the process may not map so much. The text says what is needed.
pub fn reserve_script_heaps(cluster: &Cluster, node: usize) -> io::Result<()> {
    let is_replica = cluster.nodes.get(node).is_some_and(|node| node.replica);
    Interpreter::reserve(if is_replica { cluster.workers } else { 0 }).map_err(|error| {
        let text = format!(
            "cannot map the heaps for scripts, which take {} MiB of addresses, and for a moment 4 GiB more: \
             {error}; raise `ulimit -v` or `LimitAS`, or allow overcommit",
            cluster.workers * (HEAP_BYTES_MAX >> 20)
        );
        io::Error::new(error.kind(), text)
    })
}

/// Makes the user `default` what it is in a new cluster: it may do everything, with the password in
/// `redis_password_file` or else with none.
#[doc(hidden)]
pub fn reset_default_user() -> Command {
    let request = UsersRequest::Set(DEFAULT_NAME.into(), Rule::opening());
    Command::Redis(Request(RequestKind::Users(request.into())))
}

/// One worker's door without a password, for the simulator. All its randomness comes from `seed`.
#[doc(hidden)]
pub fn seeded_door(
    cluster: &Cluster,
    store: KvStore,
    (address, worker): (Address, usize),
    seed: u64,
    network: &mut dyn Network,
) -> Box<dyn FrontDoor> {
    let server = Server::new(cluster.clone(), store, address, None);
    Box::new(Door::new(Arc::new(server), worker, seed, network))
}
