//! Snapshots, as bytes and as files.

use std::sync::Arc;

use fastrand::Rng;
use psmr_storage::snapshot::{Decoder, Encoder, Reader, Writer};
use psmr_storage::{Disk, Error};

use crate::harness::{bytes, for_seeds, new_disk};

const CHUNK: usize = 256 << 10;

pub(crate) fn encode(pieces: &[Vec<u8>]) -> Vec<u8> {
    let (mut encoder, mut output) = (Encoder::new(), Vec::new());
    pieces.iter().for_each(|piece| encoder.piece(piece, &mut output));
    encoder.finish(&mut output);
    output
}

/// `None` if anything is noticed.
fn decode(mut input: &[u8], random: &mut Rng) -> Option<Vec<Vec<u8>>> {
    let (mut decoder, mut pieces) = (Decoder::new(), Vec::new());
    while !input.is_empty() {
        let most = input.len().min(1 << random.u32(..20));
        decoder.feed(input.split_off(..random.usize(..=most)).unwrap());
        while let Some(piece) = decoder.next_piece().ok()? {
            pieces.push(piece);
        }
    }
    decoder.is_finished().then_some(pieces)
}

pub(crate) fn save(disk: &Arc<dyn Disk>, bytes: &[u8]) -> Result<(), Error> {
    let mut writer = Writer::create(disk, "checkpoint")?;
    writer.write(bytes)?;
    writer.commit()
}

pub(crate) fn load(disk: &Arc<dyn Disk>) -> Result<Vec<Vec<u8>>, Error> {
    let mut reader = Reader::open(disk, "checkpoint")?.unwrap();
    std::iter::from_fn(|| reader.next_piece().transpose()).collect()
}

#[test]
fn pieces_of_any_size_survive_any_split() {
    for_seeds(100, |random| {
        let lengths = [0, 1, 1000, CHUNK - 1, CHUNK, CHUNK + 1, 2 * CHUNK];
        let count = random.usize(..5);
        let lengths = random.choose_multiple(lengths, count);
        let pieces = Vec::from_iter(lengths.into_iter().map(|length| bytes(random, length)));
        assert!(decode(&encode(&pieces), random) == Some(pieces));
    });
}

#[test]
fn every_truncation_flipped_bit_and_addition_is_noticed() {
    let random = &mut Rng::with_seed(0);
    let sound = encode(&[b"one".into(), Vec::new(), b"three".into()]);
    for bit in 0..8 * sound.len() {
        let mut flipped = sound.clone();
        flipped[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(decode(&flipped, random), None);
        assert_eq!(decode(&sound[..bit / 8], random), None);
        assert_eq!(decode(&[&sound[..bit / 8], &bytes(random, 200)].concat(), random), None);
    }
    assert_eq!(decode(&[&sound[..], &[0]].concat(), random), None);
}

#[test]
fn chunks_that_are_swapped_repeated_or_left_out_are_noticed() {
    let random = &mut Rng::with_seed(0);
    let sound = encode(&[bytes(random, 3 * CHUNK)]);
    let (preamble, rest) = sound.split_at(24);
    let chunks = Vec::from_iter(rest.chunks(CHUNK + 20));
    for order in [&[0, 1, 2, 3][..], &[1, 0, 2, 3], &[0, 0, 1, 2, 3], &[0, 2, 3], &[3]] {
        let parts =
            Vec::from_iter([preamble].into_iter().chain(order.iter().map(|&it| chunks[it])));
        assert_eq!(decode(&parts.concat(), random).is_some(), order == [0, 1, 2, 3]);
    }
}

#[test]
fn a_crash_leaves_the_old_file_or_the_new() {
    let (old, new) = ([b"old".into()], [vec![1; 3 << 20]]);
    for_seeds(40, |random| {
        let (memory, disk) = new_disk(random.u64(..));
        save(&disk, &encode(&old)).unwrap();
        memory.stop_after(Some(random.u64(..9)));
        let saved = save(&disk, &encode(&new)).is_ok();
        memory.power_loss();
        let pieces = load(&disk).unwrap();
        assert!(pieces == new || (pieces == old && !saved));
    });
}

#[test]
fn a_dropped_writer_leaves_nothing_and_a_short_file_is_named() {
    let (_, disk) = new_disk(0);
    Writer::create(&disk, "checkpoint").unwrap().write(b"half").unwrap();
    assert!(disk.list().unwrap().is_empty());
    assert!(Reader::open(&disk, "checkpoint").unwrap().is_none());

    save(&disk, &encode(&[b"one".into()])[..50]).unwrap();
    let message = load(&disk).unwrap_err().to_string();
    assert_eq!(message, "checkpoint is damaged: it is cut short, at byte 47");
}
