//! Files that are damaged, hostile, or hold what we lack.

use psmr_rdb::{Element, Entry, Error, Id, Kind, Stream, read_payload, write_payload};

use crate::{read, samples};

/// A file of these records, without a checksum.
fn file_of(header: &str, records: &[u8]) -> Vec<u8> {
    [header.as_bytes(), records, &[255], &[0; 8]].concat()
}

fn refusal(header: &str, records: &[u8]) -> String {
    read(&file_of(header, records)).unwrap_err().to_string()
}

#[test]
fn no_damage_passes_or_panics() {
    for (name, mut file) in samples() {
        for at in (0..file.len()).step_by(251).chain([file.len() - 1]) {
            assert!(read(&file[..at]).is_err(), "{name} cut at {at}");
            file[at] ^= 1 << (at % 8);
            assert!(read(&file).is_err(), "{name} changed at {at}");
            file[at] ^= 1 << (at % 8);
        }
    }
}

#[test]
fn what_is_lacking_is_named() {
    let module = [0x81, 0x45, 0xe2, 0x52, 0x38, 0xdf, 0x91, 0x2c, 0x03];
    for (header, records, name) in [
        (
            "REDIS0010",
            [&[7, 1, b'k'], &module[..]].concat(),
            "a value of the module type ReJSON-RL",
        ),
        ("REDIS0010", [&[247], &module[..]].concat(), "data of the module type ReJSON-RL"),
        ("REDIS0013", vec![243], "a module's metadata"),
        ("VALKEY080", vec![243], "a migration of slots"),
        ("VALKEY080", vec![26, 1, b'k'], "Valkey's type 26"),
        ("REDIS0020", vec![99, 1, b'k'], "type 99 in RDB version 20"),
        ("REDIS0009", [&[255][..], &[0; 8], b"*1\r\n"].concat(), "append-only file"),
        ("REDIS0010", b"\xfa\x08aof-base\xc0\x01".into(), "only the base"),
        ("psmr data", vec![], "not an RDB file"),
    ] {
        let refusal = refusal(header, &records);
        assert!(refusal.contains(name), "{refusal}");
    }
}

#[test]
fn claimed_lengths_take_no_memory() {
    let huge = [0x81, 0x7f, 255, 255, 255, 255, 255, 255, 255];
    for start in [&[0, 1, b'k'][..], &[0, 1, b'k', 0xc3, 1]] {
        assert!(refusal("REDIS0009", &[start, &huge].concat()).contains("more than 1048576 bytes"));
    }
    for encoding in [1, 2, 4, 5, 14, 18, 19] {
        assert!(
            refusal("REDIS0010", &[&[encoding, 1, b'k'], &huge[..]].concat()).contains("damaged")
        );
    }
}

/// Of a stream whose entries have these `times`, and all the same `fields`.
fn payload_of(times: impl Iterator<Item = u64>, fields: &[(Vec<u8>, Vec<u8>)]) -> Vec<u8> {
    let entry = |ms| Entry { id: Id { ms, sequence: 0 }, fields: fields.into() };
    let entries = Vec::from_iter(times.map(entry));
    let (last_id, entries_added) = (entries.last().unwrap().id, entries.len() as u64);
    let stream = Stream { entries, last_id, entries_added, ..Stream::default() };
    let mut payload = Vec::new();
    write_payload(&mut payload, (Kind::Stream, 1), |push| push(Element::Stream(stream.into())))
        .unwrap();
    payload
}

#[test]
fn field_names_count_each_time_that_they_are_shared() {
    let payload = payload_of(1..=1000, &[(vec![b'n'; 400], Vec::new())]);
    assert!(payload.len() < 100_000);
    assert!(matches!(read_payload(&payload, &mut 400_000, |_| Ok(())), Err(Error::TooLarge(_))));
    assert!(read_payload(&payload, &mut 1_000_000, |_| Ok::<_, Error>(())).is_ok());
}

#[test]
fn short_fields_count_for_the_memory_that_they_take() {
    let payload = payload_of(1..=100, &vec![(b"f".to_vec(), b"v".to_vec()); 100]);
    // Each has two vectors, and the least that `malloc` takes for each of those.
    let mut taken = 100 * 100 * 2 * (size_of::<Vec<u8>>() as u64 + 32);
    assert!(matches!(read_payload(&payload, &mut taken, |_| Ok(())), Err(Error::TooLarge(_))));
}

#[test]
fn reading_ends_at_the_first_entry_that_is_out_of_order() {
    let payload = payload_of([7; 1000].into_iter(), &[(b"f".into(), b"v".into())]);
    let error = read_payload(&payload, &mut 10_000, |_| Ok::<_, Error>(())).unwrap_err();
    assert!(error.to_string().contains("out of order"), "{error}");
}
