//! The state as version 1 stores it. That has no claims, locks or extended attributes.

use imbl::{OrdMap, Vector};
use psmr_runtime::{Allowance, EarlierVersion};
use serde::{Deserialize, Serialize};

use super::{FsService, Handles, Inode, Partition, Shared};
use crate::{InodeId, Time};

#[derive(Serialize, Deserialize)]
struct FirstShared(u64, u64, Handles, Vector<(Time, InodeId)>);

#[derive(Serialize, Deserialize)]
struct FirstPartition(
    Allowance,
    #[serde(deserialize_with = "super::read_map")] OrdMap<InodeId, Inode>,
);

pub(crate) fn first_version<S: FsService>() -> EarlierVersion<S> {
    EarlierVersion::new(1)
        .with_shared(
            |FirstShared(size_limit, inodes_made, handles, replaced)| Shared {
                inodes_made,
                handles,
                replaced,
                ..Shared::new(size_limit)
            },
            |new: &Shared| {
                FirstShared(
                    new.size_limit,
                    new.inodes_made,
                    new.handles.clone(),
                    new.replaced.clone(),
                )
            },
        )
        .with_partition(
            |FirstPartition(allowance, inodes)| Partition::of(allowance, inodes),
            |new: &Partition| FirstPartition(new.allowance.clone(), new.inodes.clone()),
        )
}
