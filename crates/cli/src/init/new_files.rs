//! Writes new files: all of them or none, over no others, and secrets for their owner alone.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::failure::Failure;
use crate::output::printable_path;

#[derive(Clone, Copy)]
pub(super) enum Secrecy {
    Public,
    Secret,
}

#[derive(Default)]
pub(super) struct NewFiles(Vec<(PathBuf, String, Secrecy)>);

impl NewFiles {
    /// The first file of a folder that does not exist gives it its secrecy.
    pub(super) fn add(&mut self, path: PathBuf, text: String, secrecy: Secrecy) {
        self.0.push((path, text, secrecy));
    }

    /// Returns a line for each file.
    pub(super) fn write(self) -> Result<String, Failure> {
        if let Some((path, ..)) = self.0.iter().find(|(path, ..)| path.symlink_metadata().is_ok()) {
            let path = path.display();
            return Err(Failure::usage(format!("{path} exists already; nothing was written")));
        }
        let mut made = Vec::new();
        for (path, text, secrecy) in &self.0 {
            let written = create(path, *secrecy).and_then(|mut file| {
                made.push(path);
                file.write_all(text.as_bytes()).and_then(|()| file.sync_all())
            });
            if let Err(error) = written {
                made.iter().for_each(|path| drop(fs::remove_file(path)));
                return Err(unwritable(path, &error));
            }
        }
        Ok(made.iter().map(|path| wrote(path)).collect())
    }
}

fn create(path: &Path, secrecy: Secrecy) -> io::Result<File> {
    let (folder_mode, mode) = match secrecy {
        Secrecy::Public => (0o755, 0o644),
        Secrecy::Secret => (0o700, 0o600),
    };
    if let Some(folder) = path.parent() {
        DirBuilder::new().recursive(true).mode(folder_mode).create(folder)?;
    }
    File::options().write(true).create_new(true).mode(mode).open(path)
}

pub(super) fn wrote(path: &Path) -> String {
    format!("wrote {}\n", printable_path(path))
}

pub(super) fn unwritable(path: &Path, error: &io::Error) -> Failure {
    Failure::usage(format!("cannot write {}: {error}", path.display()))
}
