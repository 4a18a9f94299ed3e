//! Calls by path and by descriptor, and what is compared of their results.

use std::ffi::OsString;
use std::path::PathBuf;

use fastrand::Rng;
use psmr_netfs::coherence::LockMode;
use psmr_netfs::{Kind, Owner, RenameMode, Time, XattrMode};

/// How many files are open at most. A call on a slot that is empty gives `EBADF`.
pub(super) const SLOTS: usize = 3;

/// Times before this were set by a call, and those after it by a clock.
const RECENT_SECONDS: i64 = 1_000_000_000;

pub(super) trait FileSystem {
    fn apply(&mut self, call: &Call) -> Result<Value, i32>;
}

#[derive(Debug)]
pub(super) enum Call {
    Mkdir(PathBuf, u16),
    Mkfifo(PathBuf, u16),
    /// The target never exists.
    Symlink(PathBuf, String),
    Link(PathBuf, PathBuf),
    Unlink(PathBuf),
    Rmdir(PathBuf),
    Rename(PathBuf, PathBuf, RenameMode),
    Lstat(PathBuf),
    Readlink(PathBuf),
    List(PathBuf),
    /// Reads all of a regular file.
    Cat(PathBuf),
    Chmod(PathBuf, u16),
    Lchown(PathBuf, Option<u32>, Option<u32>),
    /// Sets the `mtime`.
    Lutimens(PathBuf, Time),
    Create(usize, PathBuf, u16),
    /// Only a regular file gets the slot.
    Open(usize, PathBuf),
    Close(usize),
    Fstat(usize),
    Read(usize, u64, u32),
    /// Without an offset, it appends.
    Write(usize, Option<u64>, Vec<u8>),
    Truncate(usize, u64),
    Punch(usize, u64, u64),
    /// With whether it keeps the size.
    Allocate(usize, u64, u64, bool),
    Setxattr(usize, String, Vec<u8>, XattrMode),
    Getxattr(usize, String),
    Listxattr(usize),
    Removexattr(usize, String),
    /// None of the locks waits.
    Flock(usize, LockMode),
    /// A lock of the open file description on so many bytes from an offset. With 0, it has no end.
    LockRange(usize, LockMode, u64, u64),
    /// Gives whether such a lock would be refused.
    TestRange(usize, LockMode, u64, u64),
}

#[derive(Debug, PartialEq)]
pub(super) enum Value {
    Done,
    Bytes(Vec<u8>),
    Flag(bool),
    /// Sorted by name.
    Listing(Vec<(OsString, Kind)>),
    Stat {
        kind: Kind,
        mode: u16,
        owner: Owner,
        links: u64,
        size: Option<u64>,
        mtime: Option<Time>,
    },
}

impl Value {
    /// Leaves out what each file system has its own way with.
    pub(super) fn stat(
        kind: Kind,
        mode: u16,
        owner: Owner,
        links: u64,
        size: u64,
        mtime: Time,
    ) -> Self {
        let size = (kind != Kind::Directory).then_some(size);
        let mtime = (mtime.seconds < RECENT_SECONDS).then_some(mtime);
        Self::Stat { kind, mode, owner, links, size, mtime }
    }

    pub(super) fn listing(mut entries: Vec<(OsString, Kind)>) -> Self {
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        Self::Listing(entries)
    }

    pub(super) fn names<'a>(names: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut names: Vec<_> = names.collect();
        names.sort_unstable();
        Self::Bytes(names.join(&b' '))
    }
}

pub(super) fn me() -> Owner {
    Owner { user: nix::unistd::geteuid().as_raw(), group: nix::unistd::getegid().as_raw() }
}

