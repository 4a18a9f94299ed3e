//! The real disk.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;

use psmr_storage::{Caching, Disk, Error, Folder, LogOptions, read_value, write_value};

use crate::harness::{Open, STATE_FILE, read};
use crate::snapshot::{encode, load, save};

/// Writes a file of each kind.
fn populate(path: &Path) -> Arc<dyn Disk> {
    let disk: Arc<dyn Disk> = Arc::new(Folder::open(path).unwrap());
    write_value(&disk, "identity", b"node").unwrap();
    save(&disk, &encode(&[b"piece".into()])).unwrap();
    let mut open = Open::new(&disk, LogOptions::default());
    open.log.append(3, &[&[1; 200_000]]);
    open.log.set_state(b"promise");
    open.settle().unwrap();
    disk
}

#[test]
fn what_was_written_can_be_read_from_the_stopped_folder() {
    let path = tempfile::tempdir().unwrap();
    drop(populate(path.path()));
    let disk: Arc<dyn Disk> = Arc::new(Folder::open_existing(&path).unwrap());
    assert_eq!(read_value(&disk, "identity").unwrap().unwrap(), b"node");
    assert_eq!(load(&disk).unwrap(), [b"piece"]);
    let (records, recovery) = read(&disk).unwrap();
    assert!(records == [(3, vec![1; 200_000])]);
    assert_eq!((recovery.state(), recovery.damage()), (&b"promise"[..], None));
    assert!(recovery.resume(&[], LogOptions::default()).is_err(), "it is for reading only");
}

#[test]
fn a_folder_has_one_user_at_a_time() {
    let path = tempfile::tempdir().unwrap();
    let folder = Folder::open(&path).unwrap();
    for error in [Folder::open(&path).unwrap_err(), Folder::open_existing(&path).unwrap_err()] {
        assert!(error.to_string().contains(&format!("{} is in use", path.path().display())));
    }
    drop(folder);
    let _reader = Folder::open_existing(&path).unwrap();
    assert!(matches!(Folder::open(&path), Err(Error::InUse { .. })));
}

#[test]
fn a_missing_folder_is_made_private_but_not_by_a_reader() {
    let parent = tempfile::tempdir().unwrap();
    let path = parent.path().join("nodes/a");
    assert!(Folder::open_existing(&path).is_err() && !path.exists());
    let disk = populate(&path);
    for name in disk.list().unwrap().into_iter().chain([".".into()]) {
        assert_eq!(fs::metadata(path.join(name)).unwrap().permissions().mode() & 0o077, 0);
    }
}

#[test]
fn a_newer_format_is_refused_by_name() {
    for name in ["identity", "checkpoint", STATE_FILE, "stream.0000000002.log"] {
        let folder = tempfile::tempdir().unwrap();
        let disk = populate(folder.path());
        let mut bytes = fs::read(disk.path(name)).unwrap();
        bytes[8] = 2;
        let checksum = crc32c::crc32c(&bytes[..20]);
        bytes[20..24].copy_from_slice(&checksum.to_le_bytes());
        fs::write(disk.path(name), bytes).unwrap();

        let error = read_value(&disk, "identity").and(load(&disk)).and(read(&disk)).err().unwrap();
        assert!(
            matches!(error, Error::NewerFormat { path, version: 2, .. } if path.ends_with(name))
        );
    }
}

#[test]
fn a_folder_is_not_handed_on_while_a_write_of_its_last_user_can_land() {
    let dir = tempfile::tempdir().unwrap();
    let folder = Folder::open(dir.path()).unwrap();
    let in_a_ring = folder.create("segment", Caching::Buffered).unwrap();
    drop(folder);

    std::thread::scope(|scope| {
        let successor = scope.spawn(|| {
            let folder = Folder::open(dir.path()).unwrap();
            folder.open("segment", Caching::Buffered).unwrap().len().unwrap()
        });
        // The successor should be held up, and no event shows that it is.
        std::thread::sleep(std::time::Duration::from_millis(100));
        in_a_ring.write_at(0, b"late").unwrap();
        drop(in_a_ring);
        assert_eq!(successor.join().unwrap(), 4);
    });
}
