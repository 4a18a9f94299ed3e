//! What no local file system can vouch for: routing, the size limit, leases, and bad commands.

use psmr_netfs::limits::{
    ALLOCATION_BYTES_MAX, BLOCK_BYTES, FILE_BYTES_MAX, MOUNTS_MAX, TRANSFER_BYTES_MAX,
    XATTR_BYTES_MAX,
};
use psmr_netfs::{
    Attributes, Command, Error, Handle, InodeId, Kind, Lease, Listing, NetFs, NewEntry, NewTime,
    Owner, Packed, Position, Region, Rename, RenameMode, Settings, Space, Time, XattrMode,
};
use psmr_runtime::{Access, Key, Service};

use crate::support::Alone;

const ROOT: InodeId = InodeId::ROOT;

pub(crate) fn entry(name: &str) -> NewEntry {
    NewEntry::new(ROOT, name.into(), 0o640, Owner::ROOT)
}

pub(crate) fn write(inode: InodeId, offset: u64, data: &[u8]) -> Command {
    let (at, data) = (Position::Offset(offset), Packed::new(data));
    Command::Write { inode, at, data, unprivileged: false }
}

fn allocate(inode: InodeId, bytes: u64) -> Command {
    Command::Allocate { inode, offset: 0, bytes, keeps_size: true, zeroes: false }
}

fn setxattr(inode: InodeId, name: &str, bytes: usize) -> Command {
    Command::Setxattr {
        inode,
        name: name.into(),
        value: Packed::new(&vec![1; bytes]),
        mode: XattrMode::Any,
    }
}

fn handle(mount: u64) -> Handle {
    Handle { mount, number: 1 }
}

fn with_limit(size_limit: u64) -> Alone {
    Alone::new(Settings::default().with_size_limit(size_limit))
}

impl Alone {
    pub(crate) fn file(&mut self, name: &str) -> InodeId {
        let mknod = Command::Mknod { entry: entry(name), kind: Kind::File, device: 0 };
        self.ask::<Attributes>(mknod).unwrap().inode
    }

    pub(crate) fn stat(&mut self, inode: InodeId) -> Result<Attributes, Error> {
        self.ask(Command::Lstat { inode })
    }

    pub(crate) fn unlink(&mut self, name: &str) {
        self.ask(Command::Unlink { directory: ROOT, name: name.into() }).unwrap()
    }

    fn rename(&mut self, from: &str, to: &str) {
        let (from, to) = ((ROOT, from.into()), (ROOT, to.into()));
        self.ask(Command::Rename(Rename::new(from, to, RenameMode::Replace))).unwrap()
    }

    fn free_bytes(&mut self) -> u64 {
        self.ask::<Space>(Command::Statfs).unwrap().free_bytes
    }

    pub(crate) fn renew(&mut self, mount: u64) -> Lease {
        self.ask(Command::Renew { mount }).unwrap()
    }
}

#[test]
fn commands_go_where_the_papers_table_sends_them() {
    let (service, inode, handle) = (NetFs::default(), InodeId(7), handle(9));
    let (directory, name) = (ROOT, || "a".into());
    for (command, keys) in [
        (Command::Create(entry("a"), handle), &[1, 9][..]),
        (Command::Mknod { entry: entry("a"), kind: Kind::Fifo, device: 0 }, &[1]),
        (Command::Mkdir(entry("a")), &[1]),
        (Command::Unlink { directory, name: name() }, &[1]),
        (Command::Rmdir { directory, name: name() }, &[1]),
        (Command::Open(inode, handle), &[7, 9]),
        (Command::Utimens { inode, accessed: None, modified: None }, &[7]),
        (Command::Release(handle), &[9]),
        (Command::Opendir(inode, handle), &[7, 9]),
        (Command::Releasedir(handle), &[9]),
    ] {
        assert_eq!(service.access(&command), Access::all_on(keys.iter().copied().map(Key)));
    }
    assert_eq!(service.access(&write(inode, 0, b"a")), Access::key(Key(7)));
    for command in [
        Command::Access { inode, caller: Owner::ROOT, mask: 0 },
        Command::Lstat { inode },
        Command::Read { inode, offset: 0, bytes: 1 },
        Command::Readdir { inode, offset: 0, entries: 1 },
    ] {
        assert_eq!(service.access(&command), Access::key(Key(7)).read_only());
    }
}

