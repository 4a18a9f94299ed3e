//! What a node holds, and how its files stand.

use super::{NodeContext, lock};
use crate::security::Validity;
use crate::service::{Occupancy, Service};
use crate::wire::{DiskUse, Resources};

/// What the watcher has last found.
#[derive(Clone, Default)]
pub(crate) struct Findings {
    pub(crate) disk: Option<DiskUse>,
    /// Why files of certificates or of a password have not been reloaded.
    pub(crate) unusable_files: Vec<String>,
}

impl<S: Service> NodeContext<S> {
    pub(crate) fn set_findings(&self, findings: Findings) {
        *lock(&self.findings) = findings;
    }

    pub(crate) fn set_occupancy(&self, worker: usize, occupancy: Option<Occupancy>) {
        *lock(&self.gauges[worker].occupancy) = occupancy;
    }

    pub(crate) fn resources(&self) -> Resources {
        let groups = self.gauges.iter().map(|gauges| *lock(&gauges.occupancy));
        let occupancy = groups.reduce(|sum, each| Some(sum?.plus(each?))).flatten();
        let Findings { disk, unusable_files } = lock(&self.findings).clone();
        Resources { occupancy, disk, certificate: self.tls.get().map(Validity::of), unusable_files }
    }
}
