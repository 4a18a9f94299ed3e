//! Files whose errors carry their names, and the one way in which a file comes to be.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;

use crate::aligned::PAGE_BYTES;
use crate::{Caching, Disk, Error, File};

const TEMPORARY_SUFFIX: &str = ".tmp";

#[derive(Clone)]
pub(crate) struct Handle {
    pub(crate) file: Arc<dyn File>,
    pub(crate) path: PathBuf,
}

impl Handle {
    pub(crate) fn open(
        disk: &dyn Disk,
        name: &str,
        caching: Caching,
    ) -> Result<Option<Handle>, Error> {
        let path = disk.path(name);
        match disk.open(name, caching) {
            Ok(file) => Ok(Some(Handle { file, path })),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(Error::io("open", &path)(error)),
        }
    }

    pub(crate) fn len(&self) -> Result<u64, Error> {
        self.file.len().map_err(Error::io("read", &self.path))
    }

    pub(crate) fn identity(&self) -> Result<Vec<u8>, Error> {
        let numbers = self.file.identity().map_err(Error::io("read", &self.path))?;
        Ok(numbers.map(u64::to_le_bytes).concat())
    }

    pub(crate) fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<(), Error> {
        self.file.read_at(offset, buffer).map_err(Error::io("read", &self.path))
    }

    /// Reads whole pages. Those that the disk cannot read come as bytes that are neither blank nor
    /// sound, like any other rot, and their failures are returned by their index in `pages`.
    pub(crate) fn read_pages_at(
        &self,
        offset: u64,
        pages: &mut [u8],
    ) -> Result<BTreeMap<usize, Error>, Error> {
        match self.read_at(offset, pages) {
            Err(error) if error.is_rot() => {}
            result => return result.map(|()| BTreeMap::new()),
        }
        let mut failures = BTreeMap::new();
        for (index, page) in pages.chunks_mut(PAGE_BYTES).enumerate() {
            match self.read_at(offset + (index * PAGE_BYTES) as u64, page) {
                Err(error) if error.is_rot() => {
                    page.fill(0xff);
                    failures.insert(index, error);
                }
                result => result?,
            }
        }
        Ok(failures)
    }

    pub(crate) fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        self.file.write_at(offset, bytes).map_err(Error::io("write", &self.path))
    }

    pub(crate) fn sync(&self) -> Result<(), Error> {
        self.file.sync().map_err(Error::io("sync", &self.path))
    }
}

/// A file that gets its name only once it is whole and durable. Removed if dropped before then.
pub(crate) struct PendingFile {
    pub(crate) handle: Handle,
    disk: Arc<dyn Disk>,
    /// `None` once it is renamed.
    temporary_name: Option<String>,
    name: String,
}

impl PendingFile {
    pub(crate) fn create(
        disk: &Arc<dyn Disk>,
        name: &str,
        caching: Caching,
    ) -> Result<PendingFile, Error> {
        let temporary_name = format!("{name}{TEMPORARY_SUFFIX}");
        let path = disk.path(&temporary_name);
        let file = disk.create(&temporary_name, caching).map_err(Error::io("create", &path))?;
        Ok(PendingFile::adopt(disk, Handle { file, path }, temporary_name, name))
    }

    /// Takes over the file that is now called `temporary_name`.
    pub(crate) fn adopt(
        disk: &Arc<dyn Disk>,
        handle: Handle,
        temporary_name: String,
        name: &str,
    ) -> PendingFile {
        PendingFile {
            handle,
            disk: disk.clone(),
            temporary_name: Some(temporary_name),
            name: name.to_owned(),
        }
    }

    pub(crate) fn commit(mut self) -> Result<Handle, Error> {
        self.handle.sync()?;
        if let Some(temporary_name) = &self.temporary_name {
            let renamed = self.disk.rename(temporary_name, &self.name);
            renamed.map_err(Error::io("rename", &self.handle.path))?;
        }
        self.temporary_name = None;
        sync_folder(&*self.disk)?;
        Ok(Handle { file: self.handle.file.clone(), path: self.disk.path(&self.name) })
    }
}

impl Drop for PendingFile {
    fn drop(&mut self) {
        if let Some(temporary_name) = &self.temporary_name {
            // A leftover only takes space until the next start.
            let _ = self.disk.remove(temporary_name);
        }
    }
}

/// Removes the half-written files that a crash has left. Call it at start-up, before any writing.
pub fn remove_temporary_files(disk: &Arc<dyn Disk>) -> Result<(), Error> {
    let names = list(&**disk)?;
    let mut temporary = names.iter().filter(|name| name.ends_with(TEMPORARY_SUFFIX));
    temporary.try_for_each(|name| remove(&**disk, name))
}

pub(crate) fn list(disk: &dyn Disk) -> Result<Vec<String>, Error> {
    disk.list().map_err(Error::io("list", &disk.path("")))
}

/// A file that is gone already is no error.
pub(crate) fn remove(disk: &dyn Disk, name: &str) -> Result<(), Error> {
    match disk.remove(name) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result.map_err(Error::io("remove", &disk.path(name))),
    }
}

pub(crate) fn sync_folder(disk: &dyn Disk) -> Result<(), Error> {
    disk.sync_folder().map_err(Error::io("sync", &disk.path("")))
}
