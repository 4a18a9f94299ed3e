//! Giving claims, recalling grants, and revoking them.

use crate::coherence::{End, Level, Stat, Ticket};
use crate::limits::{GRANTS_MAX, HANDLES_MAX};
use crate::state::{Fs, FsResult, FsService};
use crate::{Error, InodeId, Time};

/// Mounts that are to get a notice, each with the inode that it is about.
pub(super) type Holders = Vec<(u64, InodeId)>;

impl<S: FsService> Fs<'_, '_, S> {
    /// Nothing if the inode is gone.
    pub(super) fn stat(&self, mount: u64, id: InodeId) -> FsResult<Option<Stat>> {
        let partition = self.state.partition(id.key())?;
        let Some(inode) = partition.inodes.get(&id) else { return Ok(None) };
        let (attributes, level) = (inode.attributes(id), partition.claims.level(id, mount));
        let has_xattrs = partition.xattrs.names(id).next().is_some();
        Ok(Some(Stat { attributes, level, has_xattrs, end: self.end(id) }))
    }

    fn end(&self, id: InodeId) -> Option<End> {
        let contents = self.inode(id).ok()?.contents().ok()?;
        let offset = contents.size().checked_sub(1)?;
        Some(End { offset, byte: *contents.read(offset, 1).first()? })
    }

    /// The mounts other than `caller` that claim `level` or more of `inodes`, and have not been revoked.
    pub(super) fn holders(
        &self,
        caller: Option<u64>,
        inodes: &[InodeId],
        level: Level,
    ) -> FsResult<Holders> {
        let (mailboxes, mut holders) = (&self.state.shared().mailboxes, Vec::new());
        for &id in inodes {
            for (mount, held) in self.state.partition(id.key())?.claims.on(id) {
                if held >= level && Some(mount) != caller && !mailboxes.is_revoked(mount) {
                    holders.push((mount, id));
                }
            }
        }
        Ok(holders)
    }

    /// Posts a notice to each of `holders`, if there are any. It widens the command for that.
    pub(super) fn post(&mut self, holders: Holders, has_grown: bool) -> FsResult<Option<Ticket>> {
        let mut ticket = Ticket { inodes: Vec::new(), number: 0 };
        for (mount, id) in holders {
            self.state.widen()?;
            let end = self.end(id).filter(|_| has_grown);
            ticket.number = self.state.shared_mut()?.mailboxes.post(mount, id, end);
            ticket.inodes.push(id);
            ticket.inodes.dedup();
        }
        Ok(Some(ticket).filter(|ticket| !ticket.inodes.is_empty()))
    }

    /// Raises a claim to `level`, unless that first takes a recall.
    pub(super) fn claim(
        &mut self,
        mount: u64,
        id: InodeId,
        level: Level,
    ) -> FsResult<Option<Ticket>> {
        let partition = self.state.partition(id.key())?;
        let held = partition.claims.level(id, mount);
        if level >= Level::Cached {
            self.check_unrevoked(mount)?;
        }
        if held >= level || !partition.inodes.contains_key(&id) {
            return Ok(None);
        }
        if held == Level::None && partition.claims.len() >= HANDLES_MAX {
            return Err(Error::TooManyOpen.into());
        }
        let holders = match level {
            Level::Mapped => self.holders(Some(mount), &[id], Level::Cached)?,
            Level::Cached => self.holders(Some(mount), &[id], Level::Mapped)?,
            _ => Vec::new(),
        };
        if holders.is_empty() {
            self.set_claim(mount, id, level)?;
        }
        self.post(holders, false)
    }

    /// Gives a grant, unless that would need a recall or hold one up.
    pub(super) fn offer_grant(&mut self, mount: u64, id: InodeId) -> FsResult<()> {
        let (partition, mailboxes) =
            (self.state.partition(id.key())?, &self.state.shared().mailboxes);
        // A grant would keep a removed inode for good. A root that has never changed may yet be
        // replaced by a backup, and a restore recalls nothing.
        let is_fit = (partition.inodes.get(&id))
            .is_some_and(|inode| inode.links > 0 && inode.changed != Time::default());
        let is_in_the_way = |(holder, level): (u64, Level)| match level {
            Level::Mapped => !mailboxes.is_revoked(holder),
            Level::Cached => holder == mount || mailboxes.has_notice(holder, id),
            _ => false,
        };
        let has_room = partition.claims.len() < GRANTS_MAX && !mailboxes.is_revoked(mount);
        if is_fit && has_room && !partition.claims.on(id).any(is_in_the_way) {
            self.set_claim(mount, id, Level::Cached)?;
        }
        Ok(())
    }

    pub(super) fn lower_claim(&mut self, mount: u64, id: InodeId, level: Level) -> FsResult<()> {
        let held = self.state.partition(id.key())?.claims.level(id, mount);
        if held > level { self.set_claim(mount, id, level) } else { Ok(()) }
    }

    pub(super) fn check_unrevoked(&self, mount: u64) -> FsResult<()> {
        let is_revoked = self.state.shared().mailboxes.is_revoked(mount);
        if is_revoked { Err(Error::Revoked.into()) } else { Ok(()) }
    }

    /// The grants stay as holds, since the mount may have opened their files without saying so.
    pub(super) fn revoke(&mut self, mount: u64) -> FsResult<()> {
        self.forget_undeceived(..)?;
        for (id, _) in self.claims_of(mount, Level::Mapped)? {
            self.note_lost_mapping(id)?;
            self.set_claim(mount, id, Level::Cached)?;
        }
        self.state.shared_mut()?.mailboxes.revoke(mount);
        Ok(())
    }

    /// Drops a mount's claims from `level` up, and its notices.
    pub(super) fn drop_claims(&mut self, mount: u64, level: Level) -> FsResult<()> {
        for (id, held) in self.claims_of(mount, level)? {
            if held == Level::Mapped {
                self.note_lost_mapping(id)?;
            }
            self.set_claim(mount, id, Level::None)?;
        }
        self.state.shared_mut()?.mailboxes.reset(mount);
        Ok(())
    }

    fn claims_of(&self, mount: u64, level: Level) -> FsResult<Vec<(InodeId, Level)>> {
        let mut claims = Vec::new();
        for key in self.state.partition_keys() {
            claims.extend(self.state.partition(key)?.claims.of(mount).filter(|it| it.1 >= level));
        }
        Ok(claims)
    }

    fn set_claim(&mut self, mount: u64, id: InodeId, level: Level) -> FsResult<()> {
        let claims = &mut self.state.partition_mut(id.key())?.claims;
        let before = claims.level(id, mount);
        claims.set(id, mount, level);
        self.hold(id, i32::from(level != Level::None) - i32::from(before != Level::None))
    }
}
