//! Seeded property tests against `BTreeMap`.

use std::collections::BTreeMap;
use std::thread;

use fastrand::Rng;

use super::*;

/// Each value with its deadline.
type Model = BTreeMap<Bytes, (Bytes, Option<u64>)>;

fn entries<'a>(
    tree: &'a Tree,
    from: &[u8],
) -> impl Iterator<Item = (Bytes, (Bytes, Option<u64>))> + use<'a> {
    tree.places_from(from)
        .map(|it| (it.key(), (it.entry().share_value(), it.entry().deadline_ms())))
}

fn encode(tree: &Tree, range: (&[u8], usize)) -> Vec<u8> {
    let mut encoder = postcard::Serializer { output: postcard::ser_flavors::StdVec::new() };
    tree.encode::<Details, _>(range, &mut encoder).unwrap();
    postcard::ser_flavors::Flavor::finalize(encoder.output).unwrap()
}

/// Each entry ends with the collection that it lacks.
fn encode_model(model: &Model) -> Vec<u8> {
    postcard::to_stdvec(&Vec::from_iter(model.iter().map(|entry| (entry, None::<()>)))).unwrap()
}

fn decode(bytes: &[u8]) -> Tree {
    Tree::decode::<Details, _>(&mut postcard::Deserializer::from_bytes(bytes)).unwrap()
}

/// Asserts the invariants of a subtree whose keys must lie in `low..high`, and returns its height.
fn check_subtree(child: &Child, low: &[u8], high: Option<&[u8]>) -> usize {
    let keys = match child {
        Child::Leaf(leaf, _) => leaf.check(),
        Child::Inner(inner, _) => inner.branches.check(),
    };
    assert!(keys.iter().all(|key| low <= &**key && high.is_none_or(|high| &**key < high)));
    assert_eq!(child.due(), child.dues().min().unwrap_or(Due::NEVER));
    let Child::Inner(inner, _) = child else { return 1 };
    assert!(!keys.is_empty());
    let heights: Vec<_> = (0..=keys.len())
        .map(|index| {
            assert!(!inner.child(index).is_sparse());
            let low = index.checked_sub(1).map_or(low, |index| &keys[index]);
            check_subtree(inner.child(index), low, keys.get(index).map(|key| &**key).or(high))
        })
        .collect();
    assert!(heights.iter().all(|&height| height == heights[0]));
    heights[0] + 1
}

/// Asserts that the tree is well formed and equals the model, and returns its height.
fn check(tree: &Tree, model: &Model) -> usize {
    assert_eq!(tree.len(), model.len());
    assert!(entries(tree, &[]).eq(model.clone()));
    let mut due: Vec<_> =
        model.iter().filter_map(|(key, (_, at_ms))| Some(((*at_ms)?, key.clone()))).collect();
    due.retain(|(at_ms, _)| *at_ms < 150);
    due.sort();
    assert_eq!(tree.count_due(150), due.len());
    assert!(tree.due(150).map(Place::key).eq(due.into_iter().map(|(_, key)| key)));
    check_subtree(&tree.root, &[], None)
}

fn word(rng: &mut Rng) -> Vec<u8> {
    rng.u64(..20_000).to_be_bytes().into()
}

/// Keys whose heads tie with each other, with padding and with vacant slots.
fn zeros_and_ones(rng: &mut Rng) -> Vec<u8> {
    let byte = [0, 0xff][rng.usize(..2)];
    (0..rng.usize(..24)).map(|_| if rng.u8(..5) == 0 { !byte } else { byte }).collect()
}

fn long_prefix(rng: &mut Rng) -> Vec<u8> {
    format!("{}{:012}", "prefix/".repeat(9), rng.u32(..20_000)).into()
}

/// Keys that differ at several places far apart.
fn path(rng: &mut Rng) -> Vec<u8> {
    (0..rng.usize(1..6)).flat_map(|_| format!("/directory-{}", rng.u8(..12)).into_bytes()).collect()
}

fn huge(rng: &mut Rng) -> Vec<u8> {
    let mut key = vec![7; rng.usize(4090..=4096)];
    key[[0, 2000, 4080, 4089][rng.usize(..4)]] = rng.u8(..);
    key
}

