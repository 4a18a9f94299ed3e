//! The services, the commands that they are sent, and what their clusters are put through.

use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use arbitrary::Arbitrary;
use psmr_kvstore::{Comparison, KvStore, Operation, Transaction};
use psmr_netfs::coherence::{Level, Lock, LockMode, LockOwner, Request};
use psmr_netfs::{Handle, InodeId, NetFs, NewEntry, Owner, Packed, Position, XattrMode};
use psmr_runtime::{Cluster, Service};
use psmr_storage::MemoryDisk;

use crate::counters::{ADD, ADD_LATER, Counters, WATCH};
use crate::switch::FIRST_PORT;
use crate::world::World;
use crate::{Files, Tampering};

const LOG_BYTES: usize = 64 << 10;
/// The group of each partition after a move.
const MOVED: [u8; 4] = [1, 1, 0, 1];
/// Long enough for replicas to ask for an audit, and then to compare its digests.
const GOSSIP_ROUNDS: Duration = Duration::from_millis(2200);

/// A service, and its set-up.
#[derive(Arbitrary, Clone, Copy, Debug)]
pub enum Subject {
    PartitionedStore,
    SharedStore,
    FileSystem,
    Counters,
}

/// What happens to a cluster after it has served its client, and before it does so again.
#[derive(Arbitrary, Clone, Copy, Debug)]
pub enum Incident {
    /// A node comes back empty, which takes elections, a change of members and a snapshot.
    Restart,
    /// Partitions move, and replicas tell each other their load and their digests.
    Upkeep,
}

/// Calls a function that is generic over the service.
macro_rules! with_service {
    ($subject:expr, $function:ident($($argument:expr),*)) => {
        match $subject {
            Subject::FileSystem => $function::<NetFs>($($argument),*),
            Subject::Counters => $function::<Counters>($($argument),*),
            _ => $function::<KvStore>($($argument),*),
        }
    };
}

impl Subject {
    pub const ALL: [Self; 4] =
        [Self::PartitionedStore, Self::SharedStore, Self::FileSystem, Self::Counters];

    /// Three nodes form a cluster in memory and serve a client. Returns whether all went well.
    pub fn serve(self, incident: Option<Incident>, tamperings: &[Tampering<'_>]) -> bool {
        static CLUSTERS: LazyLock<[Cluster; 4]> =
            LazyLock::new(|| Subject::ALL.map(|subject| subject.cluster("memory", 3)));
        with_service!(self, serve(&CLUSTERS[self as usize], incident, tamperings))
    }

    /// The folder of a lone node that has served a client, with or without a checkpoint of it all.
    pub fn folder(self, checkpoint: bool) -> Files {
        with_service!(self, folder(self.alone(), checkpoint))
    }

    /// Returns whether that node starts on `disk`, and serves a client again.
    pub fn reopen(self, disk: MemoryDisk) -> bool {
        with_service!(self, reopen(self.alone(), disk))
    }

    fn alone(self) -> &'static Cluster {
        static CLUSTERS: LazyLock<[Cluster; 4]> =
            LazyLock::new(|| Subject::ALL.map(|subject| subject.cluster("disk", 1)));
        &CLUSTERS[self as usize]
    }

    fn cluster(self, storage: &str, nodes: u16) -> Cluster {
        let service = match self {
            Self::PartitionedStore => "",
            Self::SharedStore => "kv.layout = 'shared'",
            Self::FileSystem => "service = 'netfs'",
            Self::Counters => "service = 'counters'",
        };
        let mut text = format!(
            "{service}\nstorage = '{storage}'\npartitions = 4\nlog_bytes = {LOG_BYTES}\n\
             rebalance = 'auto'\n"
        );
        for node in 0..nodes {
            let port = FIRST_PORT + 10 * node;
            text += &format!("[[node]]\nname = 'n{node}'\naddress = '127.0.0.1:{port}'\n");
        }
        Cluster::parse(&text, Path::new("")).unwrap()
    }
}

