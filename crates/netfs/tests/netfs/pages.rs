//! The calls that go through the kernel's page cache, or by its idea of a file's size.

#![allow(unsafe_code)]

use std::fs::{self, File, OpenOptions};
use std::io::{IoSlice, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::Barrier;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use io_uring::{IoUring, opcode, types};
use memmap2::MmapRaw;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use psmr_netfs::Settings;
use psmr_netfs::coherence::LockMode::{Exclusive, Shared};
use rustix::io::{ReadWriteFlags, pwritev2};

use crate::support::{Mounted, Nodes, range_lock};

/// Absent where the kernel refuses shared mappings, as it does before Linux 6.6.
fn map(file: &File) -> Option<MmapRaw> {
    let mapping = MmapRaw::map_raw(file);
    if mapping.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::ENODEV)) {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "no shared mappings");
        let _ = writeln!(std::io::stderr(), "skipped, for want of shared mappings");
        return None;
    }
    Some(mapping.unwrap())
}

fn word(mapping: &MmapRaw, index: usize) -> &AtomicU64 {
    assert!(8 * index < mapping.len());
    // SAFETY: the word is aligned, lies within the mapping, and is only used atomically.
    unsafe { AtomicU64::from_ptr(mapping.as_mut_ptr().cast::<u64>().add(index)) }
}

#[test]
fn mappings_on_two_mounts_are_one_memory() {
    const WORDS: [usize; 3] = [0, 1, 20_000];
    let Some(nodes) = Nodes::start(Settings::default()) else { return };
    let mounts = [nodes.mount(), nodes.mount()];
    let files = mounts.each_ref().map(|mount| mount.open("a"));
    files[0].set_len(200_000).unwrap();
    let [Some(here), Some(there)] = files.each_ref().map(map) else { return };
    for round in 0..20 {
        word(&here, 5).store(round, SeqCst);
        assert_eq!(word(&there, 5).swap(round + 100, SeqCst), round);
        let mut bytes = [0; 8];
        files[0].read_exact_at(&mut bytes, 40).unwrap();
        assert_eq!(u64::from_ne_bytes(bytes), round + 100);
        files[0].write_all_at(&(round + 200).to_ne_bytes(), 40).unwrap();
        assert_eq!(word(&there, 5).load(SeqCst), round + 200);
    }
    thread::scope(|scope| {
        for mapping in [&here, &there, &here, &there] {
            scope.spawn(move || {
                for _ in 0..200 {
                    WORDS.iter().for_each(|&index| _ = word(mapping, index).fetch_add(1, SeqCst));
                    thread::sleep(std::time::Duration::from_micros(300));
                }
            });
        }
    });
    drop((here, there));
    let all = fs::read(nodes.mount().join("a")).unwrap();
    assert_eq!(WORDS.map(|index| u64::from_ne_bytes(all.as_chunks().0[index])), [800; 3]);
}

#[test]
fn a_program_that_has_seen_a_lock_hears_that_its_holder_was_lost_with_a_mapping() {
    let Some(nodes) = Nodes::start(Settings::default()) else { return };
    let [here, there] = [nodes.mount(), nodes.mount()];
    let (ours, theirs) = (here.open("a"), there.open("a"));
    let lock = |file| fcntl(file, FcntlArg::F_SETLK(&range_lock(Shared, 0, 1)));
    theirs.set_len(8).unwrap();
    lock(&theirs).unwrap();
    let Some(mapping) = map(&theirs) else { return };
    word(&mapping, 0).store(1, SeqCst);
    let mut found = range_lock(Exclusive, 0, 1);
    fcntl(&ours, FcntlArg::F_GETLK(&mut found)).unwrap();
    assert_eq!(i32::from(found.l_type), libc::F_RDLCK);
    drop(there);
    assert_eq!([lock(&ours), lock(&ours)], [Err(Errno::EIO), Ok(0)]);
}

fn send(file: &File, mut offset: u64) -> Vec<u8> {
    let (mut reader, writer) = std::io::pipe().unwrap();
    while rustix::fs::sendfile(&writer, file, Some(&mut offset), 1 << 16).unwrap() > 0 {}
    drop(writer);
    let mut sent = Vec::new();
    reader.read_to_end(&mut sent).unwrap();
    sent
}

