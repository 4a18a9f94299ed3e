//! The paper's layout: one tree for all keys.
//!
//! The tree is shared state, so only a command in all groups can change it. It maps each key to a
//! place among the values of the key's partition, which an update changes in that one group.

use psmr_runtime::Dependency::{Always, EqualKey};
use psmr_runtime::{Abort, Access, Dependencies};

use super::values::Place;
use super::{Entries, partitions, transaction_access};
use crate::hash::{Hashed, hash};
use crate::service::State;
use crate::{Bytes, Command, Tree};

#[derive(Clone, Debug)]
pub(crate) struct SharedTree {
    dependencies: Dependencies<Kind>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Insert,
    Delete,
    Update,
    Read,
}

impl Default for SharedTree {
    /// The paper's C-Dep: inserts and deletes depend on all commands, and an update on the updates
    /// and reads of its key.
    fn default() -> Self {
        use Kind::{Delete, Insert, Read, Update};
        let mut table = vec![EqualKey(Update, Update), EqualKey(Update, Read)];
        for kind in [Insert, Delete, Update, Read] {
            table.extend([Always(Insert, kind), Always(Delete, kind)]);
        }
        Self { dependencies: Dependencies::derive(&table) }
    }
}

impl Entries for SharedTree {
    #[inline]
    fn access(&self, command: &Command) -> Access {
        let (kind, key) = match command {
            Command::Insert { key, .. } => (Kind::Insert, key),
            Command::Delete { key } => (Kind::Delete, key),
            Command::Update { key, .. } => (Kind::Update, key),
            Command::Read { key } => (Kind::Read, key),
            Command::Range { .. } => return Access::all().read_only(),
            // Any put may turn out to be an insert.
            Command::Transaction(transaction) => {
                return transaction_access(transaction, Access::all_on);
            }
        };
        self.dependencies.access(kind, Some(hash(key)))
    }

    fn prefetch<'a>(state: &'a State<'_>, keys: impl Iterator<Item = &'a Bytes> + Clone) {
        let places = &state.shared().places;
        Tree::prefetch(keys.clone().map(|key| (places, &**key)));
        for key in keys {
            if let (Some(place), Ok(partition)) = (find(places, key), state.partition(hash(key))) {
                partition.values.prefetch(place);
            }
        }
    }

    #[inline]
    fn get(state: &State<'_>, key: Hashed<'_>) -> Result<Option<Bytes>, Abort> {
        let values = &state.partition(key.hash)?.values;
        Ok(find(&state.shared().places, key.bytes).and_then(|place| values.get(place)).cloned())
    }

    #[inline]
    fn replace_if(
        state: &mut State<'_>,
        key: Hashed<'_>,
        value: &Bytes,
        accept: impl FnOnce(usize) -> bool,
    ) -> Result<Option<usize>, Abort> {
        let (shared, partition) = state.shared_and_partition_mut(key.hash)?;
        let place = find(&shared.places, key.bytes);
        let Some(old) = place.and_then(|place| partition.values.get_mut(place)) else {
            return Ok(None);
        };
        let old_len = old.len();
        if accept(old_len) {
            *old = value.clone();
        }
        Ok(Some(old_len))
    }

    fn insert(state: &mut State<'_>, key: Hashed<'_>, value: &Bytes) -> Result<(), Abort> {
        let place = state.partition_mut(key.hash)?.values.add(value.clone());
        state.shared_mut()?.places.insert(key.bytes, &place.encode());
        Ok(())
    }

    fn remove(state: &mut State<'_>, key: Hashed<'_>) -> Result<(), Abort> {
        if let Some(place) = state.shared_mut()?.places.remove(key.bytes).and_then(Place::decode) {
            state.partition_mut(key.hash)?.values.remove(place);
        }
        Ok(())
    }

    fn iter_from(
        state: &State<'_>,
        from: &[u8],
    ) -> Result<impl Iterator<Item = (Bytes, Bytes)>, Abort> {
        let partitions = partitions(state)?;
        Ok(state.shared().places.iter_from(from).filter_map(move |(key, place)| {
            let values = &partitions[hash(&key).partition(partitions.len())].values;
            Some((key, values.get(Place::decode(place)?)?.clone()))
        }))
    }
}

#[inline]
fn find(places: &Tree, key: &[u8]) -> Option<Place> {
    places.get(key).and_then(Place::decode)
}
