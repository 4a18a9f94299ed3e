//! Certificates, and who they say that a caller is.
//!
//! With [`Cluster::tls`](crate::Cluster::tls), nodes and clients find their files by themselves.
//! A [`Password`] is for a front door whose clients log in.

mod credentials;
mod files;
mod identity;
mod password;
mod reloader;
mod revocations;

#[cfg(test)]
mod tests;

use psmr_transport::{Address, ConnectionId, Network};

pub use crate::cluster::TlsFiles;
pub(crate) use credentials::{Validity, for_caller, for_node, is_early};
pub use files::SecurityError;
pub use password::Password;
pub(crate) use reloader::{RELOAD_INTERVAL, Reloader};
pub(crate) use revocations::Revocations;

// For `psmr cert`.
#[doc(hidden)]
pub use self::{
    credentials::Credentials,
    files::read_pem,
    identity::{Identity, Role},
    revocations::{AUTHORITY_NAME, BACKDATING_S},
};

/// Dials a worker of the node `name`, which with TLS must prove to be that node.
pub(crate) fn dial(network: &mut dyn Network, name: &str, address: &Address) -> ConnectionId {
    network.connect_named(address, &Identity { role: Role::Node, name }.dns_name())
}
