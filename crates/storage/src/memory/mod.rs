//! A disk in memory that fails on request, the same way for the same seed.

mod contents;
mod device;

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};
use std::{io, mem};

use self::device::{Change, Device, Inode, io_failure, lock};
use crate::aligned::PAGE_BYTES;
use crate::{Caching, Disk, File};

/// A simulated [`Disk`]. Its clones are the same disk.
#[derive(Clone)]
pub struct MemoryDisk(Arc<Mutex<Device>>);

impl MemoryDisk {
    /// An empty disk without limits.
    pub fn new(seed: u64) -> MemoryDisk {
        MemoryDisk(Arc::new(Mutex::new(Device::new(seed))))
    }

    /// Drops, keeps or tears each unsynced write, and drops or keeps each unsynced change of
    /// names. Files that were open fail from now on; the disk itself works again.
    pub fn power_loss(&self) {
        lock(&self.0).lose_power();
    }

    /// Lets so many more changes and syncs succeed and fails the rest, as if the machine had
    /// stopped there. `None`, or a [`power_loss`](Self::power_loss), ends that.
    pub fn stop_after(&self, operations: Option<u64>) {
        lock(&self.0).operations_left = operations;
    }

    /// Fails the next write with `EIO`.
    pub fn fail_next_write(&self) {
        lock(&self.0).fail_write = true;
    }

    /// Fails the next sync of a file with `EIO`. Its unsynced writes fare as in a loss of power.
    pub fn fail_next_sync(&self) {
        lock(&self.0).fail_sync = true;
    }

    /// Fails with `ENOSPC` any write that would make the files grow beyond `bytes` together.
    pub fn set_capacity(&self, bytes: Option<u64>) {
        lock(&self.0).capacity = bytes;
    }

    /// Calls off every failure that has been asked for.
    pub fn mend(&self) {
        let mut device = lock(&self.0);
        (device.fail_write, device.fail_sync) = (false, false);
        (device.operations_left, device.capacity) = (None, None);
    }

    /// The sum of the files' lengths.
    pub fn bytes_used(&self) -> u64 {
        lock(&self.0).bytes_used()
    }

    /// Flips a bit, counted from the start of the file. Returns whether there is such a bit.
    pub fn flip_bit(&self, name: &str, bit: u64) -> bool {
        lock(&self.0).find(name).is_ok_and(|inode| lock(&inode).flip(bit))
    }

    /// Fails each read of the page around `byte` with `EIO`, until all of that page is written again.
    /// Returns whether there is such a byte.
    pub fn make_unreadable(&self, name: &str, byte: usize) -> bool {
        lock(&self.0).find(name).is_ok_and(|inode| lock(&inode).make_unreadable(byte))
    }

    /// The bytes of a file, if it exists.
    pub fn copy_file(&self, name: &str) -> Option<Vec<u8>> {
        let inode = lock(&self.0).find(name).ok()?;
        let contents = lock(&inode);
        let mut bytes = vec![0; contents.len()];
        contents.read(0, &mut bytes);
        Some(bytes)
    }

    /// Durably puts a new file in the place of any of that name.
    pub fn put_file(&self, name: &str, bytes: Vec<u8>) {
        let mut device = lock(&self.0);
        let inode = device.new_file(bytes);
        device.set(name, Some(inode));
    }

    /// Another disk with all that is durable on this one. In a `snapshot` the files keep their
    /// [identity](File::identity).
    pub fn duplicate(&self, seed: u64, snapshot: bool) -> MemoryDisk {
        let mut other = Device::new(seed);
        for (name, original) in &lock(&self.0).durable_names {
            let original = lock(original);
            let inode = other.new_file(original.synced_part());
            if snapshot {
                lock(&inode).identity = original.identity;
            }
            other.set(name, Some(inode));
        }
        MemoryDisk(Arc::new(Mutex::new(other)))
    }

    /// Durably removes a file, if it exists.
    pub fn lose_file(&self, name: &str) {
        lock(&self.0).set(name, None);
    }

    fn handle(&self, inode: Inode, caching: Caching) -> Arc<dyn File> {
        let boot = lock(&self.0).boot;
        Arc::new(MemoryFile { device: self.0.clone(), inode, caching, boot })
    }
}

impl Disk for MemoryDisk {
    fn path(&self, name: &str) -> PathBuf {
        name.into()
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(lock(&self.0).names.keys().cloned().collect())
    }

    fn open(&self, name: &str, caching: Caching) -> io::Result<Arc<dyn File>> {
        let inode = lock(&self.0).find(name)?;
        Ok(self.handle(inode, caching))
    }

    fn create(&self, name: &str, caching: Caching) -> io::Result<Arc<dyn File>> {
        let inode = lock(&self.0).new_file(Vec::new());
        let link = Some((name.to_owned(), inode.clone()));
        lock(&self.0).change(Change { unlink: None, link })?;
        Ok(self.handle(inode, caching))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut device = lock(&self.0);
        let link = Some((to.to_owned(), device.find(from)?));
        device.change(Change { unlink: Some(from.to_owned()), link })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut device = lock(&self.0);
        device.find(name)?;
        device.change(Change { unlink: Some(name.to_owned()), link: None })
    }

    fn sync_folder(&self) -> io::Result<()> {
        let mut device = lock(&self.0);
        device.count_operation()?;
        device.sync_names();
        Ok(())
    }
}

struct MemoryFile {
    device: Arc<Mutex<Device>>,
    inode: Inode,
    caching: Caching,
    boot: u64,
}

impl MemoryFile {
    fn device(&self) -> io::Result<MutexGuard<'_, Device>> {
        Some(lock(&self.device)).filter(|device| device.boot == self.boot).ok_or_else(io_failure)
    }

    fn check_alignment(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let numbers = [offset as usize, bytes.len(), bytes.as_ptr().addr()];
        let is_aligned = bytes.is_empty() || numbers.iter().all(|it| it.is_multiple_of(PAGE_BYTES));
        if self.caching == Caching::Direct && !is_aligned {
            return Err(io::Error::from_raw_os_error(libc::EINVAL));
        }
        Ok(())
    }
}

impl File for MemoryFile {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.check_alignment(offset, buffer)?;
        if offset.saturating_add(buffer.len() as u64) > self.len()? {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let contents = lock(&self.inode);
        if !contents.is_readable(offset as usize, buffer.len()) {
            return Err(io_failure());
        }
        contents.read(offset as usize, buffer);
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.check_alignment(offset, bytes)?;
        let growth = (offset + bytes.len() as u64).saturating_sub(self.len()?);
        let mut device = self.device()?;
        device.count_operation()?;
        if mem::take(&mut device.fail_write) {
            return Err(io_failure());
        }
        if growth > 0 && device.capacity.is_some_and(|it| device.bytes_used() + growth > it) {
            return Err(io::Error::from_raw_os_error(libc::ENOSPC));
        }
        lock(&self.inode).write(offset as usize, bytes);
        Ok(())
    }

    fn len(&self) -> io::Result<u64> {
        self.device().map(|_| lock(&self.inode).len() as u64)
    }

    fn identity(&self) -> io::Result<[u64; 3]> {
        self.device().map(|_| [lock(&self.inode).identity, 0, 0])
    }

    fn sync(&self) -> io::Result<()> {
        let mut device = self.device()?;
        device.count_operation()?;
        if mem::take(&mut device.fail_sync) {
            lock(&self.inode).interrupt(&mut device.random);
            return Err(io_failure());
        }
        lock(&self.inode).sync();
        Ok(())
    }

    fn os_file(&self) -> Option<Arc<std::fs::File>> {
        None
    }
}
