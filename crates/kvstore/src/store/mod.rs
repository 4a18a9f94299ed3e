//! The replicated state, and the operations that commands are made of: entries in either layout, their
//! deadlines and watches, databases, channels, users, and the memory limit. It knows no command.

pub(crate) mod channels;
pub(crate) mod compaction;
pub(crate) mod cursors;
pub(crate) mod databases;
mod error;
pub(crate) mod events;
pub(crate) mod expiry;
mod first_version;
pub(crate) mod hash;
pub(crate) mod layout;
pub(crate) mod memory;
pub(crate) mod overlay;
mod routing;
pub(crate) mod scripts;

mod settings;
mod state;
pub(crate) mod users;
pub(crate) mod waiters;
pub(crate) mod watch;
pub(crate) mod write;

pub use self::error::Error;
pub(crate) use self::error::{Failure, check_key, check_value};
pub(crate) use self::first_version::first_version;
pub(crate) use self::routing::CommandClass;
use self::routing::Routing;
pub use self::settings::{Layout, Settings};
pub(crate) use self::state::{Partition, Shared};

/// The runtime lends state by the type of its service. That is why [`KvStore`] is declared here, although
/// [`crate::service`] makes it one.
pub(crate) type State<'a> = psmr_runtime::State<'a, KvStore>;

/// The key-value service.
#[derive(Clone, Debug)]
pub struct KvStore {
    pub(crate) settings: Settings,
    pub(crate) routing: Routing,
}

impl Default for KvStore {
    fn default() -> Self {
        Self::new(Settings::default())
    }
}

impl KvStore {
    /// A service with these settings.
    pub fn new(settings: Settings) -> Self {
        Self { settings, routing: Routing::new(settings.layout) }
    }
}
