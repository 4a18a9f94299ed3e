//! What surrounds a change: which inodes it touches, which groups it needs, and which mounts must hear.

use arrayvec::ArrayVec;

use crate::coherence::{Changed, Level, Ticket};
use crate::state::{Child, Fs, FsResult, FsService};
use crate::{Command, InodeId, Name, Position, RenameMode, Reply, Routing};

/// A partition that holds this many even shares of the size limit takes no more of its directories' files.
const CROWDED_SHARES: u64 = 4;

/// Those that a command names, and those that it finds under its names.
type Touched = ArrayVec<InodeId, 4>;

impl<S: FsService> Fs<'_, '_, S> {
    /// A change by a program that is no mount. It cannot wait, so the mounts hear of it afterwards.
    pub(super) fn change_unasked(&mut self, command: Command) -> FsResult<Reply> {
        let touched = self.touched(&command);
        Ok(self.change_and_post(None, command, &touched)?.0)
    }

    /// A change by `mount`, unless it has to recall other mounts' grants first.
    pub(super) fn change_for(
        &mut self,
        mount: u64,
        command: Command,
        hint: Option<InodeId>,
        wants_grants: bool,
    ) -> FsResult<Reply> {
        let (named, touched) = (command.inodes(), self.touched(&command));
        let is_out_of_reach = |id: &InodeId| self.state.partition(id.key()).is_err();
        if touched.iter().any(is_out_of_reach) || self.needs_everything(&command) {
            self.state.widen()?;
        }
        let holders = self.holders(Some(mount), &touched, Level::Cached)?;
        if let Some(ticket) = self.post(holders, false)? {
            return Ok(ticket.into());
        }
        let makes =
            matches!(command, Command::Mknod { .. } | Command::Mkdir(_) | Command::Symlink { .. });
        if makes {
            self.choose_home(hint.unwrap_or(named[0]))?;
        }
        let made = if makes { Some(self.next_id()?) } else { None };
        let (_, ticket) = self.change_and_post(Some(mount), command, &touched)?;
        for id in named.into_iter().filter(|_| wants_grants).chain(made) {
            self.offer_grant(mount, id)?;
        }
        let mut changed = Changed { made: None, stats: Vec::new(), ticket };
        if let Some(id) = made {
            changed.made = self.stat(mount, id)?;
        }
        for id in touched {
            changed.stats.extend(self.stat(mount, id)?);
        }
        Ok(changed.into())
    }

    fn change_and_post(
        &mut self,
        caller: Option<u64>,
        command: Command,
        touched: &[InodeId],
    ) -> FsResult<(Reply, Option<Ticket>)> {
        let mut holders = self.holders(caller, touched, Level::Followed)?;
        let grows = !holders.is_empty() && self.grows(&command);
        if !holders.is_empty() && !grows {
            holders = self.holders(caller, touched, Level::Cached)?;
        }
        if !holders.is_empty() {
            self.state.widen()?;
        }
        let reply = self.call(command)?;
        Ok((reply, self.post(holders, grows)?))
    }

    #[inline]
    fn touched(&self, command: &Command) -> Touched {
        let mut touched = Touched::from_iter(command.inodes());
        let children = match command {
            Command::Unlink { directory, name } | Command::Rmdir { directory, name } => {
                [self.peek(*directory, name), None]
            }
            Command::Rename(rename) => [&rename.from, &rename.to].map(|it| self.peek(it.0, &it.1)),
            _ => return touched,
        };
        touched.extend(children.into_iter().flatten().map(|child| child.inode));
        touched
    }

    /// Leaves refusals to the command itself.
    fn peek(&self, directory: InodeId, name: &Name) -> Option<Child> {
        self.find(directory, name).ok().flatten()
    }

    /// Moving a directory looks at all those above it, and a replaced inode is noted in the shared value.
    fn needs_everything(&self, command: &Command) -> bool {
        let Command::Rename(rename) = command else { return false };
        let [source, target] = [&rename.from, &rename.to].map(|it| self.peek(it.0, &it.1));
        source.into_iter().chain(target).any(Child::is_directory)
            || target.is_some() && rename.mode == RenameMode::Replace
    }

    fn grows(&self, command: &Command) -> bool {
        let (id, end) = match *command {
            Command::Write { at: Position::End, .. } => return true,
            Command::Write { inode, at: Position::Offset(offset), ref data, .. } => {
                (inode, offset.saturating_add(data.plain_len() as u64))
            }
            Command::Truncate { inode, size } => (inode, size),
            Command::Allocate { inode, offset, bytes, keeps_size: false, .. } => {
                (inode, offset.saturating_add(bytes))
            }
            _ => return false,
        };
        self.attributes(id).is_ok_and(|attributes| end > attributes.size)
    }

    /// Has a new inode go to the partition of `neighbour` if that has room, and to the next in turn otherwise.
    fn choose_home(&mut self, neighbour: InodeId) -> FsResult<()> {
        let share = self.state.shared().size_limit / self.state.partition_count() as u64;
        let used = self.state.partition(neighbour.key())?.allowance.used();
        if self.settings.routing == Routing::Paper || used / CROWDED_SHARES > share {
            self.state.widen()?;
        } else {
            self.home = Some(neighbour.key());
        }
        Ok(())
    }
}
