//! Small values.

use psmr_storage::{Error, read_value, repair_value, write_value};

use crate::harness::{for_seeds, new_disk};

#[test]
fn a_crash_leaves_the_old_value_or_the_new() {
    for_seeds(200, |random| {
        let (memory, disk) = new_disk(random.u64(..));
        write_value(&disk, "identity", b"old").unwrap();
        memory.stop_after(Some(random.u64(..8)));
        let written = write_value(&disk, "identity", b"new").is_ok();
        memory.power_loss();
        let value = read_value(&disk, "identity").unwrap().unwrap();
        assert!(value == b"new" || (value == b"old" && !written));
    });
}

#[test]
fn one_flipped_bit_loses_nothing_and_one_in_each_copy_is_reported() {
    const SECOND_COPY: u64 = 8 * (68 << 10);
    let (memory, disk) = new_disk(0);
    write_value(&disk, "identity", b"node").unwrap();
    for bit in 0..8 * 36 {
        for (flip, is_readable) in [(0, true), (SECOND_COPY, false), (0, true), (SECOND_COPY, true)]
        {
            memory.flip_bit("identity", bit + flip);
            match read_value(&disk, "identity") {
                Ok(value) => assert!(is_readable && value.unwrap() == b"node"),
                Err(error) => assert!(!is_readable && matches!(error, Error::Damaged { .. })),
            }
        }
    }
}

#[test]
fn copies_may_become_unreadable_in_turn_but_not_together() {
    const COPIES: [usize; 2] = [0, 68 << 10];
    let (memory, disk) = new_disk(0);
    write_value(&disk, "identity", b"node").unwrap();
    for copy in COPIES {
        assert!(memory.make_unreadable("identity", copy));
        assert_eq!(read_value(&disk, "identity").unwrap().unwrap(), b"node");
        assert_eq!([(); 2].map(|()| repair_value(&disk, "identity").unwrap()), [true, false]);
    }
    assert!(COPIES.iter().all(|&copy| memory.make_unreadable("identity", copy)));
    assert!(read_value(&disk, "identity").unwrap_err().to_string().contains("Input/output error"));
}

#[test]
fn a_value_is_absent_or_of_up_to_64_kib() {
    let (_, disk) = new_disk(0);
    assert_eq!(read_value(&disk, "identity").unwrap(), None);
    for value in [&[][..], &[1; 64 << 10]] {
        write_value(&disk, "identity", value).unwrap();
        assert!(read_value(&disk, "identity").unwrap().unwrap() == value);
    }
    write_value(&disk, "identity", &[1; (64 << 10) + 1]).unwrap_err();
}