#[test]
fn one_file_can_take_all_the_space_and_seldom_stops_the_other_groups() {
    let mut fs = with_limit(16 << 20);
    let (file, block) = (fs.file("a"), [1; BLOCK_BYTES as usize]);
    let blocks = fs.free_bytes() / BLOCK_BYTES;
    for index in 0..blocks {
        fs.ask::<u64>(write(file, index * BLOCK_BYTES, &block)).unwrap();
    }
    assert!(fs.service.widened() < 20, "{} of {blocks} writes", fs.service.widened());

    let before = fs.stat(file);
    assert_eq!(fs.ask::<u64>(write(file, blocks * BLOCK_BYTES - 1, b"ab")), Err(Error::NoSpace));
    assert_eq!(fs.stat(file), before);
    assert_eq!(fs.ask(write(file, 5, &block)), Ok(5));
    let mut directories =
        (0..99).map(|n| fs.ask::<Attributes>(Command::Mkdir(entry(&n.to_string()))));
    let made = directories.position(|made| made == Err(Error::NoSpace)).unwrap();

    fs.unlink("a");
    for name in (0..made).map(|n| n.to_string()) {
        fs.ask::<()>(Command::Rmdir { directory: ROOT, name: (&name).into() }).unwrap();
    }
    assert_eq!(fs.free_bytes(), 16 << 20);
}

#[test]
fn the_size_limit_moves_but_not_below_what_is_stored() {
    let mut fs = with_limit(8 << 10);
    let (file, block) = (fs.file("a"), [1; BLOCK_BYTES as usize]);
    let fill = |fs: &mut Alone| {
        (0..).find(|index| fs.ask::<u64>(write(file, index * BLOCK_BYTES, &block)).is_err())
    };
    assert_eq!(fill(&mut fs), Some(1));
    fs.ask::<()>(Command::SetSizeLimit { bytes: 1 << 30 }).unwrap();
    // The allowances of the higher limit must not outlast it.
    fs.ask::<()>(Command::SetSizeLimit { bytes: 40 << 10 }).unwrap();
    assert_eq!(fill(&mut fs), Some(9));

    let used = (40 << 10) - fs.free_bytes();
    assert_eq!(fs.ask::<()>(Command::SetSizeLimit { bytes: used - 1 }), Err(Error::NoSpace));
    fs.ask::<()>(Command::SetSizeLimit { bytes: used }).unwrap();
    assert_eq!(fs.free_bytes(), 0);
}

#[test]
fn a_sparse_file_counts_only_its_blocks_and_tells_where_they_are() {
    let mut fs = with_limit(1 << 20);
    let (inode, far) = (fs.file("a"), 1 << 50);
    fs.ask::<u64>(write(inode, far + 4095, b"ab")).unwrap();
    let grown: Attributes = fs.ask(Command::Truncate { inode, size: FILE_BYTES_MAX }).unwrap();
    assert_eq!(grown.blocks, 2);
    let mut seek = |offset, to| fs.ask::<u64>(Command::Seek { inode, offset, to });
    assert_eq!(seek(5, Region::Hole), Ok(5));
    assert_eq!(seek(5, Region::Data), Ok(far));
    assert_eq!(seek(far + 9, Region::Data), Ok(far + 9));
    assert_eq!(seek(far, Region::Hole), Ok(far + 8192));
    assert_eq!(seek(far + 8192, Region::Data), Err(Error::PastEnd));
    assert_eq!(seek(FILE_BYTES_MAX, Region::Hole), Err(Error::PastEnd));
    fs.ask::<()>(Command::Punch { inode, offset: 1, bytes: far + 4095 }).unwrap();
    assert_eq!(fs.stat(inode).unwrap().blocks, 1);
}

#[test]
fn allocated_blocks_and_extended_attributes_count_until_they_go() {
    let mut fs = with_limit(64 << 10);
    let inode = fs.file("a");
    fs.ask::<()>(allocate(inode, 40 << 10)).unwrap();
    fs.ask::<()>(setxattr(inode, "security.capability", 20 << 10)).unwrap();
    assert_eq!(fs.ask::<()>(setxattr(inode, "user.a", 10 << 10)), Err(Error::NoSpace));
    assert_eq!(fs.ask::<()>(allocate(inode, 48 << 10)), Err(Error::NoSpace));
    assert_eq!(fs.stat(inode).map(|it| (it.size, it.blocks)), Ok((0, 10)));

    // A write takes a program's capabilities away.
    fs.ask::<u64>(write(inode, 0, &[1; 40 << 10])).unwrap();
    fs.ask::<()>(setxattr(inode, "user.a", 10 << 10)).unwrap();
    fs.unlink("a");
    assert_eq!(fs.free_bytes(), 64 << 10);
}

