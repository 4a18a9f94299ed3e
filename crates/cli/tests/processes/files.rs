//! Copies and changes the files of nodes that do not run.

use std::fs;
use std::path::{Path, PathBuf};

use psmr_storage::snapshot::{Decoder, Encoder};

/// The files in `folder`, in the order of their names.
pub(crate) fn files(folder: &Path) -> Vec<PathBuf> {
    let mut files: Vec<_> =
        fs::read_dir(folder).unwrap().map(|file| file.unwrap().path()).collect();
    files.sort();
    files
}

/// Makes `to` a copy of the folder `from`.
pub(crate) fn copy_folder(from: &Path, to: &Path) {
    let _ = fs::remove_dir_all(to);
    fs::create_dir_all(to).unwrap();
    for file in files(from) {
        fs::copy(&file, to.join(file.file_name().unwrap())).unwrap();
    }
}

/// The file `bytes` with the preamble that a later release would write.
pub(crate) fn with_format_version(mut bytes: Vec<u8>, version: u32) -> Vec<u8> {
    bytes[8..12].copy_from_slice(&version.to_le_bytes());
    let checksum = crc32c::crc32c(&bytes[..20]);
    bytes[20..24].copy_from_slice(&checksum.to_le_bytes());
    bytes
}

pub(crate) fn files_named(folder: &Path, prefix: &str) -> Vec<PathBuf> {
    let mut files = files(folder);
    files.retain(|file| file.file_name().unwrap().to_str().unwrap().starts_with(prefix));
    files
}

fn position(bytes: &[u8], text: &str) -> Option<usize> {
    bytes.windows(text.len()).position(|window| window == text.as_bytes())
}

/// Flips a bit in the first `text` that any of the `files` holds.
pub(crate) fn flip_bit(files: &[PathBuf], text: &str) {
    let found = files.iter().find_map(|file| {
        let bytes = fs::read(file).unwrap();
        Some((file, position(&bytes, text)?, bytes))
    });
    let (file, offset, mut bytes) = found.expect("some file holds the text");
    bytes[offset] ^= 1;
    fs::write(file, bytes).unwrap();
}

/// The `snapshot` with sound checksums, after a `change` of the piece that holds `text`, which is
/// told where that is.
pub(crate) fn with_changed_piece(
    snapshot: &Path,
    text: &str,
    change: impl Fn(&mut Vec<u8>, usize),
) -> Vec<u8> {
    let (mut decoder, mut encoder, mut changed) = (Decoder::new(), Encoder::new(), Vec::new());
    decoder.feed(&fs::read(snapshot).unwrap());
    while let Some(mut piece) = decoder.next_piece().unwrap() {
        if let Some(offset) = position(&piece, text) {
            change(&mut piece, offset);
        }
        encoder.piece(&piece, &mut changed);
    }
    encoder.finish(&mut changed);
    changed
}
