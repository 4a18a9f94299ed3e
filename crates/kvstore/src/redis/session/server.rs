//! What a node's doors share: its settings, its logs, and the list of its clients. A command on keys that is
//! neither slow nor denied only reads it.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use psmr_runtime::security::Password;
use psmr_runtime::{Address, Cluster, ThrottledLog};

use super::acl::DenialLog;
use super::login::hex;
use super::meters::DoorMeters;
use super::slow_log::SlowLog;
use crate::redis::limits::CLIENTS_MAX;
use crate::redis_commands::databases::Census;
use crate::redis_commands::request::{Response, ResponseKind};
use crate::redis_commands::value::Value;
use crate::store::users::DEFAULT_NAME;
use crate::{Bytes, KvStore, Reply};

const TIME_ERROR_MAX: Duration = Duration::from_millis(10);

pub(crate) struct Server {
    pub(crate) cluster: Cluster,
    pub(crate) store: KvStore,
    pub(super) address: Address,
    pub(super) password: Option<Password>,
    pub(super) started: Instant,
    pub(super) run_id: String,
    /// These three are as a door last heard them.
    pub(super) memory_limit: AtomicU64,
    pub(super) notifications: AtomicU16,
    /// The store's active version, or zero until then.
    pub(super) version: AtomicU8,
    /// The cluster's time since the Unix epoch, when `started`.
    start_time_us: AtomicU64,
    /// Each blocked client holds a clone.
    pub(crate) blocked: Arc<()>,
    /// How often this node's clients have changed the users.
    changes_of_users: AtomicU64,
    /// How often they have killed others.
    kills: AtomicU64,
    /// By worker.
    pub(crate) meters: Vec<Arc<DoorMeters>>,
    pub(super) slow_log: SlowLog,
    /// The latest, and until when `INFO` may show it.
    pub(super) census: Mutex<Option<(Instant, Census)>>,
    clients: Mutex<Clients>,
    denials: Mutex<DenialLog>,
}

#[derive(Default)]
struct Clients {
    by_id: BTreeMap<u64, ClientInfo>,
    last_id: u64,
    /// How many are `counted`.
    counted: usize,
    warnings: ThrottledLog,
}

/// Of a node's connections.
pub(super) struct ClientCounts {
    pub(super) open: usize,
    pub(super) subscribers: usize,
    pub(super) ever: u64,
}

pub(super) struct ClientInfo {
    pub(super) from: SocketAddr,
    since: Instant,
    labels: Labels,
    database: u8,
    pub(super) user: Bytes,
    pub(super) is_subscriber: bool,
    /// Whether it counts towards the limit, which a client does once it has logged in.
    counted: bool,
}

/// By [`Label`].
pub(super) type Labels = [String; 3];

/// Something that a client says of itself.
#[derive(Clone, Copy)]
pub(super) enum Label {
    Name,
    Library,
    LibraryVersion,
}

impl Server {
    pub(crate) fn new(
        cluster: Cluster,
        store: KvStore,
        address: Address,
        password: Option<Password>,
    ) -> Self {
        let (started, clients) = (Instant::now(), Mutex::default());
        let memory_limit = store.settings.memory_limit.into();
        let meters = (0..cluster.workers).map(|_| DoorMeters::new().into()).collect();
        let random = [(); 3].map(|()| psmr_runtime::random_id().to_le_bytes());
        Self {
            cluster,
            store,
            address,
            password,
            started,
            run_id: hex(&random.as_flattened()[..20]),
            memory_limit,
            notifications: 0.into(),
            version: 0.into(),
            start_time_us: 0.into(),
            blocked: Arc::default(),
            changes_of_users: 0.into(),
            kills: 0.into(),
            meters,
            slow_log: SlowLog::new(),
            census: Mutex::default(),
            clients,
            denials: Mutex::default(),
        }
    }

    /// Takes in the reply to a question for the memory limit. Returns the revision of the users.
    pub(crate) fn note_settings(&self, reply: &Reply) -> Option<u64> {
        let (version, limit, notifications, users) = match *reply {
            Reply::Redis(Response(ResponseKind::MemoryLimit(limit))) => (1, limit, 0, 0),
            Reply::Redis(Response(ResponseKind::Settings(limit, setting, users))) => {
                (2, limit, setting.0, users)
            }
            _ => return None,
        };
        self.version.store(version, Relaxed);
        self.memory_limit.store(limit, Relaxed);
        self.notifications.store(notifications, Relaxed);
        Some(users)
    }

    #[inline]
    pub(crate) fn changes_of_users(&self) -> u64 {
        self.changes_of_users.load(Relaxed)
    }

    pub(super) fn note_change_of_users(&self) {
        self.changes_of_users.fetch_add(1, Relaxed);
    }

    /// The cluster's time since the Unix epoch.
    pub(super) fn time(&self) -> Duration {
        Duration::from_micros(self.start_time_us.load(Relaxed)) + self.started.elapsed()
    }