fn mixed(rng: &mut Rng) -> Vec<u8> {
    let mut key = [word, zeros_and_ones, long_prefix, path][rng.usize(..4)](rng);
    if rng.u8(..8) == 0 {
        key.truncate(rng.usize(..=key.len()));
    }
    key
}

fn value(rng: &mut Rng) -> (Bytes, Option<u64>) {
    let len = if rng.bool() { 8 } else { rng.usize(..30) };
    let deadline_ms = match rng.u8(..16) {
        0 => Some((1 << 56) - 2 + rng.u64(..4)),
        1..6 => Some(rng.u64(..300)),
        _ => None,
    };
    ((0..len).map(|_| rng.u8(..)).collect::<Vec<_>>().into(), deadline_ms)
}

/// Applies one random operation to both. `growth` is the share of inserts, in percent.
fn step(tree: &mut Tree, model: &mut Model, key: Bytes, growth: u8, rng: &mut Rng) {
    let present = model.range(key.clone()..).next().map_or(&key, |(key, _)| key).clone();
    let value = value(rng);
    Tree::prefetch([(&*tree, &*key), (&*tree, &*present)]);
    assert_eq!(tree.get(&key).as_ref(), model.get(&key).map(|(value, _)| value));
    if rng.u8(..100) < growth {
        assert_eq!(tree.insert(&key, &value.0, value.1), !model.contains_key(&key));
        model.entry(key).or_insert(value);
        return;
    }
    let key = if rng.u8(..4) == 0 { key } else { present };
    match rng.u8(..10) {
        0 => {
            let expected = model.range(key.clone()..).map(|(k, v)| (k.clone(), v.clone()));
            assert!(entries(tree, &key).take(40).eq(expected.take(40)));
        }
        1 | 2 => {
            let old = model.get_mut(&key);
            assert_eq!(tree.update(&key, &value.0, value.1), old.is_some());
            old.into_iter().for_each(|old| *old = value.clone());
        }
        3 => {
            tree.change(&key, |entry| entry.set_deadline(value.1));
            model.entry(key).and_modify(|old| old.1 = value.1);
        }
        4 => {
            let at = rng.usize(..40);
            tree.change(&key, |entry| entry.patch(at, &value.0));
            model.entry(key).and_modify(|old| old.0.patch(at, &value.0));
        }
        _ => assert_eq!(tree.remove(&key), model.remove(&key).is_some()),
    }
}

/// Grows, churns and empties a tree, freezing clones on the way. Returns the greatest height.
fn exercise(shape: fn(&mut Rng) -> Vec<u8>, steps: usize) -> usize {
    let mut height = 0;
    for seed in 0..3 {
        println!("seed {seed}");
        let mut rng = Rng::with_seed(seed);
        let (mut tree, mut model) = (Tree::default(), Model::new());
        let mut frozen = Vec::new();
        for growth in [90, 90, 35, 5, 60, 5] {
            for _ in 0..steps {
                step(&mut tree, &mut model, shape(&mut rng).into(), growth, &mut rng);
            }
            height = height.max(check(&tree, &model));
            frozen.push((tree.clone(), model.clone()));
        }
        while let Some((key, _)) = if seed == 0 { model.pop_first() } else { model.pop_last() } {
            assert!(tree.remove(&key));
        }
        assert_eq!(check(&tree, &model), 1);
        for (tree, model) in &frozen {
            check(tree, model);
        }
    }
    height
}

#[test]
fn words_behave_as_in_a_btreemap() {
    assert!(exercise(word, 6000) >= 3);
}

#[test]
fn tied_heads_behave_as_in_a_btreemap() {
    assert!(exercise(zeros_and_ones, 6000) >= 3);
}

#[test]
fn long_prefixes_behave_as_in_a_btreemap() {
    assert!(exercise(long_prefix, 4000) >= 3);
    assert!(exercise(path, 4000) >= 3);
}

#[test]
fn huge_keys_behave_as_in_a_btreemap() {
    assert!(exercise(huge, 500) >= 2);
}

