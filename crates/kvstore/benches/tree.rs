//! Compares the tree with `BTreeMap`: `cargo bench -p psmr-kvstore --bench tree [-- KEYS]`.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::time::Instant;

use psmr_kvstore::{Bytes, Tree};

const LOOKUPS: usize = 1_000_000;
const BATCH: usize = 32;

/// A key, and the index of the tree that it is in.
type Lookup = (usize, Bytes);

fn main() {
    let count = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(10_000_000);
    let word = |number: u64| Bytes::from(number.to_be_bytes());
    let path = |number: u64| Bytes::from(format!("/tenants/example/users/by-id/{number:012}"));
    compare("8-byte keys, 256 trees", count, 256, word);
    compare("8-byte keys, one tree", count, 1, word);
    compare("41-byte keys with a common prefix, 256 trees", count / 5, 256, path);
}

fn compare(title: &str, count: u64, tree_count: usize, key: fn(u64) -> Bytes) {
    println!("{title}, {count} keys, millions a second:");
    let lookup = |number| (fastrand::Rng::with_seed(number).usize(..tree_count), key(number));
    let mut rng = fastrand::Rng::with_seed(1);
    let lookups: Vec<_> = (0..LOOKUPS).map(|_| lookup(rng.u64(..count))).collect();
    let mut keys: Vec<_> = (0..count).map(lookup).collect();
    let value = Bytes::from([1; 8]);

    let mut trees = vec![Tree::default(); tree_count];
    measure("insert in order", &keys, &mut trees, |_, _| (), |t, key| t.insert(key, &value, None));
    measure_lookups(&lookups, &mut trees, &value);
    rng.shuffle(&mut keys);
    trees.fill(Tree::default());
    measure("insert at random, prefetched", &keys, &mut trees, prefetch, |t, key| {
        t.insert(key, &value, None)
    });
    measure("remove at random, prefetched", &keys, &mut trees, prefetch, |t, key| t.remove(key));

    let mut maps = vec![BTreeMap::new(); tree_count];
    keys.sort_unstable();
    measure(
        "BTreeMap insert in order",
        &keys,
        &mut maps,
        |_, _| (),
        |map, key| map.insert(key.clone(), value.clone()),
    );
    measure("BTreeMap read", &lookups, &mut maps, |_, _| (), |map, key| map.get(key).cloned());
}

fn measure_lookups(lookups: &[Lookup], trees: &mut [Tree], value: &Bytes) {
    measure("read", lookups, trees, |_, _| (), |tree, key| tree.get(key));
    measure("read, prefetched", lookups, trees, prefetch, |tree, key| tree.get(key));
    measure("update", lookups, trees, |_, _| (), |tree, key| tree.update(key, value, None));
    measure("update, prefetched", lookups, trees, prefetch, |tree, key| {
        tree.update(key, value, None)
    });
}

fn prefetch(trees: &[Tree], batch: &[Lookup]) {
    Tree::prefetch(batch.iter().map(|(index, key)| (&trees[*index], &**key)));
}

/// Prints the median rate over many short stretches, which other processes disturb less.
fn measure<T, R>(
    name: &str,
    lookups: &[Lookup],
    maps: &mut [T],
    prepare: impl Fn(&[T], &[Lookup]),
    operation: impl Fn(&mut T, &Bytes) -> R,
) {
    let mut rates = Vec::new();
    for stretch in lookups.chunks(64 * BATCH) {
        let start = Instant::now();
        for batch in stretch.chunks(BATCH) {
            prepare(maps, batch);
            for (index, key) in batch {
                black_box(operation(&mut maps[*index], key));
            }
        }
        rates.push(stretch.len() as f64 / start.elapsed().as_secs_f64() / 1e6);
    }
    rates.sort_by(f64::total_cmp);
    println!("  {name:30}{:6.1}", rates[rates.len() / 2]);
}
