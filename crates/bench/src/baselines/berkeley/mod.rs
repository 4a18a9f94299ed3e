//! Berkeley DB behind the key-value store's commands.
//!
//! Its state is none of the runtime's, so it runs on a single node. There each worker takes commands
//! from its own socket and runs them at once on the one B-tree, whose locks keep the workers apart.

mod database;

use psmr_kvstore::{Command, Error, KvStore, Layout, Reply, Settings};
use psmr_runtime::{Abort, Access, Cluster, Service, State};

use self::database::{Database, Refusal};

pub(super) struct Store {
    database: Database,
    /// What the clients take this for. They spread their keys over the sockets as it says.
    routing: KvStore,
}

impl Store {
    /// The library's cache, which holds the whole tree, is as large as the file's `memory_limit`.
    pub(super) fn open(cluster: &Cluster) -> Result<Store, psmr_local::Error> {
        let settings: Settings = cluster.settings()?;
        if settings.layout != Layout::Partitioned {
            let cause = "bdb needs the partitioned layout, in which no command needs a barrier";
            return Err(psmr_local::Error::Invalid(cause.into()));
        }
        let gibibytes = settings.memory_limit.div_ceil(1 << 30).try_into().unwrap_or(u32::MAX);
        let database = Database::open(gibibytes).map_err(|refusal| {
            psmr_local::Error::Unavailable(format!("cannot open Berkeley DB: {refusal}"))
        })?;
        Ok(Store { database, routing: KvStore::new(settings) })
    }
}

impl Service for Store {
    const NAME: &'static str = KvStore::NAME;

    type Command = Command;
    type Reply = Result<Reply, Error>;
    type Shared = ();
    type Partition = ();

    fn new_shared(&self) {}

    fn new_partition(&self, _index: usize, _partitions: usize) {}

    fn access(&self, command: &Command) -> Access {
        self.routing.access(command)
    }

    fn execute(&self, command: Command, _: &mut State<'_, Self>) -> Result<Self::Reply, Abort> {
        let done = |()| Reply::Done;
        let outcome = match &command {
            Command::Read { key } => self.database.read(key).map(Reply::Value),
            Command::Insert { key, value } => self.database.insert(key, value).map(done),
            Command::Update { key, value } => self.database.update(key, value).map(done),
            Command::Delete { key } => self.database.delete(key).map(done),
            _ => Err(Refusal::Other("it has only the paper's four commands".into())),
        };
        Ok(outcome.map_err(|refusal| match refusal {
            Refusal::NotFound => Error::NotFound,
            Refusal::Exists => Error::Exists,
            // The store has no word for the rest, of which a full cache is the likeliest.
            Refusal::Other(cause) => {
                tracing::warn!("Berkeley DB refused a command: {cause}");
                Error::OutOfMemory
            }
        }))
    }

    fn settings(&self) -> String {
        self.routing.settings()
    }
}
