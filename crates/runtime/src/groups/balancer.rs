//! Decides when to move partitions without being told to. It would rather wait than flap.

use std::collections::VecDeque;

use super::{Load, PartitionMap};

/// A window counts as skewed if its busiest group has more than this many times the mean.
const SKEWED: f64 = 1.10;
/// So many windows in a row must be, and one plan must help in each.
const WINDOWS: usize = 3;
/// A plan helps if it leaves the busiest group no more than this share of its load.
const HELPS: f64 = 0.95;
/// With fewer commands for each group in a measurement, skew is chance and costs nothing.
pub(crate) const COMMANDS_PER_GROUP_MIN: u64 = 1000;
/// The windows of rest after a move. It doubles for each move that follows soon on the last.
const REST_MIN: u32 = 10;
const REST_MAX: u32 = 640;

#[derive(Default)]
pub(crate) struct Balancer {
    skewed: VecDeque<Load>,
    rest: u32,
    since_move: u32,
}

impl Balancer {
    /// Takes in the `load` of one more window, and returns the owners to move to, if it is time.
    pub(crate) fn observe(&mut self, map: &PartitionMap, load: Load) -> Option<Vec<u8>> {
        let groups = map.all().len();
        self.since_move = self.since_move.saturating_add(1);
        let is_busy = load.total() >= COMMANDS_PER_GROUP_MIN * groups as u64;
        if self.since_move <= self.rest || !is_busy || load.skew(map.owners(), groups) <= SKEWED {
            self.skewed.clear();
            return None;
        }
        self.skewed.push_back(load);
        if self.skewed.len() < WINDOWS {
            return None;
        }
        let owners = self.skewed.iter().fold(Load::default(), |sum, it| it.plus(&sum)).plan(map);
        let helps = |it: &Load| it.skew(&owners, groups) <= HELPS * it.skew(map.owners(), groups);
        if !self.skewed.iter().all(helps) {
            self.skewed.pop_front();
            return None;
        }
        let is_soon = self.since_move < 4 * self.rest;
        let rest = if is_soon { REST_MAX.min(2 * self.rest) } else { REST_MIN };
        *self = Self { rest, ..Self::default() };
        Some(owners)
    }
}

#[cfg(test)]
mod tests {
    use super::super::load::tests::zipf;
    use super::*;

    /// The windows, of a thousand, in which the balancer moves.
    fn moves(mut load_in: impl FnMut(usize) -> Load) -> Vec<usize> {
        let (mut balancer, mut map) = (Balancer::default(), PartitionMap::new(8, 256));
        let moves_in = |&window: &usize| {
            let owners = balancer.observe(&map, load_in(window));
            owners.map(|owners| map = map.next(&owners).unwrap()).is_some()
        };
        (0..1000).filter(moves_in).collect()
    }

    fn hot(partitions: &[usize]) -> Load {
        Load((0..256).map(|index| if partitions.contains(&index) { 2000 } else { 100 }).collect())
    }

    #[test]
    fn steady_skew_is_mended_once_in_spite_of_noise() {
        let (load, mut rng) = (zipf(1, 1e5), fastrand::Rng::with_seed(1));
        let noisy = |_| Load(load.0.iter().map(|each| each * rng.u64(95..105) / 100).collect());
        assert_eq!(moves(noisy), [WINDOWS - 1]);
    }

    #[test]
    fn little_load_short_bursts_and_one_hopeless_partition_move_nothing() {
        let little = zipf(1, 5000.0);
        assert!(moves(|_| little.clone()).is_empty());
        assert!(moves(|window| hot(if window % 3 == 0 { &[] } else { &[0, 8] })).is_empty());
        assert!(
            moves(|_| Load((0..256).map(|i| if i == 0 { 50_000 } else { 1 }).collect())).is_empty()
        );
    }

    #[test]
    fn a_hot_spot_that_keeps_wandering_is_followed_ever_more_slowly() {
        let moves = moves(|window| hot(&[window / 5 % 256]));
        assert!((2..=8).contains(&moves.len()), "{moves:?}");
    }
}