fn serve<S: Script>(
    cluster: &Cluster,
    incident: Option<Incident>,
    tamperings: &[Tampering<'_>],
) -> bool {
    let mut world = World::new(cluster, S::of(cluster), tamperings);
    world.subscribe(&S::subscriptions());
    let mut served = (0..3).all(|node| world.start(node, None)) && world.call(&S::commands());
    if let Some(incident) = incident {
        served &= match incident {
            Incident::Restart => world.start(0, None) && world.settle(),
            Incident::Upkeep => {
                world.move_partitions(&MOVED)
                    && world.call(&[S::filler()])
                    && world.idle(GOSSIP_ROUNDS)
            }
        };
        served &= world.call(&S::commands());
    }
    world.digest();
    served
}

fn folder<S: Script>(cluster: &Cluster, checkpoint: bool) -> Files {
    let (mut world, disk) = (World::new(cluster, S::of(cluster), &[]), MemoryDisk::new(0));
    assert!(world.start(0, Some(disk.clone())) && world.call(&S::commands()));
    assert!(world.move_partitions(&MOVED));
    assert!(!checkpoint || world.call(&[S::filler()]));
    world.idle(GOSSIP_ROUNDS);
    assert_eq!(disk.copy_file("checkpoint").is_some(), checkpoint);
    Files::of(&disk)
}

fn reopen<S: Script>(cluster: &Cluster, disk: MemoryDisk) -> bool {
    let mut world = World::new(cluster, S::of(cluster), &[]);
    let served = world.start(0, Some(disk)) && world.call(&S::commands());
    world.digest();
    served
}

trait Script: Service + Clone {
    fn of(cluster: &Cluster) -> Self;

    /// Reads and writes, of one group and of several.
    fn commands() -> Vec<Self::Command>;

    fn subscriptions() -> Vec<Self::Command> {
        Vec::new()
    }

    /// One that puts `bytes` in the log, and nothing in the state.
    fn refused(bytes: &[u8]) -> Self::Command;

    /// Makes a checkpoint and an audit due.
    fn filler() -> Self::Command {
        static BYTES: LazyLock<Vec<u8>> = LazyLock::new(|| {
            let mut rng = fastrand::Rng::with_seed(0);
            (0..LOG_BYTES).map(|_| rng.u8(..)).collect()
        });
        Self::refused(&BYTES)
    }
}

impl Script for KvStore {
    fn of(cluster: &Cluster) -> Self {
        Self::new(cluster.settings().unwrap())
    }

    fn commands() -> Vec<Self::Command> {
        use psmr_kvstore::Command;
        let mut transaction = Transaction::default();
        transaction.comparisons.push(Comparison::Exists { key: "a".into() });
        transaction.then.push(Operation::Put { key: "e".into(), value: "5".into() });
        transaction.then.push(Operation::Read { key: "b".into() });
        // `Command::Redis`, `Ask::Call` and `Protocol::Resp2`, which only a front door can name.
        let expiring = ([7_u8, 0, 0], &["set", "f", "6", "ex", "1000"][..]);
        let mut commands = vec![Command::read("a"), Command::read("c")];
        commands.extend(["a", "b", "c", "d"].map(|key| Command::put(key, key.repeat(30))));
        commands.extend([
            Command::update("a", "1"),
            Command::delete("d"),
            Command::Transaction(Box::new(transaction)),
            postcard::from_bytes(&postcard::to_stdvec(&expiring).unwrap()).unwrap(),
            Command::Range { from: "a".into(), to: None, limit: 10 },
        ]);
        commands
    }

    fn refused(bytes: &[u8]) -> Self::Command {
        psmr_kvstore::Command::update("absent", bytes)
    }
}

impl Script for Counters {
    fn of(_cluster: &Cluster) -> Self {
        Self
    }

    fn commands() -> Vec<Self::Command> {
        let of_kind = |kind| [[0, 0], [0, 1]].map(|keys| (kind, keys, 0, Vec::new()));
        [ADD, ADD_LATER, WATCH].into_iter().flat_map(of_kind).collect()
    }

    fn subscriptions() -> Vec<Self::Command> {
        Self::commands().into_iter().filter(|command| command.0 == WATCH).collect()
    }

    fn refused(bytes: &[u8]) -> Self::Command {
        (u8::MAX, [0; 2], 0, bytes.into())
    }
}

impl Script for NetFs {
    fn of(cluster: &Cluster) -> Self {
        Self::new(cluster.settings().unwrap())
    }

    fn commands() -> Vec<Self::Command> {
        use psmr_netfs::Command::*;
        let (directory, inode) = (InodeId::ROOT, InodeId(2));
        let owner = LockOwner { mount: 1, number: 1, is_flock: false };
        let entry = |name: &str| NewEntry::new(directory, name.into(), 0o644, Owner::ROOT);
        vec![
            Readdir { inode: directory, offset: 0, entries: 10 },
            Create(entry("file"), Handle { mount: 1, number: 1 }),
            Mkdir(entry("folder")),
            Symlink { entry: entry("link"), target: "file".into() },
            Link { inode, directory, name: "again".into() },
            write(inode, &[7; 100]),
            Read { inode, offset: 0, bytes: 50 },
            Unlink { directory, name: "again".into() },
            Renew { mount: 1 },
            Renew { mount: 2 },
            Setxattr {
                inode,
                name: "user.a".into(),
                value: Packed::new(b"b"),
                mode: XattrMode::Any,
            },
            Mounted(
                1,
                Request::Claim { inodes: vec![inode], level: Level::Mapped, wants_grants: false },
            ),
            Mounted(
                1,
                Request::Lock(inode, Lock { mode: LockMode::Shared, ..Lock::release_all(owner) }),
            ),
            Mounted(
                2,
                Request::Call {
                    command: write(inode, b"a").into(),
                    hint: None,
                    wants_grants: true,
                },
            ),
            Mounted(1, Request::Mail { after: 0 }),
        ]
    }

    fn refused(bytes: &[u8]) -> Self::Command {
        write(InodeId(999), bytes)
    }
}

fn write(inode: InodeId, bytes: &[u8]) -> psmr_netfs::Command {
    let (at, data) = (Position::Offset(0), Packed::new(bytes));
    psmr_netfs::Command::Write { inode, at, data, unprivileged: false }
}
