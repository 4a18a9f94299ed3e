//! The RDB reader takes any bytes. Each value that it gives can be written, and is then read the same.
//!
//! A file's checksum comes last, so it hides nothing. An input without a header gets one.

#![no_main]

use libfuzzer_sys::fuzz_target;
use psmr_rdb::{Element, Error, Kind, Reader, read_payload, write_payload};

const VALUE_BYTES_MAX: u64 = 1 << 20;

fuzz_target!(|input: &[u8]| {
    let _ = read_payload(input, &mut { VALUE_BYTES_MAX }, check);
    let has_header = input.starts_with(b"REDIS") || input.starts_with(b"VALKEY");
    let _ = read_file(&[if has_header { &[] } else { &b"REDIS0014"[..] }, input].concat());
});

fn read_file(file: &[u8]) -> Result<(), Error> {
    let mut reader = Reader::new(file, VALUE_BYTES_MAX)?;
    while reader.key()?.is_some() {
        reader.value(check)?;
    }
    Ok(())
}

fn check(element: Element<'_>) -> Result<(), Error> {
    let kind = match element {
        Element::String(_) => Kind::String,
        Element::Item(_) => Kind::List,
        Element::Member(_) => Kind::Set,
        Element::Scored(..) => Kind::SortedSet,
        Element::Field(..) => Kind::Hash,
        Element::Stream(_) => Kind::Stream,
    };
    let (mut payload, mut count) = (Vec::new(), 0);
    write_payload(&mut payload, (kind, 1), |push| push(element.clone())).unwrap();
    let compare = |again: Element<'_>| {
        assert_eq!(again, element);
        count += 1;
        Ok::<_, Error>(())
    };
    read_payload(&payload, &mut { u64::MAX }, compare).unwrap();
    assert_eq!(count, 1);
    Ok(())
}