fn copy(file: &File, mut offset: u64, spare: &File) -> Vec<u8> {
    let bytes =
        rustix::fs::copy_file_range(file, Some(&mut offset), spare, Some(&mut 0), 1 << 16).unwrap();
    let mut copied = vec![0; bytes];
    spare.read_exact_at(&mut copied, 0).unwrap();
    copied
}

fn read_asynchronously(file: &File, offset: u64) -> Vec<u8> {
    let (mut ring, mut buffer) = (IoUring::new(1).unwrap(), vec![0; 1 << 16]);
    let read =
        opcode::Read::new(types::Fd(file.as_raw_fd()), buffer.as_mut_ptr(), 1 << 16).offset(offset);
    // SAFETY: the buffer and the file outlive the read, which is waited for.
    unsafe { ring.submission().push(&read.build()).unwrap() };
    ring.submit_and_wait(1).unwrap();
    buffer.truncate(ring.completion().next().unwrap().result().try_into().unwrap());
    buffer
}

#[test]
fn every_way_to_read_sees_what_another_mount_has_just_written() {
    let Some(nodes) = Nodes::start(Settings::default()) else { return };
    let [here, there] = [nodes.mount(), nodes.mount()];
    let (writer, spare) = (here.open("a"), there.open("spare"));
    let (reader, mut expected) = (File::open(there.join("a")).unwrap(), Vec::new());
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 1..=150_u8 {
        // Now and then the last byte is alone in its page.
        let offset = if rng.bool() { expected.len() } else { rng.usize(..=expected.len()) };
        let bytes = if round % 30 == 0 { 4097 - offset % 4096 } else { rng.usize(1..300) };
        writer.write_all_at(&vec![round; bytes], offset as u64).unwrap();
        expected.resize(expected.len().max(offset + bytes), 0);
        expected[offset..][..bytes].fill(round);
        let found = match rng.u8(..3) {
            0 => send(&reader, offset as u64),
            1 => copy(&reader, offset as u64, &spare),
            _ => read_asynchronously(&reader, offset as u64),
        };
        assert!(found == expected[offset..], "round {round}: {} bytes from {offset}", found.len());
    }
}

#[test]
fn a_follower_by_sendfile_neither_stops_a_writer_nor_misses_a_byte() {
    let Some(nodes) = Nodes::start(Settings::default()) else { return };
    let [here, there] = [nodes.mount(), nodes.mount()];
    let mut writer = here.open("a");
    let expected: Vec<u8> = (0..30_000).map(|n| (n % 251) as u8 + 1).collect();
    let (reader, mut followed) = (File::open(there.join("a")).unwrap(), Vec::new());
    thread::scope(|scope| {
        let writer =
            scope.spawn(|| expected.chunks(241).for_each(|it| writer.write_all(it).unwrap()));
        while !writer.is_finished() {
            followed.extend(send(&reader, followed.len() as u64));
        }
    });
    followed.extend(send(&reader, followed.len() as u64));
    assert!(followed == expected);
}

#[test]
fn a_write_with_the_append_flag_follows_another_mounts() {
    let Some(nodes) = Nodes::start(Settings::default()) else { return };
    let [here, there] = [nodes.mount(), nodes.mount()];
    let ours = here.open("a");
    let mut theirs = OpenOptions::new().append(true).open(there.join("a")).unwrap();
    for _ in 0..20 {
        theirs.write_all(b"ping ").unwrap();
        pwritev2(&ours, &[IoSlice::new(b"pong ")], 0, ReadWriteFlags::APPEND).unwrap();
    }
    assert_eq!(fs::read_to_string(here.join("a")).unwrap(), "ping pong ".repeat(20));
}

#[test]
fn after_appends_at_the_same_moment_both_mounts_send_all() {
    let Some(nodes) = Nodes::start(Settings::default()) else { return };
    let mounts = [nodes.mount(), nodes.mount()];
    let open = |mount: &Mounted| {
        OpenOptions::new().read(true).append(true).create(true).open(mount.join("a"))
    };
    let (files, start) = (mounts.each_ref().map(|mount| open(mount).unwrap()), Barrier::new(2));
    for round in 1..=50 {
        let append = |mut file: &File| {
            start.wait();
            file.write_all(b"12345").unwrap();
        };
        thread::scope(|scope| files.each_ref().map(|file| _ = scope.spawn(|| append(file))));
        files.iter().for_each(|file| assert_eq!(read_asynchronously(file, 0).len(), 10 * round));
    }
}
