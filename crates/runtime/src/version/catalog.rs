//! How each version that a program knows stores the service's state.

use serde::{Deserialize, Serialize};

use super::{Program, Version};
use crate::service::{EarlierVersion, Encoding, Service};

/// What stored state can be used for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Origin {
    pub(crate) service: String,
    settings: String,
    pub(crate) partitions: usize,
}

impl Origin {
    /// Says why state of this origin and `version` is of no use to a `program` that runs `service`
    /// with so many `partitions`.
    pub(crate) fn check(
        &self,
        version: Version,
        program: &Program,
        (service, partitions): (&str, usize),
    ) -> Result<(), String> {
        let differs = |key, stored: &str, ours: &str| {
            Err(format!("{key} is {stored:?} there, and {ours:?} in the cluster file"))
        };
        if self.service != service {
            return differs("the service", &self.service, service);
        }
        program.check(version).map_err(|cause| format!("it is of {cause}"))?;
        let settings = program.settings(version.service).unwrap_or_default();
        if self.settings != settings {
            return differs("the service's set-up", &self.settings, settings);
        }
        if self.partitions != partitions {
            return differs("partitions", &self.partitions.to_string(), &partitions.to_string());
        }
        Ok(())
    }
}

pub(crate) struct Catalog<S: Service> {
    pub(crate) program: Program,
    pub(crate) partitions: usize,
    current: EarlierVersion<S>,
    earlier: Vec<EarlierVersion<S>>,
}

impl<S: Service> Catalog<S> {
    pub(crate) fn new(service: &S, partitions: usize) -> Self {
        let (current, earlier) = (EarlierVersion::new(S::VERSION), service.earlier_versions());
        Self { program: Program::of(service), partitions, current, earlier }
    }

    /// Of the state that is stored in a known `version`.
    pub(crate) fn origin(&self, version: Version) -> Origin {
        let settings = self.program.settings(version.service).unwrap_or_default().into();
        Origin { service: S::NAME.into(), settings, partitions: self.partitions }
    }

    /// Says why state of this `origin` and `version` is of no use here.
    pub(crate) fn check(&self, origin: &Origin, version: Version) -> Result<(), String> {
        origin.check(version, &self.program, (S::NAME, self.partitions))
    }

    /// In a known `version` of the service.
    pub(crate) fn shared(&self, version: u32) -> &dyn Encoding<S::Shared> {
        &*self.find(version).shared
    }

    /// In a known `version` of the service.
    pub(crate) fn partition(&self, version: u32) -> &dyn Encoding<S::Partition> {
        &*self.find(version).partition
    }

    fn find(&self, version: u32) -> &EarlierVersion<S> {
        self.earlier.iter().find(|it| it.number == version).unwrap_or(&self.current)
    }
}
