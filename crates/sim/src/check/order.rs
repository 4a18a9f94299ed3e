//! One client's commands on one key, or of one sequence, take effect in the order given, though they
//! overlap in time.
//!
//! This covers reads, and writes of unknown outcome: those have a place if they ever ran.

use std::collections::BTreeMap;

use super::linearizability::OrderIndex;
use super::{Property, Verdict};
use crate::history::Call;
use crate::workload::Workload;

/// Gives each call the lowest of its `places` that the calls before it allow, which leaves the most
/// room to those after it.
pub(super) fn check<W: Workload>(calls: &[Call<W>], places: &[Vec<OrderIndex>]) -> Verdict {
    // By proxy, and sorted by place.
    let mut placed: BTreeMap<u64, Vec<(OrderIndex, &Call<W>)>> = BTreeMap::new();
    for (call, places) in calls.iter().zip(places) {
        let Some(&(mut place)) = places.first() else { continue };
        let earlier = placed.entry(call.proxy).or_default();
        let mut beyond = earlier.iter().rev().take_while(|(taken, _)| *taken > place);
        if let Some((floor, other)) = beyond.find(|(_, other)| other.keeps_order_with(call)) {
            let Some(&later) = places.iter().find(|&place| place >= floor) else {
                let property =
                    call.sequence.map_or(Property::KeyOrder, |_| Property::PipelineOrder);
                return property.violated(format_args!(
                    "call {} took effect before call {} of the same client",
                    call.id, other.id
                ));
            };
            place = later;
        }
        earlier.insert(earlier.partition_point(|(taken, _)| *taken <= place), (place, call));
    }
    Ok(())
}
