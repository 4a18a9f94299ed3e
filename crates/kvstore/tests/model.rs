//! Random commands against a plain model of the store, in both layouts.

use std::collections::BTreeMap;

use fastrand::Rng;
use psmr_kvstore::{
    Bytes, Command, Comparison, Error, KvStore, Layout, Operation, Reply, Settings, Transaction,
};
use psmr_runtime::Standalone;

type Entries = BTreeMap<Bytes, Bytes>;

/// What an entry is charged, by the lengths of its key and value.
type Charge = fn(usize, usize) -> usize;

/// Runs `command` on a copy, and keeps that only if the command succeeds within the limit, or adds nothing.
fn execute(
    model: &mut Entries,
    (limit, charge): (&mut u64, Charge),
    command: Command,
) -> Result<Reply, Error> {
    let used = |entries: &Entries| -> u64 {
        entries.iter().map(|(key, value)| charge(key.len(), value.len()) as u64).sum()
    };
    let (mut entries, mut memory_limit) = (model.clone(), *limit);
    let reply = match command {
        Command::Insert { key, value } => {
            entries.insert(key, value).map_or(Ok(Reply::Done), |_| Err(Error::Exists))
        }
        Command::Update { key, value } => {
            entries.insert(key, value).map(|_| Reply::Done).ok_or(Error::NotFound)
        }
        Command::Read { key } => {
            entries.get(&key).cloned().map(Reply::Value).ok_or(Error::NotFound)
        }
        Command::Delete { key } => entries.remove(&key).map(|_| Reply::Done).ok_or(Error::NotFound),
        Command::Range { from, to, limit } => {
            let mut within = (model.clone().into_iter())
                .filter(|(key, _)| *key >= from && to.as_ref().is_none_or(|to| key < to));
            let entries = within.by_ref().take(limit as usize).collect();
            Ok(Reply::Range { entries, more: within.next().is_some() })
        }
        Command::Transaction(transaction) => Ok(transact(&mut entries, *transaction)),
        Command::Put { key, value } => {
            entries.insert(key, value);
            Ok(Reply::Done)
        }
        Command::Usage => Ok(Reply::Usage { used: used(model), limit: memory_limit }),
        Command::SetMemoryLimit { bytes } if bytes < used(model) => Err(Error::OutOfMemory),
        Command::SetMemoryLimit { bytes } => {
            memory_limit = bytes;
            Ok(Reply::Done)
        }
        other => unreachable!("{other:?} is never drawn"),
    }?;
    if used(&entries) > memory_limit.max(used(model)) {
        return Err(Error::OutOfMemory);
    }
    (*model, *limit) = (entries, memory_limit);
    Ok(reply)
}

fn transact(entries: &mut Entries, transaction: Transaction) -> Reply {
    let held = transaction.comparisons.iter().all(|comparison| match comparison {
        Comparison::Equal { key, value } => entries.get(key) == Some(value),
        Comparison::NotEqual { key, value } => entries.get(key) != Some(value),
        Comparison::Exists { key } => entries.contains_key(key),
        Comparison::Absent { key } => !entries.contains_key(key),
        _ => panic!("the model lacks {comparison:?}"),
    });
    let mut reads = Vec::new();
    for operation in if held { transaction.then } else { transaction.otherwise } {
        match operation {
            Operation::Put { key, value } => _ = entries.insert(key, value),
            Operation::Delete { key } => _ = entries.remove(&key),
            Operation::Read { key } => reads.push(entries.get(&key).cloned()),
            _ => panic!("the model lacks {operation:?}"),
        }
    }
    Reply::Transaction { held, reads }
}

fn key(rng: &mut Rng) -> Bytes {
    // Some keys are hot, so that a transaction often names one twice.
    let number = if rng.bool() { rng.u64(..2) } else { rng.u64(..60) };
    match rng.u8(..4) {
        0 => number.to_be_bytes().into(),
        1 => format!("{{tag}}{number}").into(),
        2 => format!("a/rather/long/common/prefix/{number}").into(),
        _ => vec![0; number as usize].into(),
    }
}

fn value(rng: &mut Rng) -> Bytes {
    vec![rng.u8(..2); [0, 8, 8, 20, 100][rng.usize(..5)]].into()
}

fn comparison(rng: &mut Rng) -> Comparison {
    let (key, value) = (key(rng), value(rng));
    match rng.u8(..4) {
        0 => Comparison::Equal { key, value },
        1 => Comparison::NotEqual { key, value },
        2 => Comparison::Exists { key },
        _ => Comparison::Absent { key },
    }
}

fn operation(rng: &mut Rng) -> Operation {
    let (key, value) = (key(rng), value(rng));
    match rng.u8(..5) {
        0 | 1 => Operation::Put { key, value },
        2 => Operation::Delete { key },
        _ => Operation::Read { key },
    }
}

fn several<T>(rng: &mut Rng, most: usize, make: fn(&mut Rng) -> T) -> Vec<T> {
    (0..rng.usize(..=most)).map(|_| make(rng)).collect()
}

fn command(rng: &mut Rng) -> Command {
    match rng.u8(..11) {
        10 => Command::put(key(rng), value(rng)),
        0..3 => Command::insert(key(rng), value(rng)),
        3..5 => Command::update(key(rng), value(rng)),
        5 => Command::read(key(rng)),
        6 => Command::delete(key(rng)),
        7 => Command::Range {
            from: key(rng),
            to: rng.bool().then(|| key(rng)),
            limit: rng.u32(..60),
        },
        _ => Command::Transaction(Box::new(Transaction::new(
            several(rng, 2, comparison),
            several(rng, 6, operation),
            several(rng, 3, operation),
        ))),
    }
}

/// A third of the way, the store is upgraded from version 1, which may leave it beyond its limit.
fn agrees_with_the_model(layout: Layout, upgraded_charge: Charge) {
    let mut refused = 0;
    for (groups, partitions) in [(1, 1), (3, 8), (8, 256)] {
        for memory_limit in [0, 300, 4000, 12_000, u64::MAX] {
            let service = KvStore::new(
                Settings::default().with_layout(layout).with_memory_limit(memory_limit),
            );
            let mut store = Standalone::new(service, groups, partitions).at_version(1);
            let mut charge: Charge = |key, value| key + value;
            let (mut model, mut limit) = (Entries::new(), memory_limit);
            let mut rng = Rng::with_seed(memory_limit ^ groups as u64);
            for step in 0..3000 {
                if step == 1000 {
                    store.upgrade();
                    charge = upgraded_charge;
                }
                let command = match rng.u32(..100) {
                    0 => Command::Usage,
                    1 => Command::SetMemoryLimit {
                        bytes: rng.u64(memory_limit / 2..=memory_limit.saturating_mul(2)),
                    },
                    _ => command(&mut rng),
                };
                let expected = execute(&mut model, (&mut limit, charge), command.clone());
                refused += u32::from(expected == Err(Error::OutOfMemory));
                assert_eq!(
                    store.execute(command.clone()),
                    Ok(expected),
                    "{groups} groups, limit {limit}, step {step}: {command:?}"
                );
            }
        }
    }
    assert!(refused > 1000);
}

#[test]
fn the_partitioned_layout_agrees_with_the_model() {
    agrees_with_the_model(Layout::Partitioned, |key, value| key + value + 64);
}

#[test]
fn the_shared_layout_agrees_with_the_model() {
    agrees_with_the_model(Layout::Shared, |key, value| 2 * key + value + 160);
}
