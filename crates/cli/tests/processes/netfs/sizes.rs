//! A very large directory, and a very large file.

use std::fs::{self, File};
use std::io::{Read, Write};

use psmr_netfs::{Command, InodeId, Kind, NetFs, NewEntry, Owner};
use psmr_runtime::{ClientOptions, Pipeline, Storage};

use super::can_run;
use crate::support::{PATIENCE, Running};

#[test]
fn a_directory_holds_a_million_files() {
    const FILES: usize = 1_000_000;
    if !can_run(&[]) {
        return;
    }
    // The kernel makes one file of a directory at a time, so they are made past it.
    let mut running = Running::netfs(Storage::Memory, "");
    let options = ClientOptions::default().with_timeout(PATIENCE);
    let mut pipeline =
        Pipeline::connect(running.local.cluster(), NetFs::default(), options).unwrap();
    for number in 0..FILES {
        let (directory, name) = (InodeId::ROOT, number.to_string().as_str().into());
        let entry = NewEntry::new(directory, name, 0o644, Owner::ROOT);
        pipeline.send(&Command::Mknod { entry, kind: Kind::File, device: 0 }, 0).unwrap();
        while !pipeline.has_room() || number == FILES - 1 && pipeline.unanswered() > 0 {
            pipeline.poll(PATIENCE, |_, reply| drop(reply.unwrap().unwrap())).unwrap();
        }
    }

    let mounted = running.mount("mnt");
    fs::remove_file(mounted.join("500000")).unwrap();
    fs::write(mounted.join("500000"), "again").unwrap();
    assert_eq!(mounted.join("999999").metadata().unwrap().len(), 0);
    let mut listings = vec![0; FILES];
    for entry in fs::read_dir(mounted.join("")).unwrap() {
        listings[entry.unwrap().file_name().to_str().unwrap().parse::<usize>().unwrap()] += 1;
    }
    assert!(listings.iter().all(|&times| times == 1));
    running.wait_ready();
    running.assert_replicas_agree();
}

#[test]
fn a_file_holds_a_gibibyte() {
    const MIB: usize = 1 << 20;
    if !can_run(&[]) {
        return;
    }
    let mut running = Running::netfs(Storage::Memory, "");
    let [here, there] = [running.mount("one"), running.mount("two")];
    // Each mebibyte is another stretch of this, and does not compress.
    let mut noise = vec![0; MIB + 1024];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    let mut file = File::create(here.join("large")).unwrap();
    noise.windows(MIB).take(1024).for_each(|part| file.write_all(part).unwrap());

    let (mut file, mut read) = (File::open(there.join("large")).unwrap(), vec![0; MIB]);
    assert_eq!(file.metadata().unwrap().len(), 1 << 30);
    for (index, part) in noise.windows(MIB).take(1024).enumerate() {
        file.read_exact(&mut read).unwrap();
        assert!(read == part, "mebibyte {index} differs");
    }
    running.wait_ready();
    running.assert_replicas_agree();
}
