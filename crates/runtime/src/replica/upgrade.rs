//! Raises the active version, by a command in the log that every group meets for.

use super::runner::HeldGroups;
use crate::service::Service;
use crate::sync::SharedRef;
use crate::version::{Catalog, Version};

/// Converts the state and makes `next` the active version, if that is a step forward. So an upgrade
/// that is decided twice does nothing. Everything is `held`.
pub(super) fn apply<S: Service>(held: &mut HeldGroups<'_, S>, catalog: &Catalog<S>, next: Version) {
    let active = held.owned[0].1.metadata.version;
    let SharedRef::Writable(shared) = &mut held.shared else { return };
    if !next.covers(active) {
        return;
    }
    if next.service > active.service {
        catalog.shared(active.service).convert(shared);
        let partitions = held.owned.iter_mut().flat_map(|(_, group)| &mut group.shard).flatten();
        partitions.for_each(|partition| catalog.partition(active.service).convert(partition));
    }
    held.owned.iter_mut().for_each(|(_, group)| group.metadata.version = next);
}
