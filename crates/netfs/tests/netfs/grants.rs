//! Grants, recalls and leases as the service keeps them, with this file in the mounts' place.

use psmr_netfs::coherence::{
    Changed, End, Level, Lock, LockMode, LockOwner, Mail, Request, Stat, Ticket,
};
use psmr_netfs::limits::FILE_LOCKS_MAX;
use psmr_netfs::{
    Command, Error, Handle, InodeId, Kind, NetFs, NewEntry, Owner, Packed, Rename, RenameMode,
    Reply, Routing, Settings,
};
use psmr_runtime::{Access, Key, Service};

use crate::service::{entry, write};
use crate::support::Alone;

fn call(command: Command) -> Request {
    Request::Call { command: command.into(), hint: None, wants_grants: false }
}

fn mknod(directory: InodeId, name: &str) -> Command {
    Command::Mknod {
        entry: NewEntry::new(directory, name.into(), 0, Owner::ROOT),
        kind: Kind::File,
        device: 0,
    }
}

fn byte_lock(inode: InodeId, mode: LockMode, byte: u64) -> Request {
    let owner = LockOwner { mount: 0, number: 1, is_flock: false };
    Request::Lock(inode, Lock { owner, mode, first: byte, last: byte, pid: 0 })
}

/// Mounts 1 to 3, and a file.
fn start() -> (Alone, InodeId) {
    let mut fs = Alone::new(Settings::default());
    (1..=3).for_each(|mount| _ = fs.renew(mount));
    let inode = fs.file("a");
    (fs, inode)
}

impl Alone {
    fn request<T: TryFrom<Reply>>(&mut self, mount: u64, request: Request) -> Result<T, Error> {
        self.ask(Command::Mounted(mount, request))
    }

    fn claim(&mut self, mount: u64, inode: InodeId, level: Level, wants_grants: bool) -> Level {
        let claim = Request::Claim { inodes: vec![inode], level, wants_grants };
        self.request::<Vec<Option<Stat>>>(mount, claim).unwrap()[0].unwrap().level
    }

    fn mail(&mut self, mount: u64) -> Result<Mail, Error> {
        self.request(mount, Request::Mail { after: 0 })
    }

    fn answer_all(&mut self, mount: u64, level: Level) {
        for notice in self.mail(mount).unwrap().notices {
            let (inode, answers) = (notice.inode, Some(notice.number));
            self.request::<()>(mount, Request::Release { inode, level, answers }).unwrap();
        }
    }

    fn is_pending(&mut self, ticket: &Ticket) -> bool {
        self.request(1, Request::Await(ticket.clone())).unwrap()
    }
}

#[test]
fn a_change_waits_for_every_other_grant_and_none_is_given_meanwhile() {
    let (mut fs, inode) = start();
    assert_eq!(
        [1, 2, 3].map(|mount| fs.claim(mount, inode, Level::None, true)),
        [Level::Cached; 3]
    );
    let ticket: Ticket = fs.request(1, call(write(inode, 0, b"a"))).unwrap();
    fs.answer_all(2, Level::None);
    assert_eq!(fs.claim(2, inode, Level::None, true), Level::None);
    assert!(fs.is_pending(&ticket) && fs.stat(inode).unwrap().size == 0);
    let mail = fs.mail(3).unwrap();
    assert!(mail.answered < mail.posted && fs.mail(1).unwrap().notices.is_empty());

    fs.answer_all(3, Level::Followed);
    assert!(!fs.is_pending(&ticket));
    let changed: Changed = fs.request(1, call(write(inode, 0, b"ab"))).unwrap();
    assert!(changed.stats[0].level == Level::Cached && fs.is_pending(&changed.ticket.unwrap()));
    assert_eq!(fs.mail(3).unwrap().notices[0].end, Some(End { offset: 1, byte: b'b' }));
    assert_eq!(fs.request::<Changed>(1, call(write(inode, 0, b"c"))).unwrap().ticket, None);
}

