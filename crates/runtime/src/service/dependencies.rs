//! Derives each command's access from the paper's C-Dep table.

use super::{Access, Key, Scope};

/// One row of a C-Dep table over the kinds of command `K`. The order of a pair does not matter.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Dependency<K> {
    /// Commands of these kinds depend on each other, whatever their parameters.
    Always(K, K),
    /// Commands of these kinds depend on each other when their keys are equal.
    EqualKey(K, K),
}

/// A C-G function, derived so that any two dependent commands have a group in common.
///
/// A kind that changes anything depends on itself, always or on an equal key. One that does not is
/// taken to only read.
///
/// ```
/// use psmr_runtime::Dependency::{Always, EqualKey};
/// use psmr_runtime::{Access, Dependencies, Key};
///
/// let table = Dependencies::derive(&[
///     Always("insert", "insert"),
///     Always("insert", "update"),
///     Always("insert", "read"),
///     EqualKey("update", "update"),
///     EqualKey("update", "read"),
/// ]);
/// assert_eq!(table.access("insert", Some(Key(7))), Access::all_on([Key(7)]));
/// assert_eq!(table.access("update", Some(Key(7))), Access::key(Key(7)));
/// assert_eq!(table.access("read", Some(Key(7))), Access::key(Key(7)).read_only());
/// ```
#[derive(Clone, Debug)]
pub struct Dependencies<K> {
    rules: Vec<Rule<K>>,
}

#[derive(Clone, Debug)]
struct Rule<K> {
    kind: K,
    scope: Scope,
    writes: bool,
}

impl<K: Copy + Eq> Dependencies<K> {
    /// Derives the function from `table`, sending few kinds to all groups.
    pub fn derive(table: &[Dependency<K>]) -> Self {
        let mut derived = Self { rules: Vec::new() };
        let mut always = Vec::new();
        for &dependency in table {
            let (Dependency::Always(a, b) | Dependency::EqualKey(a, b)) = dependency;
            let (a, b) = (derived.index_of(a), derived.index_of(b));
            derived.rules[a].writes |= a == b;
            match dependency {
                Dependency::Always(..) => always.push((a, b)),
                Dependency::EqualKey(..) => {
                    derived.rules[a].scope = Scope::Keys;
                    derived.rules[b].scope = Scope::Keys;
                }
            }
        }
        // One side of every `Always` pair must go to all groups. Choose greedily: kinds that leave
        // no choice, then writers, then whichever settles the most pairs.
        while let Some(chosen) = always.iter().flat_map(|&(a, b)| [a, b]).max_by_key(|&kind| {
            let pairs = always.iter().filter(|&&(a, b)| a == kind || b == kind).count();
            (always.contains(&(kind, kind)), derived.rules[kind].writes, pairs)
        }) {
            derived.rules[chosen].scope = Scope::All;
            always.retain(|&(a, b)| a != chosen && b != chosen);
        }
        derived
    }

    /// The access of a command of this `kind` on `keys`. A command that lacks the key that its kind
    /// depends on goes to all groups.
    #[inline]
    pub fn access(&self, kind: K, keys: impl IntoIterator<Item = Key>) -> Access {
        let keys = Access::keys(keys).keys;
        let rule = self.rules.iter().find(|rule| rule.kind == kind);
        let (scope, writes) = rule.map_or((Scope::Shared, false), |rule| (rule.scope, rule.writes));
        let scope = if scope == Scope::Keys && keys.is_empty() { Scope::All } else { scope };
        Access { scope, read_only: !writes, keys_only: false, keys }
    }

    fn index_of(&mut self, kind: K) -> usize {
        self.rules.iter().position(|rule| rule.kind == kind).unwrap_or_else(|| {
            self.rules.push(Rule { kind, scope: Scope::Shared, writes: false });
            self.rules.len() - 1
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dependent_commands_have_a_group_in_common() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let table: Vec<Dependency<u8>> = (0..rng.usize(..12))
                .map(|_| {
                    let row = if rng.bool() { Dependency::Always } else { Dependency::EqualKey };
                    row(rng.u8(..6), rng.u8(..6))
                })
                .collect();
            let derived = Dependencies::derive(&table);
            let scope = |kind| derived.access(kind, Some(Key(1))).scope;
            for row in &table {
                let (Dependency::Always(a, b) | Dependency::EqualKey(a, b)) = *row;
                let one_goes_to_all = scope(a) == Scope::All || scope(b) == Scope::All;
                let both_follow_the_key = scope(a) == Scope::Keys && scope(b) == Scope::Keys;
                let keyed = matches!(row, Dependency::EqualKey(..));
                assert!(one_goes_to_all || keyed && both_follow_the_key, "{row:?} in {table:?}");
            }
        }
    }

    #[test]
    fn the_papers_simple_table_sends_only_the_writer_to_all_groups() {
        let table = [Dependency::Always("get", "set"), Dependency::Always("set", "set")];
        let derived = Dependencies::derive(&table);
        assert_eq!(derived.access("get", None), Access::any());
        assert_eq!(derived.access("set", None), Access::all());
    }
}