impl Call {
    pub(super) fn draw(rng: &mut Rng) -> Self {
        // The owner keeps every right, so that the calls do the same for root and for others.
        let (slot, mode, path) = (rng.usize(..SLOTS), 0o700 | rng.u16(..0o100), draw_path(rng));
        let id = |rng: &mut Rng| (me().user == 0 && rng.bool()).then(|| rng.u32(..3));
        match rng.u32(..54) {
            0..=3 => Self::Mkdir(path, mode),
            4 if rng.bool() => Self::Mkfifo(path, mode),
            4 => Self::Symlink(path, "x/".repeat(rng.choice([0, 1, 9, 2047, 2048]).unwrap())),
            5..=6 => Self::Link(path, draw_path(rng)),
            7..=9 => Self::Unlink(path),
            10..=11 => Self::Rmdir(path),
            12..=14 => Self::Rename(path, draw_path(rng), RenameMode::Replace),
            15 => Self::Rename(path, draw_path(rng), RenameMode::NoReplace),
            16 => Self::Rename(path, draw_path(rng), RenameMode::Exchange),
            17..=20 => Self::Lstat(path),
            21 if rng.bool() => Self::Readlink(path),
            21 => Self::List(path),
            // The set-group-ID bit of a file that its group cannot execute outlasts every call.
            22 => Self::Chmod(path, mode & !0o010 | rng.u16(..4) << 9),
            23 => Self::Lchown(path, id(rng), id(rng)),
            24..=25 => {
                let (seconds, nanoseconds) = (rng.i64(-99..99), rng.u32(..1_000_000_000));
                Self::Lutimens(path, Time { seconds, nanoseconds })
            }
            26..=27 => Self::Create(slot, path, mode),
            28..=29 => Self::Open(slot, path),
            30 if rng.bool() => Self::Close(slot),
            30 => Self::Punch(slot, draw_offset(rng), 1 + draw_offset(rng)),
            31..=32 => Self::Fstat(slot),
            33..=35 => Self::Read(slot, draw_offset(rng), draw_offset(rng) as u32),
            36..=38 => {
                let data = vec![rng.u8(1..); draw_offset(rng) as usize / rng.usize(1..4)];
                Self::Write(slot, (rng.u8(..4) > 0).then(|| draw_offset(rng)), data)
            }
            39 => Self::Truncate(slot, draw_offset(rng)),
            40 => Self::Allocate(slot, draw_offset(rng), 1 + draw_offset(rng), rng.bool()),
            41..=42 => Self::Cat(path),
            43..=45 => Self::draw_xattr(rng, slot),
            // Locks only meet where two slots have one file.
            46 => Self::Open(slot, "a".into()),
            _ => Self::draw_lock(rng, slot),
        }
    }

    fn draw_xattr(rng: &mut Rng, slot: usize) -> Self {
        // Before Linux 6.6, tmpfs has only the first.
        let namespace = if me().user == 0 { "trusted" } else { "user" };
        let name = format!("{namespace}.{}", rng.char('a'..='b'));
        let mode = rng.choice([XattrMode::Any, XattrMode::Create, XattrMode::Replace]).unwrap();
        match rng.u32(..6) {
            0..=2 => Self::Setxattr(slot, name, vec![rng.u8(..); rng.usize(..300)], mode),
            3 => Self::Getxattr(slot, name),
            4 => Self::Listxattr(slot),
            _ => Self::Removexattr(slot, name),
        }
    }

    fn draw_lock(rng: &mut Rng, slot: usize) -> Self {
        let taken = rng.choice([LockMode::Shared, LockMode::Exclusive]).unwrap();
        let mode = if rng.u8(..4) == 0 { LockMode::None } else { taken };
        let (offset, bytes) = (rng.u64(..12), rng.u64(..5));
        match rng.u32(..5) {
            0 => Self::Flock(slot, mode),
            1..=2 => Self::LockRange(slot, mode, offset, bytes),
            _ => Self::TestRange(slot, taken, offset, bytes),
        }
    }

    /// Whether it goes by a path, and changes nothing.
    pub(super) fn only_looks(&self) -> bool {
        matches!(self, Self::Lstat(_) | Self::Readlink(_) | Self::List(_) | Self::Cat(_))
    }
}

/// From few names, so that calls meet.
fn draw_path(rng: &mut Rng) -> PathBuf {
    let depth = rng.choice([1, 1, 1, 2, 2, 2, 3]).unwrap();
    let name = |_| match rng.u32(..100) {
        0 => "n".repeat(rng.usize(255..=256)),
        _ => rng.char('a'..='c').into(),
    };
    (0..depth).map(name).collect()
}

/// Often at the edge of a block.
fn draw_offset(rng: &mut Rng) -> u64 {
    if rng.bool() { rng.u64(..20_000) } else { (rng.u64(..5) * 4096 + rng.u64(..3)).max(1) - 1 }
}
