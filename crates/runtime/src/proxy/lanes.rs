//! A proxy's list of lanes, which has one of each kind for each group.

use super::lane::Lane;
use crate::wire::{LaneId, LaneKind};

pub(super) fn new_lanes(groups: usize) -> Vec<Lane> {
    let ids = (0..groups as u8).flat_map(|group| LaneKind::ALL.map(|kind| LaneId { kind, group }));
    ids.map(Lane::new).collect()
}

#[inline]
pub(super) fn lane_index(kind: LaneKind, group: usize) -> usize {
    group * LaneKind::ALL.len() + kind as usize
}
