//! The cluster as a mount sees it, and the calls that take more than one command.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use fuser::Errno;
use psmr_runtime::Client;

use super::handles::{MountHandles, Opened};
use crate::limits::TRANSFER_BYTES_MAX;
use crate::{
    Attributes, Command, Error, Handle, InodeId, Kind, Lease, Name, NetFs, NewEntry, Owner, Packed,
    Position, Reply,
};

const HINTS: usize = 1 << 14;

/// How often a call starts again because another mount took a name away in the middle of it.
const ATTEMPTS_MAX: usize = 16;

/// So many releases that failed are sent again at once. More could make the next renewal late.
const RELEASES_PER_RENEWAL: usize = 1024;

type ClientResult = Result<Result<Reply, Error>, psmr_runtime::Error>;

pub(super) struct Remote {
    pub(super) client: Client<NetFs>,
    pub(super) handles: MountHandles,
    /// By the hash of a directory and a name: the inode that it last named, or 0.
    hints: Box<[AtomicU64]>,
    hasher: RandomState,
    /// Keeps the log to two lines for each outage.
    failing: AtomicBool,
}

impl From<Error> for Errno {
    fn from(error: Error) -> Self {
        Self::from_i32(error.errno())
    }
}

impl Remote {
    pub(super) fn new(client: Client<NetFs>) -> Self {
        Self {
            client,
            handles: MountHandles::new(),
            hints: (0..HINTS).map(|_| AtomicU64::new(0)).collect(),
            hasher: RandomState::new(),
            failing: AtomicBool::new(false),
        }
    }

    /// Starts `command` at once. It fails with `EIO` if the cluster gives no answer.
    pub(super) fn ask<T: TryFrom<Reply>>(
        &self,
        command: Command,
    ) -> impl Future<Output = Result<T, Errno>> {
        let call = self.client.submit(command);
        async { self.value_of(call.await) }
    }

    fn value_of<T: TryFrom<Reply>>(&self, result: ClientResult) -> Result<T, Errno> {
        match (&result, self.failing.swap(result.is_err(), Relaxed)) {
            (Err(error), false) => tracing::warn!("calls fail with EIO: {error}"),
            (Ok(_), true) => tracing::warn!("the cluster answers again"),
            _ => {}
        }
        result.map_err(|_| Errno::EIO)??.into_value().ok_or(Errno::EIO)
    }

    /// The name and the attributes may lie in two groups. Both are asked at once, on the guess that
    /// the name has not changed since the last time.
    pub(super) async fn lookup(&self, directory: InodeId, name: Name) -> Result<Attributes, Errno> {
        let hash = self.hasher.hash_one((directory.0, name.as_os_str()));
        let hint = &self.hints[hash as usize % HINTS];
        for _ in 0..ATTEMPTS_MAX {
            let finding = self.ask(Command::Lookup { directory, name: name.clone() });
            let guess = InodeId(hint.load(Relaxed));
            let early = (guess.0 != 0).then(|| self.ask(Command::Lstat { inode: guess }));
            let found = finding.await;
            hint.store(found.map_or(0, |inode: InodeId| inode.0), Relaxed);
            let inode = found?;
            let attributes = match early.filter(|_| inode == guess) {
                Some(early) => early.await,
                None => self.ask(Command::Lstat { inode }).await,
            };
            if attributes != Err(Errno::ESTALE) {
                return attributes;
            }
        }
        Err(Errno::ESTALE)
    }

    /// Sends the commands one after the other, and gives the attributes after the last.
    pub(super) async fn change(
        &self,
        inode: InodeId,
        commands: Vec<Command>,
    ) -> Result<Attributes, Errno> {
        let mut attributes = None;
        for command in commands {
            attributes = Some(self.ask(command).await?);
        }
        match attributes {
            Some(attributes) => Ok(attributes),
            None => self.ask(Command::Lstat { inode }).await,
        }
    }

    /// Copies some of `bytes`, and returns how many.
    pub(super) async fn copy(
        &self,
        (source, offset): (InodeId, u64),
        (inode, at): (InodeId, Position),
        bytes: u64,
    ) -> Result<u32, Errno> {
        let bytes = bytes.min(TRANSFER_BYTES_MAX as u64) as u32;
        let data: Packed = self.ask(Command::Read { inode: source, offset, bytes }).await?;
        let copied = data.plain_len() as u32;
        self.ask::<u64>(Command::Write { inode, at, data, unprivileged: false }).await?;
        Ok(copied)
    }

    pub(super) async fn open(&self, inode: InodeId, opened: Opened) -> Result<Handle, Errno> {
        let handle = self.handles.next();
        let result = self.ask::<()>(opened.open(inode, handle)).await;
        self.note_opening(result.map(|()| inode), opened, handle)?;
        Ok(handle)
    }

