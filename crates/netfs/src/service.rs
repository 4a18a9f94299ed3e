//! The file system as the runtime sees it.

use psmr_runtime::{Abort, Access, Advance, EarlierVersion, Occupancy, Service, State};

use crate::coherence::Request;
use crate::routing::Router;
use crate::state::{Failure, Fs, FsService, Partition, Shared, first_version};
use crate::{Command, Error, Reply, Routing, Settings, Time};

/// The first byte of an encoded [`Command::SetSizeLimit`], but for the bit that would continue a varint.
const SET_SIZE_LIMIT: u8 = 28;

/// The file-system service.
#[derive(Clone, Debug)]
pub struct NetFs {
    pub(crate) settings: Settings,
    router: Router,
}

impl NetFs {
    /// A service with these settings.
    pub fn new(settings: Settings) -> Self {
        Self { settings, router: Router::new(settings.routing) }
    }
}

impl Default for NetFs {
    fn default() -> Self {
        Self::new(Settings::default())
    }
}

impl FsService for NetFs {}

impl Service for NetFs {
    const NAME: &'static str = "netfs";
    const VERSION: u32 = 2;

    type Command = Command;
    type Reply = Result<Reply, Error>;
    type Shared = Shared;
    type Partition = Partition;

    fn new_shared(&self) -> Shared {
        Shared::new(self.settings.size_limit)
    }

    fn new_partition(&self, index: usize, partitions: usize) -> Partition {
        Partition::new(index, partitions, self.settings.size_limit)
    }

    fn access(&self, command: &Command) -> Access {
        self.router.access(command)
    }

    fn execute(&self, command: Command, state: &mut State<'_, Self>) -> Result<Self::Reply, Abort> {
        match Fs::new(state, self.settings).execute(command) {
            Ok(reply) => Ok(Ok(reply)),
            Err(Failure::Refused(error)) => Ok(Err(error)),
            Err(Failure::Aborted(abort)) => Err(abort),
        }
    }

    /// Inside a mount's request, that command is refused to everybody.
    fn needs_administrator(&self, encoded: &[u8], _is_from_node: bool) -> bool {
        encoded.first().is_some_and(|first| first & 0x7f == SET_SIZE_LIMIT)
    }

    fn occupancy(
        &self,
        shared: &Shared,
        partitions: &[Option<Partition>],
        _version: u32,
    ) -> Option<Occupancy> {
        let held = || partitions.iter().flatten();
        Some(Occupancy {
            used_bytes: held().map(|it| it.allowance.used()).fold(0, u64::saturating_add),
            limit_bytes: shared.size_limit,
            entries: held().map(|it| it.inodes.len() as u64).sum(),
        })
    }

    fn advance(&self, read: &mut Command, reply: &Self::Reply) -> Advance {
        let (Command::Mounted(_, request), Ok(reply)) = (read, reply) else { return Advance::End };
        match (request, reply) {
            (Request::Mail { after }, Reply::Mail(mail)) => match mail.notices.last() {
                Some(last) => {
                    *after = last.number;
                    Advance::Continue
                }
                None => Advance::Wait,
            },
            (_, Reply::Pending(true) | Reply::Conflict(Some(_))) => Advance::Wait,
            _ => Advance::End,
        }
    }

    fn first_version(&self, command: &Command) -> u32 {
        use Command::*;
        match command {
            Allocate { .. } | Getxattr { .. } | Listxattr { .. } | Setxattr { .. } => 2,
            Removexattr { .. } | Mounted(..) => 2,
            _ => 1,
        }
    }

    fn earlier_versions(&self) -> Vec<EarlierVersion<Self>> {
        vec![first_version()]
    }

    /// Mounts take their leases and handles again, and a backup brings its own size limit. An inode
    /// counts even once it is removed, since a mount may still know it by a number that the backup uses.
    fn is_empty(&self, shared: &Shared, partition: &Partition) -> bool {
        let is_unchanged = partition.inodes.values().all(|root| root.changed == Time::default());
        shared.inodes_made == 0 && is_unchanged
    }

    fn settings(&self) -> String {
        let Settings { size_limit, lease_seconds, routing } = self.settings;
        let routing = if routing == Routing::Paper { ", routing = \"paper\"" } else { "" };
        format!("size_limit = {size_limit}, lease_seconds = {lease_seconds}{routing}")
    }
}
