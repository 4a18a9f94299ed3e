//! A frozen slice of the state, which replicas digest and compare.

use std::collections::VecDeque;
use std::sync::Arc;

use psmr_paxos::Slot;

use xxhash_rust::xxh3::Xxh3Default;

use super::GroupMetadata;
use super::runner::HeldGroups;
use super::snapshot::first_part;
use crate::service::Service;
use crate::support::append;
use crate::version::{Catalog, Version};
use crate::wire::{Audit, Slice};

pub(crate) struct FrozenSlice<S: Service> {
    place: (Slot, usize),
    slice: Slice,
    /// Those that are not digested yet.
    partitions: VecDeque<S::Partition>,
    rest: Option<(S::Shared, Vec<GroupMetadata>)>,
    digester: Digester,
    /// The state is digested as this version stores it.
    encoding: (Arc<Catalog<S>>, Version),
}

impl<S: Service> FrozenSlice<S> {
    /// Everything is `held`.
    pub(super) fn of(
        held: &HeldGroups<'_, S>,
        catalog: Arc<Catalog<S>>,
        place: (Slot, usize),
        slice: Slice,
    ) -> Self {
        let (groups, count) = (held.owned.iter().map(|(_, it)| it), held.owned[0].1.shard.len());
        let slice = slice.start.min(count + 1)..slice.end.min(count + 1);
        let find = |index| groups.clone().find_map(|group| group.shard.get(index).cloned()?);
        let metadata_of_groups = || groups.clone().map(|group| group.metadata.clone()).collect();
        let rest =
            slice.contains(&count).then(|| (held.shared.get().clone(), metadata_of_groups()));
        let partitions = slice.clone().filter_map(find).collect();
        let encoding = (catalog, held.owned[0].1.metadata.version);
        Self { rest, ..Self::of_partitions(encoding, place, slice, partitions) }
    }

    pub(crate) fn of_partitions(
        encoding: (Arc<Catalog<S>>, Version),
        place: (Slot, usize),
        slice: Slice,
        partitions: Vec<S::Partition>,
    ) -> Self {
        let partitions = partitions.into();
        Self { place, slice, partitions, rest: None, digester: Digester::default(), encoding }
    }

    /// Digests the next part of a partition, if there is one, and returns its size.
    pub(crate) fn step(&mut self) -> Option<usize> {
        let (partition, (catalog, version)) = (self.partitions.pop_front()?, &self.encoding);
        let (part, rest) = first_part::<S>(partition, *version);
        rest.into_iter().for_each(|rest| self.partitions.push_front(rest));
        Some(self.digester.add(|bytes| catalog.partition(version.service).append(bytes, &part)))
    }

    /// Digests what is left. Absent if the state does not encode.
    pub(crate) fn finish(mut self) -> Option<Audit> {
        while self.step().is_some() {}
        if let (Some((shared, metadata_of_groups)), (catalog, version)) =
            (&self.rest, &self.encoding)
        {
            self.digester.add(|bytes| catalog.shared(version.service).append(bytes, shared));
            self.digester.add(|bytes| append(bytes, metadata_of_groups));
        }
        let Digester { hasher, bytes, has_failed, .. } = self.digester;
        let audit = Audit { place: self.place, slice: self.slice, bytes, digest: hasher.digest() };
        (!has_failed).then_some(audit)
    }
}

#[derive(Default)]
struct Digester {
    hasher: Xxh3Default,
    encoded: Vec<u8>,
    bytes: u64,
    has_failed: bool,
}

impl Digester {
    fn add(&mut self, encode: impl FnOnce(&mut Vec<u8>) -> postcard::Result<()>) -> usize {
        self.encoded.clear();
        self.has_failed |= encode(&mut self.encoded).is_err();
        self.hasher.update(&self.encoded);
        self.bytes += self.encoded.len() as u64;
        self.encoded.len()
    }
}
