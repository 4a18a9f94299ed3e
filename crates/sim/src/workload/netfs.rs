//! NetFS, on a few names and inodes that every client fights over.

use std::num::NonZeroU32;

use fastrand::Rng;
use psmr_netfs::coherence::Request;
use psmr_netfs::{
    Command, Error, Handle, InodeId, Kind, Name, NetFs, NewEntry, NewTime, Owner, Packed, Position,
    Region, Rename, RenameMode, Reply, Routing, Settings, XattrMode,
};

use psmr_runtime::Standalone;

use super::mounts::{self, MOUNTS};
use super::{Workload, draw_key, draw_mix};
use crate::Reached;
use crate::random::RngExt;

/// The first commands of a run take leases and make inodes, so that the others find some.
const FOUNDING_COMMANDS: u64 = MOUNTS + 12;

/// Every command of NetFS, with or without room to spare, and with leases that run out.
#[derive(Debug)]
pub(crate) struct NetFsWorkload {
    settings: Settings,
    names: u64,
    mix: Vec<Topic>,
    write_bytes_max: usize,
    /// Whether half of the commands are mounts' requests, and most others come through mounts too.
    has_mounts: bool,
}

#[derive(Clone, Copy, Debug)]
enum Topic {
    Read,
    Look,
    Write,
    Change,
    Make,
    Remove,
    Hold,
}

impl NetFsWorkload {
    /// Draws the settings and the mix of commands for one run.
    pub(crate) fn draw(rng: &mut Rng) -> Self {
        use Topic::*;
        let size_limit = if rng.one_in(3) { rng.u64(8..100) << 10 } else { 1 << 30 };
        let lease_seconds = NonZeroU32::new(rng.pick(&[1, 30])).expect("neither is zero");
        let mut mix = vec![Read, Write, Make];
        mix.extend(draw_mix(rng, &[Read, Look, Write, Change, Make, Remove, Hold]));
        Self {
            settings: Settings::default()
                .with_size_limit(size_limit)
                .with_lease_seconds(lease_seconds)
                .with_routing(if rng.one_in(4) { Routing::Paper } else { Routing::Inodes }),
            has_mounts: rng.bool(),
            names: rng.pick(&[4, 8, 40]),
            mix,
            write_bytes_max: rng.pick(&[24, 300, 20 << 10]),
        }
    }
}

impl Workload for NetFsWorkload {
    type Service = NetFs;

    fn service(&self) -> NetFs {
        NetFs::new(self.settings)
    }

    fn command(&self, rng: &mut Rng, id: u64) -> Command {
        let (mount, inodes) = (rng.u64(..MOUNTS), [(); 2].map(|()| self.inode(rng, id)));
        if id < MOUNTS {
            return Command::Renew { mount: id };
        }
        let command = self.plain_command(rng, id);
        match rng.u32(..8) {
            _ if !self.has_mounts || id < FOUNDING_COMMANDS => command,
            0..=3 => Command::Mounted(mount, mounts::draw_request(rng, id, inodes)),
            4..=6 if !matches!(command, Command::Renew { .. }) => {
                let (hint, wants_grants) = (rng.bool().then_some(inodes[0]), rng.one_in(4));
                Command::Mounted(
                    mount,
                    Request::Call { command: command.into(), hint, wants_grants },
                )
            }
            _ => command,
        }
    }

    fn waits(&self) -> bool {
        self.has_mounts
    }

    fn check_grants(
        &self,
        command: &Command,
        reply: &Result<Reply, Error>,
        model: &mut Standalone<NetFs>,
    ) -> Result<(), String> {
        let (Command::Mounted(caller, _), Ok(reply)) = (command, reply) else { return Ok(()) };
        mounts::check_grants(*caller, reply, model)
    }

    fn reaches(&self, reply: &Result<Reply, Error>) -> Option<Reached> {
        mounts::reaches(reply)
    }
}