#[test]
fn a_command_by_itself_takes_effect_and_the_mounts_hear_afterwards() {
    let (mut fs, inode) = start();
    fs.claim(2, inode, Level::None, true);
    fs.unlink("a");
    assert_eq!(fs.stat(inode).unwrap().links, 0);
    fs.answer_all(2, Level::None);
    assert_eq!(fs.stat(inode), Err(Error::Stale));
}

#[test]
fn a_mount_is_revoked_once_it_stops_writing_pages_back_and_then_cannot_go_on() {
    let (mut fs, inode) = start();
    fs.claim(2, inode, Level::Mapped, false);
    fs.request::<Option<Lock>>(2, byte_lock(inode, LockMode::Shared, 0)).unwrap();
    let read = call(Command::Read { inode, offset: 0, bytes: 1 });
    assert_eq!(fs.request::<Packed>(1, read.clone()), Err(Error::MappedElsewhere));
    let ticket: Ticket = fs.request(1, byte_lock(inode, LockMode::Shared, 0)).unwrap();
    let write_back = Request::WriteBack { inode, offset: 0, data: Packed::new(b"a") };
    fs.seconds += 5;
    fs.request::<Changed>(2, write_back.clone()).unwrap();
    assert_eq!(fs.request(1, Request::Revoke(ticket.clone())), Ok(true));
    fs.seconds += 5;
    assert_eq!(fs.request(1, Request::Revoke(ticket)), Ok(false));

    fs.request::<Packed>(1, read).unwrap();
    assert_eq!(fs.request::<Changed>(2, write_back), Err(Error::Revoked));
    assert_eq!(fs.mail(2), Err(Error::Revoked));
    assert_eq!(
        fs.request::<Option<Lock>>(1, byte_lock(inode, LockMode::Shared, 0)),
        Err(Error::MappingLost)
    );
    fs.request::<Option<Lock>>(2, byte_lock(inode, LockMode::None, 0)).unwrap();
    assert_eq!(fs.request(1, byte_lock(inode, LockMode::Shared, 0)), Ok(None::<Lock>));

    fs.request::<()>(2, Request::Resume).unwrap();
    assert_eq!(fs.claim(2, inode, Level::None, false), Level::None);
    assert_eq!(fs.claim(2, inode, Level::None, true), Level::Cached);
}

#[test]
fn those_who_have_counted_on_a_lost_mapping_start_afresh() {
    let (mut fs, inode) = start();
    let other = fs.file("b");
    let lock = |fs: &mut Alone, mount, inode, mode| {
        fs.request::<Option<Lock>>(mount, byte_lock(inode, mode, 0))
    };
    lock(&mut fs, 1, inode, LockMode::Shared).unwrap();
    fs.claim(2, inode, Level::Mapped, false);
    fs.ask::<()>(Command::Unmount { mount: 2 }).unwrap();
    assert_eq!(lock(&mut fs, 1, other, LockMode::Exclusive), Err(Error::MappingLost));
    assert_eq!(lock(&mut fs, 1, other, LockMode::Shared), Ok(None));
    lock(&mut fs, 1, inode, LockMode::None).unwrap();
    assert_eq!(lock(&mut fs, 1, other, LockMode::Exclusive), Ok(None));

    let Request::Lock(_, shared) = byte_lock(inode, LockMode::Shared, 0) else { panic!() };
    let join = |fs: &mut Alone| fs.request::<Option<Lock>>(3, Request::JoinLock(inode, shared));
    assert_eq!(join(&mut fs), Err(Error::MappingLost));
    assert_eq!(lock(&mut fs, 1, inode, LockMode::Shared), Ok(None));
    assert_eq!(join(&mut fs), Ok(None));
}