#[test]
fn a_replaced_file_can_still_be_opened_until_time_or_space_runs_out() {
    let mut fs = with_limit(1 << 20);
    let replace = |fs: &mut Alone| {
        let (old, _) = (fs.file("old"), fs.file("new"));
        fs.ask::<u64>(write(old, 0, &[1; 600 << 10])).unwrap();
        fs.rename("new", "old");
        fs.unlink("old");
        old
    };
    let first = replace(&mut fs);
    assert_eq!(fs.stat(first).map(|found| found.links), Ok(0));
    assert_eq!(fs.free_bytes(), 1 << 20);
    let second = replace(&mut fs);
    assert_eq!(fs.stat(first), Err(Error::Stale));

    fs.ask::<()>(Command::Open(second, handle(1))).unwrap();
    fs.seconds += 11;
    fs.renew(1);
    assert!(fs.stat(second).is_ok() && fs.free_bytes() < 500 << 10);
    fs.ask::<()>(Command::Release(handle(1))).unwrap();
    assert_eq!(fs.stat(second), Err(Error::Stale));
}

#[test]
fn a_silent_mount_loses_its_handles_but_not_through_an_outage() {
    let mut fs = Alone::new(Settings::default());
    let made: Attributes = fs.ask(Command::Create(entry("a"), handle(1))).unwrap();
    fs.unlink("a");
    let lease = fs.renew(1);
    fs.seconds += 3600;
    fs.renew(2);
    assert_eq!(fs.renew(1), lease);

    for silent_seconds in (5..=35).step_by(5) {
        fs.seconds += 5;
        fs.renew(2);
        assert_eq!(fs.stat(made.inode).is_ok(), silent_seconds <= 30);
    }
    assert_ne!(fs.renew(1), lease);
    assert!(fs.file("a") > made.inode);
}

#[test]
fn a_listing_has_each_lasting_name_once_and_ends() {
    let mut fs = Alone::new(Settings::default());
    let mut lasting: Vec<String> = (0..40).map(|n| format!("lasting {n}")).collect();
    for (n, name) in lasting.iter().enumerate() {
        fs.file(name);
        fs.file(&format!("passing {n}"));
    }
    let (mut names, mut offset) = (Vec::new(), 0);
    for round in 0.. {
        let listing: Listing =
            fs.ask(Command::Readdir { inode: ROOT, offset, entries: 3 }).unwrap();
        for entry in listing.entries().unwrap() {
            names.push(entry.name.as_os_str().to_str().unwrap().to_owned());
            offset = entry.next;
        }
        if listing.entries().unwrap().is_empty() {
            break;
        }
        fs.rename(&format!("passing {}", 39 - round), &lasting[round * 7 % 40]);
        (0..5).for_each(|n| _ = fs.file(&format!("new {round} {n}")));
    }
    names.retain(|name| name.starts_with("lasting"));
    lasting.reverse();
    assert_eq!(names, lasting);
}

#[test]
fn each_change_sets_the_times_that_posix_says() {
    let mut fs = Alone::new(Settings::default());
    let inode = fs.file("a");
    let rename = Rename::new((ROOT, "b".into()), (ROOT, "c".into()), RenameMode::Replace);
    for (command, expected) in [
        (Command::Read { inode, offset: 0, bytes: 1 }, ""),
        (write(inode, 0, b"a"), "mc"),
        (Command::Truncate { inode, size: 0 }, "mc"),
        (Command::Chmod { inode, permissions: 0 }, "c"),
        (Command::Chown { inode, user: Some(1), group: None }, "c"),
        (Command::Utimens { inode, accessed: Some(NewTime::Now), modified: None }, "ac"),
        (Command::Link { inode, directory: ROOT, name: "b".into() }, "c"),
        (Command::Rename(rename), "c"),
        (Command::Unlink { directory: ROOT, name: "c".into() }, "c"),
    ] {
        fs.seconds += 1;
        fs.ask::<psmr_netfs::Reply>(command.clone()).unwrap();
        let Attributes { accessed, modified, changed, .. } = fs.stat(inode).unwrap();
        let times = [('a', accessed), ('m', modified), ('c', changed)].into_iter();
        let set = times.filter(|(_, time)| time.seconds == fs.seconds as i64);
        assert_eq!(String::from_iter(set.map(|(letter, _)| letter)), expected, "{command:?}");
    }
}