    /// Opens with `O_CREAT`. The kernel has found the name free, but another mount may be quicker.
    pub(super) async fn create(
        &self,
        entry: NewEntry,
        flags: i32,
    ) -> Result<(Attributes, Handle), Errno> {
        for _ in 0..ATTEMPTS_MAX {
            let handle = self.handles.next();
            let made: Result<Attributes, _> =
                self.ask(Command::Create(entry.clone(), handle)).await;
            match self.note_opening(made.map(|made| made.inode), Opened::File, handle) {
                Err(Errno::EEXIST) if flags & libc::O_EXCL == 0 => {}
                _ => return Ok((made?, handle)),
            }
            let opened = match self.lookup(entry.directory, entry.name.clone()).await {
                Ok(found) => self.open_found(found, entry.owner, flags).await,
                Err(errno) => Err(errno),
            };
            if !matches!(opened, Err(Errno::ENOENT | Errno::ESTALE | Errno::EACCES)) {
                return opened;
            }
        }
        // This has the kernel look the name up again, and apply its own rules to what it finds.
        Err(Errno::ESTALE)
    }

    /// Does what the kernel would have done, had it known of the file.
    async fn open_found(
        &self,
        mut found: Attributes,
        caller: Owner,
        flags: i32,
    ) -> Result<(Attributes, Handle), Errno> {
        let (inode, truncates) = (found.inode, flags & libc::O_TRUNC != 0);
        if found.kind != Kind::File {
            return Err(Errno::ESTALE);
        }
        let reads = flags & libc::O_ACCMODE != libc::O_WRONLY;
        let writes = flags & libc::O_ACCMODE != libc::O_RDONLY || truncates;
        let mask = u8::from(reads) << 2 | u8::from(writes) << 1;
        self.ask::<()>(Command::Access { inode, caller, mask }).await?;
        if truncates {
            found = self.ask(Command::Truncate { inode, size: 0 }).await?;
        }
        Ok((found, self.open(inode, Opened::File).await?))
    }

    fn note_opening(
        &self,
        result: Result<InodeId, Errno>,
        opened: Opened,
        handle: Handle,
    ) -> Result<(), Errno> {
        let mut table = self.handles.table();
        match result {
            Ok(inode) => drop(table.open.insert(handle.number, opened.open(inode, handle))),
            // The cluster may have opened it all the same.
            Err(Errno::EIO) => table.unreleased.push(opened.release(handle)),
            Err(_) => {}
        }
        result.map(drop)
    }

    pub(super) async fn release(&self, number: u64, opened: Opened) {
        self.handles.table().open.remove(&number);
        let release = opened.release(Handle { mount: self.handles.mount, number });
        if self.ask::<()>(release.clone()).await.is_err() {
            self.handles.table().unreleased.push(release);
        }
    }

    /// Renews the lease, and makes the cluster's handles those that are open here. It blocks.
    pub(super) fn renew(&self, lease: &mut Option<Lease>) -> Result<(), Errno> {
        let renewed =
            self.value_of(self.client.call(Command::Renew { mount: self.handles.mount }))?;
        // Without an earlier lease to compare with, one may have run out unnoticed.
        if *lease != Some(renewed) {
            self.open_again()?;
        }
        if lease.replace(renewed).is_some_and(|earlier| earlier != renewed) {
            tracing::warn!(
                "the lease ran out, or a backup was restored; any open file that had no name is lost"
            );
        }
        self.release_again();
        Ok(())
    }

    fn release_again(&self) {
        let releases = {
            let unreleased = &mut self.handles.table().unreleased;
            unreleased.split_off(unreleased.len().saturating_sub(RELEASES_PER_RENEWAL))
        };
        let calls: Vec<_> = releases.iter().map(|each| self.client.submit(each.clone())).collect();
        for (call, release) in calls.into_iter().zip(releases) {
            if self.value_of::<()>(call.wait()).is_err() {
                self.handles.table().unreleased.push(release);
            }
        }
    }

    fn open_again(&self) -> Result<(), Errno> {
        let numbers: Vec<u64> = self.handles.table().open.keys().copied().collect();
        for number in numbers {
            // Submitted under the lock, so that the handle's release can only come after it.
            let call = self
                .handles
                .table()
                .open
                .get(&number)
                .cloned()
                .map(|open| self.client.submit(open));
            if call.is_some_and(|call| self.value_of::<()>(call.wait()) == Err(Errno::EIO)) {
                return Err(Errno::EIO);
            }
        }
        Ok(())
    }
}
