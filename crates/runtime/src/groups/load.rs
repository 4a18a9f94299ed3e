//! How busy each partition is, and the moves that even the groups out.

use serde::{Deserialize, Serialize};

use super::PartitionMap;

/// A plan stops once the busiest group has no more than this many times the mean.
const EVEN: f64 = 1.02;

/// What a replica says of its partitions.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct LoadReport {
    pub(crate) map: PartitionMap,
    pub(crate) load: Load,
}

/// The one-group commands that each partition has run.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Load(pub(crate) Vec<u64>);

impl Load {
    pub(crate) fn total(&self) -> u64 {
        self.0.iter().copied().fold(0, u64::saturating_add)
    }

    pub(crate) fn since(&self, earlier: &Self) -> Self {
        self.combine(earlier, u64::saturating_sub)
    }

    pub(crate) fn plus(&self, other: &Self) -> Self {
        self.combine(other, u64::saturating_add)
    }

    /// Every replica runs a write and one runs a read, so the busiest replica tells most.
    pub(crate) fn of_replicas<'a>(loads: impl Iterator<Item = &'a Self>) -> Self {
        loads.fold(Self::default(), |most, load| load.combine(&most, u64::max))
    }

    fn combine(&self, other: &Self, operation: fn(u64, u64) -> u64) -> Self {
        let others = other.0.iter().copied().chain(std::iter::repeat(0));
        Self(self.0.iter().zip(others).map(|(&one, other)| operation(one, other)).collect())
    }

    pub(crate) fn by_group(&self, owners: &[u8], groups: usize) -> Vec<u64> {
        let mut sums = vec![0u64; groups];
        for (&owner, &commands) in owners.iter().zip(&self.0) {
            sums[usize::from(owner)] = sums[usize::from(owner)].saturating_add(commands);
        }
        sums
    }

    /// The busiest group's load, as a multiple of the mean.
    pub(crate) fn skew(&self, owners: &[u8], groups: usize) -> f64 {
        match self.by_group(owners, groups).into_iter().max() {
            None | Some(0) => 1.0,
            Some(most) => most as f64 * groups as f64 / self.total() as f64,
        }
    }

    /// Owners under which this load is more even, few moves away from `map`. Each move goes from the
    /// busiest group to the idlest, and takes the partition that comes nearest to levelling the two.
    pub(crate) fn plan(&self, map: &PartitionMap) -> Vec<u8> {
        let (mut owners, groups) = (map.owners().to_vec(), map.all().len());
        let enough = (self.total() as f64 / groups as f64 * EVEN) as u64;
        for _ in 0..owners.len() {
            let sums = self.by_group(&owners, groups);
            let from = (0..groups).max_by_key(|&group| sums[group]).unwrap_or(0);
            let to = (0..groups).min_by_key(|&group| sums[group]).unwrap_or(0);
            let gap = sums[from] - sums[to];
            let helpful = owners.iter_mut().zip(&self.0).filter(|(owner, commands)| {
                usize::from(**owner) == from && (1..gap).contains(*commands)
            });
            match helpful.min_by_key(|(_, commands)| commands.abs_diff(gap / 2)) {
                Some((owner, _)) if sums[from] > enough => *owner = to as u8,
                _ => break,
            }
        }
        owners
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    /// What so many `commands` are expected to leave on 256 partitions, if keys follow Zipf's law.
    pub(in crate::groups) fn zipf(seed: u64, commands: f64) -> Load {
        const KEYS: u32 = 100_000;
        let mut rng = fastrand::Rng::with_seed(seed);
        let whole: f64 = (1..=KEYS).map(|rank| 1.0 / f64::from(rank)).sum();
        let mut shares = [0.0; 256];
        (1..=KEYS).for_each(|rank| shares[rng.usize(..256)] += 1.0 / f64::from(rank) / whole);
        Load(shares.map(|share| (share * commands) as u64).into())
    }

    #[test]
    fn a_plan_levels_zipf_keys_in_few_moves_and_then_stands() {
        for seed in 0..20 {
            let (load, map) = (zipf(seed, 1e6), PartitionMap::new(8, 256));
            let owners = load.plan(&map);
            assert!(load.skew(map.owners(), 8) > 1.2 && load.skew(&owners, 8) < 1.05, "{seed}");
            assert!(owners.iter().zip(map.owners()).filter(|(new, old)| new != old).count() < 64);
            assert_eq!(load.plan(&map.next(&owners).unwrap()), owners);
        }
    }

    #[test]
    fn a_plan_never_makes_things_worse_whatever_a_peer_reports() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let (groups, most) = (rng.usize(1..=8), u64::MAX >> rng.u32(..64));
            let map = PartitionMap::new(groups, 16);
            let load = Load((0..16).map(|_| rng.u64(..=most) >> rng.u32(..8)).collect());
            assert!(load.skew(&load.plan(&map), groups) <= load.skew(map.owners(), groups));
        }
    }
}
