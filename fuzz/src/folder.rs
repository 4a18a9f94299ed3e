//! Data folders in memory.

use std::collections::BTreeMap;

use psmr_storage::{Disk, Log, LogMaintainer, MemoryDisk};

/// A forged header may call for a segment of 1 GiB.
const CAPACITY_BYTES: u64 = 8 << 20;

/// The contents of a folder, by name.
#[derive(Clone)]
pub struct Files(pub BTreeMap<String, Vec<u8>>);

impl Files {
    pub fn of(disk: &MemoryDisk) -> Self {
        let with_bytes = |name: String| (name.clone(), disk.copy_file(&name).unwrap());
        Self(disk.list().unwrap().into_iter().map(with_bytes).collect())
    }

    pub fn into_disk(self) -> MemoryDisk {
        let disk = MemoryDisk::new(0);
        disk.set_capacity(Some(CAPACITY_BYTES));
        self.0.into_iter().for_each(|(name, bytes)| disk.put_file(&name, bytes));
        disk
    }
}

/// Makes durable all that `log` has been given.
pub fn write_out(log: &mut Log, maintainer: &mut LogMaintainer) -> Result<(), psmr_storage::Error> {
    loop {
        if let Some(write) = log.poll_write() {
            let result = write.perform();
            log.handle_written(write.buffer, result)?;
        } else if maintainer.has_work() {
            maintainer.work()?;
        } else {
            return Ok(());
        }
    }
}
