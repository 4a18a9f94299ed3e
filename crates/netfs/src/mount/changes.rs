//! The calls that change the file system, and what each does to the mount's own cache.

use std::sync::Arc;
use std::time::Instant;

use fuser::Errno;

use super::cache::Cache;
use super::node::{Stamp, name_bytes};
use super::remote::{Remote, plain};
use super::session::random_number;
use super::task::{sleep, spawn};
use crate::coherence::{Changed, Level, Request, Stat};
use crate::limits::{ALLOCATION_BYTES_MAX, BLOCK_BYTES, TRANSFER_BYTES_MAX};
use crate::{Command, InodeId, Kind, Name, Packed, Position, Rename, RenameMode, Space};

/// The removal of a file with so many blocks returns only once they are free.
const AWAITED_BLOCKS: u64 = 64;

impl Remote {
    /// Changes one inode, and gives what that has become.
    pub(super) async fn change(self: &Arc<Self>, command: Command) -> Result<Stat, Errno> {
        let changed = self.apply(plain(command), |_, _, _| {}).await?;
        changed.stats.first().copied().ok_or(Errno::ESTALE)
    }

    /// Sends the commands one after the other, and gives the inode after the last.
    pub(super) async fn change_attributes(
        self: &Arc<Self>,
        inode: InodeId,
        commands: Vec<Command>,
    ) -> Result<Stat, Errno> {
        let mut changed = None;
        for command in commands {
            changed = Some(self.change(command).await?);
        }
        match changed {
            Some(stat) => Ok(stat),
            None => self.stat(inode).await,
        }
    }

    /// `end` is where the kernel takes the write to end. It makes that the file's size, unless it knows a greater.
    pub(super) async fn write(self: &Arc<Self>, write: Command, end: u64) -> Result<(), Errno> {
        let appends = matches!(write, Command::Write { at: Position::End, .. });
        let stat = self.change(write).await?;
        let inode = stat.attributes.inode;
        let is_followed = self.local().cache.node(inode).needed() == Level::Followed;
        if let Some(last) = stat.end.filter(|last| appends && is_followed && last.offset >= end) {
            self.extend_in_kernel(inode, last).await;
        }
        Ok(())
    }

    pub(super) async fn write_pages(
        self: &Arc<Self>,
        inode: InodeId,
        offset: u64,
        data: Packed,
    ) -> Result<(), Errno> {
        self.apply(Request::WriteBack { inode, offset, data }, |_, _, _| {}).await.map(drop)
    }

    /// Runs a `command` that gives a new inode, or one that exists, the `name` in `directory`.
    pub(super) async fn add_name(
        self: &Arc<Self>,
        directory: InodeId,
        name: &Name,
        command: Command,
    ) -> Result<Stat, Errno> {
        // Directories are spread over the partitions, and their files stay with them.
        let hint = matches!(command, Command::Mkdir(_)).then(|| InodeId(random_number()));
        let request = Request::Call { command: command.into(), hint, wants_grants: false };
        let named = |changed: &Changed| changed.made.or(changed.stats.first().copied());
        let note = |cache: &mut Cache, sent, changed: &Changed| {
            match cache.keep(directory, sent, name_bytes(name)) {
                Some(it) => drop(
                    it.names.insert(name.clone(), named(changed).map(|it| it.attributes.inode)),
                ),
                None => cache.node(directory).cached.forget_name(name),
            }
            if let Some(made) = changed.made {
                cache.accept(made, sent);
                let node = cache.node(made.attributes.inode);
                // With a grant that is older than this reply, more may have happened to it.
                let is_fresh = node.cached.stat == Some(made);
                node.cached.has_all_names |= is_fresh && made.attributes.kind == Kind::Directory;
            }
        };
        named(&self.apply(request, note).await?).ok_or(Errno::EIO)
    }

    /// Runs a `command` that takes the `name` in `directory` away.
    pub(super) async fn remove_name(
        self: &Arc<Self>,
        directory: InodeId,
        name: &Name,
        command: Command,
    ) -> Result<(), Errno> {
        let hint = self.hint(directory, name);
        let request = Request::Call { command: command.into(), hint, wants_grants: false };
        let note =
            |cache: &mut Cache, _, _: &Changed| _ = cache.node(directory).cached.names.remove(name);
        self.apply(request, note).await.map(drop)
    }