#[test]
fn mixed_keys_behave_as_in_a_btreemap() {
    assert!(exercise(mixed, 6000) >= 3);
    exercise(mixed, 40);
}

fn numbered(numbers: impl Iterator<Item = u64>) -> (Tree, Model) {
    let model: Vec<(Bytes, (Bytes, _))> =
        numbers.map(|n| (n.to_be_bytes().into(), (n.to_le_bytes().into(), None))).collect();
    let mut tree = Tree::default();
    assert!(model.iter().all(|(key, (value, _))| tree.insert(key, value, None)));
    (tree, model.into_iter().collect())
}

#[test]
fn a_tall_tree_grows_and_shrinks() {
    let (mut tree, mut model) = numbered(0..150_000);
    assert_eq!(check(&tree, &model), 4);
    Tree::prefetch(model.keys().step_by(100).map(|key| (&tree, &**key)));
    model.retain(|key, _| key[7] == 0 || !tree.remove(key));
    assert_eq!(check(&tree, &model), 2);
}

#[test]
fn a_clone_is_read_on_another_thread_while_the_original_changes() {
    let count = if cfg!(miri) { 100 } else { 20_000 };
    let (mut tree, model) = numbered(0..count);
    let frozen = tree.clone();
    thread::scope(|scope| {
        let model = &model;
        scope.spawn(move || check(&frozen, model));
        for key in model.keys() {
            assert!(tree.update(key, key, None));
            assert_eq!(tree.get(key).as_ref(), Some(key));
            assert!(tree.remove(key));
        }
    });
    assert!(tree.is_empty());
}

#[test]
fn the_encoding_depends_on_the_contents_only() {
    let (ascending, model) = numbered(0..5000);
    let (mut descending, _) = numbered((0..6000).rev());
    for number in 5000..6000_u64 {
        descending.remove(&number.to_be_bytes());
    }
    let encoded = postcard::to_stdvec(&ascending).unwrap();
    assert_eq!(encoded, postcard::to_stdvec(&descending).unwrap());
    assert_eq!(encode(&ascending, (&[], 5000)), encode_model(&model));
    check(&postcard::from_bytes(&encoded).unwrap(), &model);
}

#[test]
fn a_decoded_tree_is_sound_at_every_size_and_goes_on() {
    let mut rng = Rng::with_seed(1);
    let around = |size: usize| size - 15..size + 45;
    for size in (0..100).chain(around(38 * 61).step_by(7)).chain([38 * 61 * 61 + 1]) {
        let shape =
            if size > 100_000 { |rng: &mut Rng| rng.u64(..).to_be_bytes().into() } else { mixed };
        let mut model = Model::new();
        while model.len() < size {
            model.insert(shape(&mut rng).into(), value(&mut rng));
        }
        let mut tree = decode(&encode_model(&model));
        check(&tree, &model);
        (0..200).for_each(|_| step(&mut tree, &mut model, shape(&mut rng).into(), 50, &mut rng));
        check(&tree, &model);
    }
}

#[test]
fn parts_of_any_sizes_make_the_tree_again() {
    let mut rng = Rng::with_seed(1);
    let model: Model = (0..12_000).map(|_| (mixed(&mut rng).into(), value(&mut rng))).collect();
    let (tree, keys) = (decode(&encode_model(&model)), Vec::from_iter(model.keys()));
    for len_max in [3, 40, 3000] {
        let mut joined = Tree::default();
        while let Some(from) = keys.get(joined.len()) {
            let len = rng.usize(..len_max).min(keys.len() - joined.len());
            assert!(joined.append(decode(&encode(&tree, (from, len)))));
        }
        assert!(!joined.append(decode(&encode(&tree, (keys[keys.len() - 1], 1)))));
        check(&joined, &model);
    }
}

#[test]
fn a_damaged_encoding_is_refused() {
    let repeated_key = [2, 1, b'k', 0, 1, b'k', 0];
    assert!(postcard::from_bytes::<Tree>(&repeated_key).is_err());
    let cut_short = [0xff, 0xff, 0xff, 0x7f, 1, b'k', 0];
    assert!(postcard::from_bytes::<Tree>(&cut_short).is_err());
}
