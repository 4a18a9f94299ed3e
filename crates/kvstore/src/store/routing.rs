//! What it takes to use some keys in either layout, which decides the groups that a command goes to.

use psmr_runtime::Dependency::{Always, EqualKey};
use psmr_runtime::{Access, Dependencies, Key};

use super::hash::hash;
use crate::Layout;

#[derive(Clone, Debug)]
pub(crate) struct Routing {
    layout: Layout,
    /// For the shared layout.
    dependencies: Dependencies<CommandClass>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CommandClass {
    Insert,
    Delete,
    Update,
    Read,
}

impl Routing {
    pub(crate) fn new(layout: Layout) -> Self {
        // The paper's C-Dep: inserts and deletes depend on all commands, and an update on the updates
        // and reads of its key.
        use CommandClass::{Delete, Insert, Read, Update};
        let mut table = vec![EqualKey(Update, Update), EqualKey(Update, Read)];
        for class in [Insert, Delete, Update, Read] {
            table.extend([Always(Insert, class), Always(Delete, class)]);
        }
        Self { layout, dependencies: Dependencies::derive(&table) }
    }

    /// For a command of the store's own on one `key`.
    #[inline(always)]
    pub(crate) fn access(&self, class: CommandClass, key: &[u8]) -> Access {
        let access = match (self.layout, class) {
            (Layout::Partitioned, CommandClass::Read) => Access::key(hash(key)).read_only(),
            (Layout::Partitioned, _) => Access::key(hash(key)),
            (Layout::Shared, _) => self.dependencies.access(class, Some(hash(key))),
        };
        access.keys_only()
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