    /// The kernel moves a name with its time to live, so the directory that gets it needs a grant too.
    pub(super) async fn rename(self: &Arc<Self>, rename: Rename) -> Result<(), Errno> {
        let Rename { from, to, mode } = rename.clone();
        let moves = [(&from, &to), (&to, &from)];
        let moves = &moves[..if mode == RenameMode::Exchange { 2 } else { 1 }];
        let told = |cache: &mut Cache, (directory, name): &(InodeId, Name)| {
            cache.node(*directory).told.name(name)
        };
        let hint = self.hint(from.0, &from.1);
        let wants_grants =
            moves.iter().any(|(old, _)| told(&mut self.local().cache, old).is_some());
        let mut unguarded_until = Instant::now();
        let note = |cache: &mut Cache, _, _: &Changed| {
            let moved: Vec<_> =
                moves.iter().filter_map(|&(old, new)| Some((told(cache, old)?, new))).collect();
            for (life, (directory, name)) in moved {
                match cache.node(*directory) {
                    node if node.level >= Level::Cached => node.told.add_name(name, life),
                    _ => unguarded_until = unguarded_until.max(life.until),
                }
            }
            [&from, &to].iter().for_each(|(at, name)| cache.node(*at).cached.forget_name(name));
        };
        let command = Command::Rename(rename).into();
        self.apply(Request::Call { command, hint, wants_grants }, note).await?;
        sleep(unguarded_until.saturating_duration_since(Instant::now())).await;
        Ok(())
    }

    fn hint(&self, directory: InodeId, name: &Name) -> Option<InodeId> {
        self.local().cached(directory)?.find(name)?
    }

    /// Sends a change. `note` brings the cached names in line with it.
    async fn apply(
        self: &Arc<Self>,
        request: Request,
        note: impl FnOnce(&mut Cache, Stamp, &Changed),
    ) -> Result<Changed, Errno> {
        let named = match &request {
            Request::Call { command, .. } => command.inodes(),
            Request::WriteBack { inode, .. } => [*inode].into_iter().collect(),
            _ => Default::default(),
        };
        let sent = self.local().cache.start_change(&named);
        let result: Result<Changed, Errno> = match request {
            Request::WriteBack { .. } => {
                self.write_back(request).await.and_then(|it| it.into_value().ok_or(Errno::EIO))
            }
            _ => self.ask(request).await,
        };
        let unlinked = {
            let cache = &mut self.local().cache;
            cache.end_change(&named, sent);
            let unlinked = result.as_ref().map_or(Vec::new(), |changed| {
                let unlinked = note_stats(cache, &named, sent, &changed.stats);
                note(cache, sent, changed);
                unlinked
            });
            named.iter().for_each(|&inode| _ = cache.outdate_reads(inode));
            unlinked
        };
        for stat in unlinked {
            let remote = self.clone();
            let release = async move { remote.give_up(stat.attributes.inode, None).await };
            if stat.attributes.blocks >= AWAITED_BLOCKS { release.await } else { spawn(release) }
        }
        let mut changed = result?;
        if let Some(ticket) = changed.ticket.take() {
            self.wait_for_answers(ticket).await?;
        }
        Ok(changed)
    }

    /// Copies some of `bytes`, and returns how many.
    pub(super) async fn copy(
        self: &Arc<Self>,
        (source, offset): (InodeId, u64),
        (inode, at): (InodeId, Position),
        bytes: u64,
    ) -> Result<u64, Errno> {
        let bytes = bytes.min(TRANSFER_BYTES_MAX as u64) as u32;
        let data: Packed = self.query(Command::Read { inode: source, offset, bytes }).await?;
        let copied = data.plain_len() as u64;
        self.change(Command::Write { inode, at, data, unprivileged: false }).await?;
        Ok(copied)
    }

    /// Allocates a range in steps, unless it is plain from the start that it cannot fit.
    pub(super) async fn allocate(
        self: &Arc<Self>,
        inode: InodeId,
        range: std::ops::Range<u64>,
        keeps_size: bool,
        zeroes: bool,
    ) -> Result<(), Errno> {
        if range.end - range.start > ALLOCATION_BYTES_MAX {
            let stored = self.stat(inode).await?.attributes.blocks * BLOCK_BYTES;
            if range.end - range.start > self.statfs().await?.free_bytes.saturating_add(stored) {
                return Err(Errno::ENOSPC);
            }
        }
        for offset in range.clone().step_by(ALLOCATION_BYTES_MAX as usize) {
            let bytes = ALLOCATION_BYTES_MAX.min(range.end - offset);
            self.change(Command::Allocate { inode, offset, bytes, keeps_size, zeroes }).await?;
        }
        Ok(())
    }

    pub(super) async fn statfs(&self) -> Result<Space, Errno> {
        self.reply(self.client.submit(Command::Statfs)).await?.into_value().ok_or(Errno::EIO)
    }
}

/// Keeps what a change has reported. Returns the inodes that only the mount's own grants still keep.
fn note_stats(cache: &mut Cache, named: &[InodeId], sent: Stamp, stats: &[Stat]) -> Vec<Stat> {
    let mut unlinked = Vec::new();
    for &stat in stats {
        let inode = stat.attributes.inode;
        if named.contains(&inode) {
            cache.accept(stat, sent);
        } else {
            cache.outdate_reads(inode).cached.outdate();
        }
        let node = cache.node(inode);
        node.is_unlinked |= stat.attributes.links == 0;
        node.told.size = node.told.size.map(|_| stat.attributes.size);
        if node.is_unlinked && node.needed() == Level::None && stat.level != Level::None {
            unlinked.push(stat);
        }
    }
    unlinked
}
