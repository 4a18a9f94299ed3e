//! What each command needs, which decides the groups that it goes to.

use psmr_runtime::Dependency::{Always, EqualKey};
use psmr_runtime::{Access, Dependencies, Key};

use crate::hash::hash;
use crate::{Command, Layout};

#[derive(Clone, Debug)]
pub(crate) struct Routing {
    layout: Layout,
    /// For the shared layout.
    dependencies: Dependencies<Kind>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Insert,
    Delete,
    Update,
    Read,
}

impl Routing {
    pub(crate) fn new(layout: Layout) -> Self {
        // The paper's C-Dep: inserts and deletes depend on all commands, and an update on the updates
        // and reads of its key.
        use Kind::{Delete, Insert, Read, Update};
        let mut table = vec![EqualKey(Update, Update), EqualKey(Update, Read)];
        for kind in [Insert, Delete, Update, Read] {
            table.extend([Always(Insert, kind), Always(Delete, kind)]);
        }
        Self { layout, dependencies: Dependencies::derive(&table) }
    }

    #[inline]
    pub(crate) fn access(&self, command: &Command) -> Access {
        let (kind, key) = match command {
            // Any put may turn out to be an insert.
            Command::Insert { key, .. } | Command::Put { key, .. } => (Kind::Insert, key),
            Command::Delete { key } => (Kind::Delete, key),
            Command::Update { key, .. } => (Kind::Update, key),
            Command::Read { key } => (Kind::Read, key),
            Command::Range { .. } | Command::Usage => return Access::all().read_only(),
            Command::SetMemoryLimit { .. } => return Access::all(),
            Command::Transaction(transaction) => {
                let keys = transaction.keys().map(|key| hash(key));
                return self.layout.access_to(keys, transaction.only_reads());
            }
            Command::Redis(request) => return request.access(self.layout),
        };
        match (self.layout, kind) {
            (Layout::Partitioned, Kind::Read) => Access::key(hash(key)).read_only(),
            (Layout::Partitioned, _) => Access::key(hash(key)),
            (Layout::Shared, _) => self.dependencies.access(kind, Some(hash(key))),
        }
    }
}

impl Layout {
    /// What it takes to read `keys`, or else to add, change and remove them.
    pub(crate) fn access_to(self, keys: impl Iterator<Item = Key>, only_reads: bool) -> Access {
        let mut keys = keys.peekable();
        match self {
            _ if keys.peek().is_none() => Access::any(),
            _ if only_reads => Access::keys(keys).read_only(),
            Self::Partitioned => Access::keys(keys),
            Self::Shared => Access::all_on(keys),
        }
    }
}
