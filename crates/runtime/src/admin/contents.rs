//! What a backup holds, for a program that turns it into another format or back.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use psmr_storage::snapshot::Decoder;

use super::AdminError;
use super::backup::BackupFile;
use crate::cluster::Cluster;
use crate::replica::{Loader, Manifest, Snapshot};
use crate::service::{Service, State};
use crate::support::Numa;
use crate::version::{Catalog, Founding};

/// The whole state of a service, in this process's memory.
pub struct Contents<S: Service> {
    snapshot: Snapshot<S>,
    catalog: Arc<Catalog<S>>,
}

impl<S: Service> Contents<S> {
    /// Those of `cluster` if it were formed now.
    pub fn new(cluster: &Cluster, service: &S) -> Self {
        let catalog = Arc::new(Catalog::new(service, cluster.partitions));
        let founding = Founding::at(catalog.program.newest());
        Self { snapshot: Snapshot::new(cluster, service, founding), catalog }
    }

    /// Those of the backup of `cluster` at `path`.
    pub fn read(cluster: &Cluster, service: &S, path: &Path) -> Result<Self, AdminError> {
        let catalog = Arc::new(Catalog::new(service, cluster.partitions));
        let snapshot = load(path, &catalog)
            .map_err(|cause| AdminError::Invalid(format!("cannot read the backup: {cause}")))?;
        Ok(Self { snapshot, catalog })
    }

    /// Lends all of it, as to a command at the time zero.
    pub fn state(&mut self) -> State<'_, S> {
        self.snapshot.state()
    }

    /// Writes them as a backup.
    pub fn write(self, path: &Path) -> Result<u64, AdminError> {
        BackupFile::create(path)?.fill(self.snapshot, self.catalog, Default::default())
    }
}

fn load<S: Service>(
    path: &Path,
    catalog: &Arc<Catalog<S>>,
) -> Result<Snapshot<S>, Box<dyn std::error::Error>> {
    let (file, mut decoder, mut loader) = (File::open(path)?, Decoder::named("it"), None);
    let mut bytes = Vec::new();
    while (&file).take(1 << 20).read_to_end(&mut bytes)? > 0 {
        decoder.feed(&bytes);
        bytes.clear();
        while let Some(piece) = decoder.next_piece()? {
            let start = |Manifest { cluster, cut, .. }| {
                Loader::new(catalog.clone(), cluster, cut.groups.len(), &Numa::default())
            };
            loader = loader.or_else(|| Manifest::decode(&piece).map(start));
            loader.as_mut().ok_or("it has no manifest")?.push(&piece)?;
        }
    }
    Ok(loader.filter(|_| decoder.is_finished()).ok_or("it is cut short")?.finish()?)
}