    /// Small differences are left alone, so that the time does not step back and forth.
    pub(crate) fn set_time(&self, time: Duration) {
        if time.abs_diff(self.time()) > TIME_ERROR_MAX {
            let start_time = time.saturating_sub(self.started.elapsed());
            self.start_time_us.store(start_time.as_micros() as u64, Relaxed);
        }
    }

    /// The id of a new client, if there is room for one.
    pub(super) fn register(&self, from: SocketAddr) -> Option<u64> {
        let mut clients = Some(self.clients()).filter(|clients| clients.counted < CLIENTS_MAX)?;
        let id = clients.last_id + 1;
        let info = ClientInfo {
            from,
            since: Instant::now(),
            labels: Default::default(),
            database: 0,
            user: DEFAULT_NAME.into(),
            is_subscriber: false,
            counted: false,
        };
        clients.by_id.insert(id, info);
        clients.last_id = id;
        Some(id)
    }

    /// Counts a client that logs in as `user`, and returns whether there is room for it.
    pub(super) fn count_login(&self, id: u64, user: &Bytes) -> bool {
        let Clients { by_id, counted, .. } = &mut *self.clients();
        let Some(info) = by_id.get_mut(&id) else { return false };
        if !info.counted && *counted < CLIENTS_MAX {
            info.counted = true;
            *counted += 1;
        }
        if info.counted {
            info.user = user.clone();
        }
        info.counted
    }

    pub(super) fn forget(&self, id: u64) {
        let mut clients = self.clients();
        let was_counted = clients.by_id.remove(&id).is_some_and(|info| info.counted);
        clients.counted -= usize::from(was_counted);
    }

    /// Forgets the clients that are `meant`, whose doors then close them. Returns how many.
    pub(super) fn kill(&self, mut meant: impl FnMut(u64, &ClientInfo) -> bool) -> usize {
        let Clients { by_id, counted, .. } = &mut *self.clients();
        let killed = by_id.extract_if(.., |&id, info| meant(id, info));
        let count = killed.inspect(|(_, info)| *counted -= usize::from(info.counted)).count();
        self.kills.fetch_add((count > 0).into(), Relaxed);
        count
    }

    #[inline]
    pub(crate) fn kills(&self) -> u64 {
        self.kills.load(Relaxed)
    }

    pub(super) fn has(&self, id: u64) -> bool {
        self.clients().by_id.contains_key(&id)
    }

    pub(super) fn note_subscriber(&self, id: u64, is_subscriber: bool) {
        self.clients().by_id.entry(id).and_modify(|info| info.is_subscriber = is_subscriber);
    }

    /// Says why a client was refused.
    pub(crate) fn complain(&self, from: SocketAddr, cause: &dyn Display) {
        let text = format!("refused a Redis client from {}: {cause}", from.ip());
        self.clients().warnings.warn(text, self.started.elapsed());
    }

    pub(super) fn label(&self, id: u64, label: Label, text: &str) {
        if let Some(info) = self.clients().by_id.get_mut(&id) {
            info.labels[label as usize] = text.into();
        }
    }

    pub(super) fn labels(&self, id: u64) -> Labels {
        self.clients().by_id.get(&id).map(|info| info.labels.clone()).unwrap_or_default()
    }

    pub(super) fn relabel(&self, id: u64, labels: Labels) {
        self.clients().by_id.entry(id).and_modify(|info| info.labels = labels);
    }

    pub(super) fn note_database(&self, id: u64, database: u8) {
        self.clients().by_id.entry(id).and_modify(|info| info.database = database);
    }

    pub(super) fn name_of(&self, id: u64) -> Option<Bytes> {
        let name = &self.labels(id)[Label::Name as usize];
        (!name.is_empty()).then(|| name.as_str().into())
    }

    pub(super) fn counts(&self) -> ClientCounts {
        let clients = self.clients();
        let subscribers = clients.by_id.values().filter(|info| info.is_subscriber).count();
        ClientCounts { open: clients.by_id.len(), subscribers, ever: clients.last_id }
    }

    /// A line for each client that is `wanted`.
    pub(super) fn describe(&self, wanted: impl Fn(u64, &ClientInfo) -> bool) -> Value {
        let clients = self.clients();
        let shown = clients.by_id.iter().filter(|(id, info)| wanted(**id, info));
        Value::Text(shown.map(|(&id, info)| self.line(id, info)).collect())
    }

    pub(super) fn describe_one(&self, id: u64) -> String {
        self.clients().by_id.get(&id).map(|info| self.line(id, info)).unwrap_or_default()
    }

    pub(super) fn denials(&self) -> MutexGuard<'_, DenialLog> {
        self.denials.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn line(&self, id: u64, info: &ClientInfo) -> String {
        let ClientInfo { from, since, labels: [name, library, version], database, .. } = info;
        let (address, age) = (&self.address, since.elapsed().as_secs());
        let (user, flags) =
            (String::from_utf8_lossy(&info.user), if info.is_subscriber { 'P' } else { 'N' });
        format!(
            "id={id} addr={from} laddr={address} name={name} age={age} flags={flags} db={database} \
             user={user} lib-name={library} lib-ver={version}\n"
        )
    }

    fn clients(&self) -> MutexGuard<'_, Clients> {
        self.clients.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