impl NetFsWorkload {
    fn plain_command(&self, rng: &mut Rng, id: u64) -> Command {
        let (inode, offset) = (self.inode(rng, id), rng.u64(..3) * rng.u64(..5000));
        match if id < FOUNDING_COMMANDS { Topic::Make } else { rng.pick(&self.mix) } {
            Topic::Read => Command::Read { inode, offset, bytes: rng.u32(..6000) },
            Topic::Look => self.look(rng, id, inode, offset),
            Topic::Write => {
                let at = rng.pick(&[Position::End, Position::Offset(offset)]);
                let text = id.to_string() + &".".repeat(rng.usize(..self.write_bytes_max));
                Command::Write {
                    inode,
                    at,
                    data: Packed::new(text.as_bytes()),
                    unprivileged: false,
                }
            }
            Topic::Change => match rng.u32(..8) {
                0 => Command::Truncate { inode, size: offset },
                1 => Command::Punch { inode, offset, bytes: rng.u64(..9000) },
                2 => Command::Chmod { inode, permissions: id as u16 },
                3 => Command::Chown { inode, user: Some(id as u32), group: None },
                4 => Command::Allocate {
                    inode,
                    offset,
                    bytes: rng.u64(..9000),
                    keeps_size: rng.bool(),
                    zeroes: rng.bool(),
                },
                5 => {
                    let (name, value) = (xattr(rng), Packed::new(id.to_string().as_bytes()));
                    Command::Setxattr { inode, name, value, mode: XattrMode::Any }
                }
                6 => Command::Removexattr { inode, name: xattr(rng) },
                _ => Command::Utimens { inode, accessed: Some(NewTime::Now), modified: None },
            },
            Topic::Make => self.make(rng, id, inode),
            Topic::Remove => match (rng.u32(..4), self.place(rng, id)) {
                (0, (directory, name)) => Command::Unlink { directory, name },
                (1, (directory, name)) => Command::Rmdir { directory, name },
                (_, from) => {
                    let modes = [RenameMode::Replace, RenameMode::NoReplace, RenameMode::Exchange];
                    Command::Rename(Rename::new(from, self.place(rng, id), rng.pick(&modes)))
                }
            },
            Topic::Hold => match (rng.u32(..10), handle(rng)) {
                (0..=2, handle) => Command::Open(inode, handle),
                (3, handle) => Command::Opendir(inode, handle),
                (4, handle) => Command::Release(handle),
                (5, handle) => Command::Releasedir(handle),
                (6, Handle { mount, .. }) => Command::Unmount { mount },
                (_, Handle { mount, .. }) => Command::Renew { mount },
            },
        }
    }

    /// A guess, since a command is drawn without the replies to earlier ones.
    fn inode(&self, rng: &mut Rng, id: u64) -> InodeId {
        let inodes = if rng.one_in(4) { 8 + id / 16 } else { 8 };
        InodeId(InodeId::ROOT.0 + draw_key(rng, inodes, id))
    }

    fn place(&self, rng: &mut Rng, id: u64) -> (InodeId, Name) {
        let directory = if rng.one_in(3) { self.inode(rng, id) } else { InodeId::ROOT };
        (directory, Name::from(&format!("n{}", rng.u64(..self.names))))
    }

    fn look(&self, rng: &mut Rng, id: u64, inode: InodeId, offset: u64) -> Command {
        let (directory, name) = self.place(rng, id);
        match rng.u32(..11) {
            0..=1 => Command::Lookup { directory, name },
            2..=3 => Command::Lstat { inode },
            4 => {
                Command::Readdir { inode: directory, offset: rng.u64(..9), entries: rng.u32(1..9) }
            }
            5 => Command::Access { inode, caller: Owner { user: 1, group: 1 }, mask: rng.u8(..8) },
            6 => Command::Readlink { inode },
            7 => Command::Seek { inode, offset, to: rng.pick(&[Region::Data, Region::Hole]) },
            8 => Command::Getxattr { inode, name: xattr(rng) },
            9 => Command::Listxattr { inode },
            _ => Command::Statfs,
        }
    }

    fn make(&self, rng: &mut Rng, id: u64, inode: InodeId) -> Command {
        let (directory, name) = self.place(rng, id);
        let entry = NewEntry::new(directory, name, id as u16, Owner::ROOT);
        match rng.u32(..10) {
            0..=2 => Command::Create(entry, handle(rng)),
            3..=5 => Command::Mknod { entry, kind: Kind::File, device: 0 },
            6..=7 => Command::Mkdir(entry),
            8 => Command::Symlink { entry, target: Name::from(&id.to_string()) },
            _ => Command::Link { inode, directory, name: entry.name },
        }
    }
}

fn handle(rng: &mut Rng) -> Handle {
    Handle { mount: rng.u64(..MOUNTS), number: rng.u64(..8) }
}

fn xattr(rng: &mut Rng) -> Name {
    rng.pick(&["user.a", "user.b"]).into()
}
