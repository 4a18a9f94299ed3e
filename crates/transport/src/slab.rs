//! A table whose keys go stale instead of naming a later entry.

/// A slot's generation in the high half, and its index in the low half. Never zero.
pub(crate) type Key = u64;

pub(crate) struct Slab<T> {
    slots: Vec<Slot<T>>,
    /// The next key of each empty slot.
    free: Vec<Key>,
    len: usize,
}

struct Slot<T> {
    key: Key,
    value: Option<T>,
}

const GENERATION: Key = 1 << 32;

fn index(key: Key) -> usize {
    (key % GENERATION) as usize
}

impl<T> Default for Slab<T> {
    fn default() -> Slab<T> {
        Slab { slots: Vec::new(), free: Vec::new(), len: 0 }
    }
}

impl<T> Slab<T> {
    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(crate) fn insert(&mut self, value: T) -> Key {
        let key = self.free.pop().unwrap_or(GENERATION + self.slots.len() as Key);
        let slot = Slot { key, value: Some(value) };
        match self.slots.get_mut(index(key)) {
            Some(empty) => *empty = slot,
            None => self.slots.push(slot),
        }
        self.len += 1;
        key
    }

    pub(crate) fn get(&self, key: Key) -> Option<&T> {
        self.slots.get(index(key)).filter(|slot| slot.key == key)?.value.as_ref()
    }

    pub(crate) fn get_mut(&mut self, key: Key) -> Option<&mut T> {
        self.slots.get_mut(index(key)).filter(|slot| slot.key == key)?.value.as_mut()
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = &T> {
        self.slots.iter().filter_map(|slot| slot.value.as_ref())
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = (Key, &mut T)> {
        self.slots.iter_mut().filter_map(|slot| Some((slot.key, slot.value.as_mut()?)))
    }

    pub(crate) fn remove(&mut self, key: Key) -> Option<T> {
        let value = self.slots.get_mut(index(key)).filter(|slot| slot.key == key)?.value.take()?;
        // A slot that has run out of generations is retired.
        self.free.extend(key.checked_add(GENERATION));
        self.len -= 1;
        Some(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stale_key_misses_the_next_entry_of_its_slot() {
        let mut slab = Slab::default();
        let old = slab.insert("old");
        assert_eq!(slab.remove(old), Some("old"));
        let new = slab.insert("new");
        assert_eq!(index(new), index(old));
        assert_eq!(slab.remove(old), None);
        assert_eq!((slab.get(old), slab.get(new)), (None, Some(&"new")));
    }
}
