//! `rename`, with its refusals in the order in which Linux makes them.

use crate::state::{Child, Directory, Fs, FsResult, FsService};
use crate::{Error, InodeId, Rename, RenameMode};

impl<S: FsService> Fs<'_, '_, S> {
    pub(super) fn rename(&mut self, rename: &Rename) -> FsResult<()> {
        let Rename { from: (from, ref old_name), to: (to, ref new_name), mode } = *rename;
        self.inode(from)?.directory()?;
        self.inode(to)?.directory()?;
        let (source, target) = (self.existing(from, old_name)?, self.find(to, new_name)?);
        self.check_rename(rename, source, target)?;
        match target {
            // Two names of one file both stay.
            Some(target) if target.inode == source.inode => return Ok(()),
            Some(_) => {}
            None => self.make_room(&[to], Directory::entry_bytes(new_name))?,
        }
        self.set_entry(from, old_name, target.filter(|_| mode == RenameMode::Exchange))?;
        self.set_entry(to, new_name, Some(source))?;
        self.note_move(source, to)?;
        match target {
            Some(target) if mode == RenameMode::Exchange => self.note_move(target, from),
            Some(target) => {
                self.keep_replaced(target)?;
                self.drop_link(target)
            }
            None => Ok(()),
        }
    }

    fn check_rename(&self, rename: &Rename, source: Child, target: Option<Child>) -> FsResult<()> {
        let exchanges = rename.mode == RenameMode::Exchange;
        let refusal = match target {
            Some(_) if rename.mode == RenameMode::NoReplace => Error::Exists,
            None if exchanges => Error::NotFound,
            _ if self.encloses(source, rename.to.0)? => Error::Invalid,
            Some(target) if self.encloses(target, rename.from.0)? => {
                if exchanges {
                    Error::Invalid
                } else {
                    Error::NotEmpty
                }
            }
            Some(target) if !exchanges && target.inode != source.inode => {
                return self.check_removable(target, source.is_directory());
            }
            _ => return Ok(()),
        };
        Err(refusal.into())
    }

    /// Whether `outer` is `directory`, or lies on the way from the root to it.
    fn encloses(&self, outer: Child, mut directory: InodeId) -> FsResult<bool> {
        while outer.is_directory() && directory != InodeId::ROOT {
            if directory == outer.inode {
                return Ok(true);
            }
            directory = self.inode(directory)?.directory()?.parent;
        }
        Ok(false)
    }

    fn note_move(&mut self, child: Child, parent: InodeId) -> FsResult<()> {
        self.change(child.inode, |inode| {
            if let Ok(directory) = inode.directory_mut() {
                directory.parent = parent;
            }
        })?;
        Ok(())
    }
}