#[test]
fn a_mount_whose_lease_has_ended_has_no_locks_and_cannot_renew_or_write() {
    let (mut fs, inode) = start();
    fs.claim(2, inode, Level::Cached, false);
    fs.request::<Option<Lock>>(2, byte_lock(inode, LockMode::Exclusive, 0)).unwrap();
    for silent_seconds in (5..=35).step_by(5) {
        fs.seconds += 5;
        fs.request::<()>(1, Request::Renew).unwrap();
        let conflict: Option<Lock> = fs.request(1, byte_lock(inode, LockMode::Shared, 0)).unwrap();
        assert_eq!(conflict.is_some(), silent_seconds <= 30);
    }
    for request in [Request::Renew, Request::Resume, call(write(inode, 0, b"a"))] {
        assert_eq!(fs.request::<Reply>(2, request), Err(Error::LeaseEnded));
    }
    fs.request::<Changed>(1, call(write(inode, 0, b"a"))).unwrap();
}

#[test]
fn a_call_that_would_need_more_than_its_inodes_is_refused() {
    let (mut fs, inode) = start();
    let create = Command::Create(entry("b"), Handle { mount: 1, number: 1 });
    for command in [Command::Statfs, Command::Renew { mount: 1 }, create] {
        let call =
            Request::Call { command: command.into(), hint: Some(inode), wants_grants: false };
        assert_eq!(fs.request::<Reply>(1, call), Err(Error::Invalid));
    }
}

#[test]
fn a_file_takes_only_so_many_locks() {
    let (mut fs, inode) = start();
    let mut lock =
        |mode, byte: usize| fs.request::<Option<Lock>>(1, byte_lock(inode, mode, byte as u64));
    (0..FILE_LOCKS_MAX).for_each(|index| _ = lock(LockMode::Shared, 2 * index).unwrap());
    assert_eq!(lock(LockMode::Shared, 2 * FILE_LOCKS_MAX), Err(Error::TooManyLocks));
    lock(LockMode::Shared, 1).unwrap();
    lock(LockMode::Shared, 2 * FILE_LOCKS_MAX).unwrap();
}

#[test]
fn a_mounts_calls_in_one_directory_need_one_group_and_reuse_no_number() {
    let (mut fs, first) = start();
    let hint = Some(InodeId(7));
    let mkdir =
        Request::Call { command: Command::Mkdir(entry("d")).into(), hint, wants_grants: false };
    let directory = fs.request::<Changed>(1, mkdir).unwrap().made.unwrap().attributes.inode;
    let mut numbers = vec![first, directory];
    for round in 0..40 {
        let made = fs.request::<Changed>(1, call(mknod(directory, "f"))).unwrap().made.unwrap();
        let (inode, name) = (made.attributes.inode, "g".into());
        assert_eq!((inode.0 % 16, made.level), (7, Level::Cached));
        let rename =
            Rename::new((directory, "f".into()), (directory, "g".into()), RenameMode::Replace);
        let utimens = Command::Utimens { inode, accessed: None, modified: None };
        for command in [utimens, Command::Rename(rename), Command::Unlink { directory, name }] {
            let request = Command::Mounted(1, call(command));
            let named = [directory, inode].map(|it| Access::key(Key(it.0)));
            assert!(named.contains(&NetFs::default().access(&request)));
            fs.ask::<Changed>(request).unwrap();
        }
        numbers.extend([inode, fs.file(&round.to_string())]);
    }
    assert_eq!(fs.service.widened(), 0);
    numbers.sort();
    assert!(numbers.windows(2).all(|pair| pair[0] != pair[1]));

    let paper = NetFs::new(Settings::default().with_routing(Routing::Paper));
    assert_eq!(
        paper.access(&Command::Mounted(1, call(mknod(InodeId(7), "f")))),
        Access::all_on([Key(7)])
    );
}

#[test]
fn a_crowded_partition_passes_new_files_on() {
    let mut fs = Alone::new(Settings::default().with_size_limit(1 << 20));
    fs.renew(1);
    let mut make = |name: &str| {
        let inode = fs
            .request::<Changed>(1, call(mknod(InodeId::ROOT, name)))
            .unwrap()
            .made
            .unwrap()
            .attributes
            .inode;
        fs.request::<Changed>(1, call(write(inode, 0, &[1; 150 << 10]))).unwrap();
        inode.0 % 16
    };
    assert_eq!(["a", "b", "c", "d"].map(&mut make), [1, 1, 2, 3]);
}
