//! Random calls give the results and errno values that a local Linux file system gives.

mod call;
mod direct;
mod system;

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use fastrand::Rng;
use psmr_netfs::{Kind, Settings};

use crate::support::Nodes;
use call::{Call, FileSystem, Value};
use direct::Direct;
use system::System;

/// Runs `count` calls on `tested` and on tmpfs, then compares the trees. Returns the errno values seen.
fn compare(seed: u64, count: usize, tested: &mut impl FileSystem) -> BTreeSet<i32> {
    let folder = tempfile::tempdir_in("/dev/shm").unwrap();
    let mut local = System::new(vec![folder.path().into()]);
    let (mut step, mut errnos) = (0, BTreeSet::new());
    let mut both = |call: Call| {
        let expected = local.apply(&call);
        assert_eq!(tested.apply(&call), expected, "seed {seed}, step {step}: {call:?}");
        errnos.extend(expected.as_ref().err());
        step += 1;
        expected
    };
    let mut rng = Rng::with_seed(seed);
    (0..count).for_each(|_| drop(both(Call::draw(&mut rng))));

    let mut unvisited = vec![PathBuf::new()];
    while let Some(directory) = unvisited.pop() {
        let Ok(Value::Listing(entries)) = both(Call::List(directory.clone())) else {
            unreachable!()
        };
        for (name, kind) in entries {
            let path = directory.join(name);
            both(Call::Lstat(path.clone())).unwrap();
            if kind == Kind::File {
                both(Call::Open(0, path)).unwrap();
                both(Call::Read(0, 0, 1 << 20)).unwrap();
            } else if kind == Kind::Directory {
                unvisited.push(path);
            }
        }
    }
    errnos
}

/// `NETFS_SEEDS=N` tries so many seeds instead of the `usual`.
fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..std::env::var("NETFS_SEEDS").map_or(usual, |seeds| seeds.parse().unwrap())
}

fn assert_reaches_every_refusal(errnos: &BTreeSet<i32>) {
    use libc::*;
    for errno in
        [ENOENT, EEXIST, ENOTDIR, EISDIR, ENOTEMPTY, EINVAL, ENAMETOOLONG, EPERM, EAGAIN, ENODATA]
    {
        assert!(errnos.contains(&errno), "no call gave errno {errno}");
    }
}

#[test]
fn the_service_agrees_with_linux() {
    let errnos = seeds(200).flat_map(|seed| compare(seed, 1000, &mut Direct::new())).collect();
    assert_reaches_every_refusal(&errnos);
}

/// Both mounts cache what they look at, and each change takes the other one. So whatever either kept too long would show.
#[test]
fn two_caching_mounts_agree_with_linux() {
    let Some(nodes) = Nodes::start(Settings::default()) else { return };
    let mounts = [nodes.mount(), nodes.mount()];
    let run = |seed: u64| {
        let roots = mounts.each_ref().map(|mount| mount.join(seed.to_string()));
        fs::create_dir(&roots[0]).unwrap();
        compare(seed, 1500, &mut System::new(roots.into()))
    };
    assert_reaches_every_refusal(&seeds(4).flat_map(run).collect());
}
