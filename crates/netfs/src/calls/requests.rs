//! What each of a mount's requests does.

use crate::coherence::{BATCH_MAX, Level, Request, Ticket};
use crate::protocol::Effect;
use crate::state::{Fs, FsResult, FsService};
use crate::{Command, Error, InodeId, Position, Reply, Time};

/// A rename touches two directories and two of their children.
const TICKET_INODES_MAX: usize = 4;

/// A mount whose mapped file has changed within this time is still writing its pages back.
const WRITE_BACK_PAUSE_MAX_US: u64 = 3_000_000;

impl<S: FsService> Fs<'_, '_, S> {
    pub(super) fn serve(&mut self, mount: u64, request: Request) -> FsResult<Reply> {
        // A change that is made must be waited for, whatever becomes of its mount.
        if !matches!(request, Request::Await(_) | Request::Revoke(_)) {
            self.check_lease(mount)?;
        }
        Ok(match request {
            Request::Call { command, hint, wants_grants } => match (command.effect(), &*command) {
                (Effect::Tables, _) | (_, Command::Statfs | Command::Create(..)) => {
                    return Err(Error::Invalid.into());
                }
                (Effect::None, _) => self.read_for(mount, *command)?,
                _ => self.change_for(mount, *command, hint, wants_grants)?,
            },
            Request::WriteBack { inode, offset, data } => {
                if self.state.partition(inode.key())?.claims.level(inode, mount) < Level::Mapped {
                    return Err(Error::Revoked.into());
                }
                let at = Position::Offset(offset);
                let write = Command::Write { inode, at, data, unprivileged: false };
                self.change_for(mount, write, None, false)?
            }
            Request::Claim { inodes, level, wants_grants } => {
                self.claim_all(mount, &inodes, level, wants_grants)?
            }
            Request::Release { inode, level, answers } => {
                if let Some(number) = answers {
                    self.state.shared_mut()?.mailboxes.answer(mount, inode, number);
                }
                self.lower_claim(mount, inode, level)?.into()
            }
            Request::Lock(inode, lock) => self.lock(inode, lock.of_mount(mount), false)?,
            Request::JoinLock(inode, lock) => self.lock(inode, lock.of_mount(mount), true)?,
            Request::TestLock(inode, lock) => self
                .state
                .partition(inode.key())?
                .locks
                .conflict(inode, lock.of_mount(mount))
                .into(),
            Request::Mail { after } => {
                self.check_unrevoked(mount)?;
                self.state.shared().mailboxes.mail(mount, after).into()
            }
            Request::Await(ticket) => (!self.awaited(mount, &ticket)?.is_empty()).into(),
            Request::Revoke(ticket) => self.revoke_late(mount, &ticket)?.into(),
            Request::Renew => self.extend_lease(mount)?.into(),
            Request::Resume => {
                self.extend_lease(mount)?;
                self.drop_claims(mount, Level::Cached)?.into()
            }
        })
    }

    fn read_for(&mut self, mount: u64, command: Command) -> FsResult<Reply> {
        if let Command::Read { inode, .. } | Command::Seek { inode, .. } = command
            && !self.holders(Some(mount), &[inode], Level::Mapped)?.is_empty()
        {
            return Err(Error::MappedElsewhere.into());
        }
        self.call(command)
    }

    fn claim_all(
        &mut self,
        mount: u64,
        inodes: &[InodeId],
        level: Level,
        wants_grants: bool,
    ) -> FsResult<Reply> {
        // A claim that is needed may have to widen, which must come before any change.
        if inodes.len() > if level == Level::None { BATCH_MAX } else { 1 } {
            return Err(Error::Invalid.into());
        }
        let mut stats = Vec::with_capacity(inodes.len());
        for &id in inodes {
            if let Some(ticket) = self.claim(mount, id, level)? {
                return Ok(ticket.into());
            }
            if wants_grants {
                self.offer_grant(mount, id)?;
            }
            stats.push(self.stat(mount, id)?);
        }
        Ok(stats.into())
    }

    fn revoke_late(&mut self, mount: u64, ticket: &Ticket) -> FsResult<bool> {
        let (late, mut is_pending) = (self.awaited(mount, ticket)?, false);
        let lately = Time::from_us(self.state.time_us()?.saturating_sub(WRITE_BACK_PAUSE_MAX_US));
        let mut mapped = self.holders(Some(mount), &ticket.inodes, Level::Mapped)?;
        mapped.retain(|&(_, id)| self.inode(id).is_ok_and(|inode| inode.changed > lately));
        for late in late {
            if mapped.iter().any(|&(holder, _)| holder == late) {
                is_pending = true;
            } else {
                self.revoke(late)?;
            }
        }
        Ok(is_pending)
    }

    fn awaited(&self, mount: u64, ticket: &Ticket) -> FsResult<Vec<u64>> {
        if ticket.inodes.len() > TICKET_INODES_MAX {
            return Err(Error::Invalid.into());
        }
        Ok(self.state.shared().mailboxes.awaited(ticket, mount).collect())
    }
}