#[test]
fn access_goes_by_owner_group_and_others() {
    let mut fs = Alone::new(Settings::default());
    let inode = fs.file("a");
    fs.ask::<Attributes>(Command::Chown { inode, user: Some(5), group: Some(6) }).unwrap();
    for (user, group, rights) in [(0, 0, 0o6), (5, 9, 0o6), (9, 6, 0o4), (9, 9, 0)] {
        for mask in 0..8 {
            let answer = fs.ask(Command::Access { inode, caller: Owner { user, group }, mask });
            assert_eq!(answer, if mask & !rights == 0 { Ok(()) } else { Err(Error::Denied) });
        }
    }
}

#[test]
fn an_unprivileged_write_takes_away_the_set_id_rights() {
    let mut fs = Alone::new(Settings::default());
    let inode = fs.file("a");
    for (permissions, unprivileged, expected) in
        [(0o6755, false, 0o6755), (0o6755, true, 0o755), (0o6745, true, 0o2745)]
    {
        fs.ask::<Attributes>(Command::Chmod { inode, permissions }).unwrap();
        let (at, data) = (Position::End, Packed::new(b"a"));
        fs.ask::<u64>(Command::Write { inode, at, data, unprivileged }).unwrap();
        assert_eq!(fs.stat(inode).unwrap().permissions, expected);
    }
}

#[test]
fn commands_that_no_kernel_would_send_are_refused() {
    let mut fs = Alone::new(Settings::default());
    let inode = fs.file("a");
    fs.ask::<()>(Command::Open(inode, handle(0))).unwrap();
    (1..MOUNTS_MAX as u64).for_each(|mount| _ = fs.renew(mount));
    let bad_time = Some(NewTime::At(Time { seconds: 0, nanoseconds: u32::MAX }));
    for (command, error) in [
        (Command::Mkdir(entry("..")), Error::Invalid),
        (Command::Mkdir(entry("a/b")), Error::Invalid),
        (Command::Mkdir(entry("a\0")), Error::Invalid),
        (Command::Mkdir(entry("")), Error::NotFound),
        (Command::Mknod { entry: entry("b"), kind: Kind::Directory, device: 0 }, Error::Invalid),
        (Command::Lstat { inode: InodeId(0) }, Error::Stale),
        (Command::Read { inode, offset: 0, bytes: u32::MAX }, Error::Invalid),
        (Command::Read { inode: ROOT, offset: u64::MAX, bytes: 1 }, Error::IsDirectory),
        (write(inode, 0, &vec![0; TRANSFER_BYTES_MAX + 1]), Error::Invalid),
        (write(inode, u64::MAX, b"a"), Error::FileTooLarge),
        (write(inode, FILE_BYTES_MAX, b"a"), Error::FileTooLarge),
        (Command::Truncate { inode, size: u64::MAX }, Error::FileTooLarge),
        (Command::Punch { inode, offset: 1, bytes: u64::MAX }, Error::FileTooLarge),
        (Command::Utimens { inode, accessed: bad_time, modified: None }, Error::Invalid),
        (allocate(inode, ALLOCATION_BYTES_MAX + 1), Error::Invalid),
        (setxattr(inode, "user.a", XATTR_BYTES_MAX + 1), Error::XattrTooLong),
        (setxattr(inode, "system.posix_acl_access", 1), Error::UnknownNamespace),
        (setxattr(inode, "user.", 1), Error::Invalid),
        (Command::Create(entry("b"), handle(0)), Error::Invalid),
        (Command::Create(entry("b"), handle(u64::MAX)), Error::TooManyOpen),
    ] {
        assert_eq!(fs.ask::<()>(command.clone()), Err(error), "{command:?}");
    }
    assert_eq!(fs.ask::<Space>(Command::Statfs).unwrap().inodes, 2);
}
