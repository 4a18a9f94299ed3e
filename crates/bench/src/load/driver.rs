//! What the load needs to know of a service.

use std::fmt::Debug;

use psmr_kvstore::{Command, Error, KvStore, Reply, Settings};
use psmr_runtime::{Cluster, Service};

use super::files::Files;
use super::requests::Request;
use crate::options::{Parameters, Sizes};

/// Turns requests into one service's commands.
pub(super) trait Driver {
    type Service: Service<Reply: Answer>;

    fn service(&self) -> Self::Service;

    /// `salt` is what is random about anything that the command writes.
    fn command(&self, request: Request, salt: u32) -> <Self::Service as Service>::Command;
}

/// A service's reply.
pub(super) trait Answer: Debug {
    /// Whether a sound service could have given it.
    fn answers(&self, request: Request) -> bool;

    /// Why the service has said no, if it has.
    fn refusal(&self) -> Option<String>;
}

/// The driver for a cluster's service.
#[derive(Debug)]
pub(crate) enum AnyDriver {
    Store(Store),
    Files(Files),
}

impl AnyDriver {
    pub(crate) fn new(
        cluster: &Cluster,
        parameters: &Parameters,
    ) -> Result<Self, psmr_local::Error> {
        Ok(if parameters.workload.is_on_files() {
            AnyDriver::Files(Files::make(cluster, parameters)?)
        } else {
            AnyDriver::Store(Store { settings: cluster.settings()?, sizes: parameters.sizes })
        })
    }

    pub(crate) fn layout(&self) -> Option<String> {
        match self {
            AnyDriver::Store(store) => Some(store.settings.layout.to_string()),
            AnyDriver::Files(_) => None,
        }
    }
}

#[derive(Debug)]
pub(crate) struct Store {
    settings: Settings,
    sizes: Sizes,
}

impl Driver for Store {
    type Service = KvStore;

    fn service(&self) -> KvStore {
        KvStore::new(self.settings)
    }

    #[inline]
    fn command(&self, request: Request, salt: u32) -> Command {
        request.command(self.sizes, salt)
    }
}

impl Answer for Result<Reply, Error> {
    #[inline]
    fn answers(&self, request: Request) -> bool {
        request.accepts(self)
    }

    fn refusal(&self) -> Option<String> {
        self.as_ref().err().map(ToString::to_string)
    }
}
