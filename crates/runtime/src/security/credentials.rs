//! Finds and reads the certificate of a node or a caller, and warns before it expires.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Once;
use std::time::{Duration, SystemTime};

use psmr_transport::{CredentialsError, Tls};

use super::files::{SecurityError, read_pem, warn_if_exposed};
use super::{Identity, Role};
use crate::cluster::{Cluster, TlsFiles};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
/// How long before a certificate expires its holder starts to warn.
const NOTICE_DAYS: u64 = 60;

impl TlsFiles {
    /// The certificates of the CAs to trust.
    #[doc(hidden)]
    pub fn authorities(&self) -> PathBuf {
        self.dir.join("ca.pem")
    }

    /// The certificate and key of `identity`.
    #[doc(hidden)]
    pub fn file_of(&self, identity: Identity<'_>) -> PathBuf {
        self.dir.join(identity.file_name())
    }

    /// The default file of the role that is `wanted`, or else that of the other.
    fn file_of_caller(&self, wanted: Role) -> Result<PathBuf, SecurityError> {
        let roles = [wanted, Role::Client, Role::Admin];
        let files = roles.map(|role| self.file_of(Identity { role, name: Identity::DEFAULT_NAME }));
        let readable = || files.iter().find(|file| File::open(file).is_ok());
        let present = || files.iter().find(|file| file.try_exists().unwrap_or(true));
        self.identity.as_ref().or_else(readable).or_else(present).cloned().ok_or_else(|| {
            let cause = "it is missing, and the cluster takes only callers with a certificate; \
                         copy it from where `psmr init` ran, or name another with --identity";
            SecurityError::new(&files[0], cause)
        })
    }
}

/// One certificate with its key, and the CAs to trust.
#[derive(Clone, Debug)]
pub struct Credentials {
    pub(crate) tls: Tls,
    path: PathBuf,
}

impl Credentials {
    /// Reads the certificate and key at `path`, whether or not the certificate is still valid.
    ///
    /// # Errors
    ///
    /// If that file or the CA's cannot be read, or is malformed.
    pub fn read(files: &TlsFiles, path: &Path) -> Result<Self, SecurityError> {
        let authorities = files.authorities();
        let tls = Tls::new(&read_pem(&authorities)?, &read_pem(path)?).map_err(|error| {
            let is_own = matches!(error, CredentialsError::Own(_));
            SecurityError::new(if is_own { path } else { &authorities }, error)
        })?;
        Ok(Self { tls, path: path.to_owned() })
    }

    /// Who the certificate says that its holder is.
    ///
    /// # Errors
    ///
    /// If a node would refuse it now.
    pub fn verify(&self) -> Result<Identity<'_>, SecurityError> {
        self.tls.verify().map_err(|error| SecurityError::new(&self.path, error))?;
        Identity::among(self.tls.names()).ok_or_else(|| {
            SecurityError::new(&self.path, "the certificate lacks its one name NAME.ROLE.psmr")
        })
    }

    /// The whole days until the certificate expires, unless it has.
    pub fn days_left(&self) -> Option<u64> {
        let left = self.tls.expiry()?.duration_since(SystemTime::now()).ok()?;
        Some(left.as_secs() / DAY.as_secs())
    }

    fn warn_of_expiry(&self) {
        let when = match self.days_left() {
            Some(NOTICE_DAYS..) => return,
            Some(days @ 2..) => format!("expires in {days} days"),
            Some(_) => "expires within two days".into(),
            None => "has expired".into(),
        };
        let path = self.path.display();
        tracing::warn!("the certificate in {path} {when}; `psmr cert renew` makes a new one");
    }
}

/// Those of the node `name`, which the others would accept. `None` if the cluster has no TLS.
pub(crate) fn for_node(
    cluster: &Cluster,
    name: &str,
) -> Result<Option<Credentials>, SecurityError> {
    let Some(files) = &cluster.tls else { return Ok(None) };
    let path = files.file_of(Identity { role: Role::Node, name });
    let credentials = Credentials::read(files, &path)?;
    warn_if_exposed(&path);
    match credentials.verify()? {
        holder if holder.is_node(name) => Ok(Some(credentials)),
        holder => {
            let cause = format!("the certificate is that of {holder}, not of node {name}");
            Err(SecurityError::new(&path, cause))
        }
    }
}

/// Whether the certificate of the node `name` is not valid yet, by this host's clock.
pub(crate) fn is_early(cluster: &Cluster, name: &str) -> bool {
    let read =
        |files| Credentials::read(files, &files.file_of(Identity { role: Role::Node, name }));
    cluster.tls.as_ref().is_some_and(|files| read(files).is_ok_and(|it| it.tls.is_early()))
}

/// For a caller that would like to be in the role `wanted`. Judging it is left to the nodes.
pub(crate) fn for_caller(cluster: &Cluster, wanted: Role) -> Result<Option<Tls>, SecurityError> {
    let Some(files) = &cluster.tls else { return Ok(None) };
    let credentials = Credentials::read(files, &files.file_of_caller(wanted)?)?;
    // A program may connect again and again.
    static WARNING: Once = Once::new();
    WARNING.call_once(|| {
        warn_if_exposed(&credentials.path);
        credentials.warn_of_expiry();
    });
    Ok(Some(credentials.tls))
}

/// Warns once a day that a node's certificate will expire.
pub(crate) struct Reminder {
    credentials: Option<Credentials>,
    due: Duration,
}

impl Reminder {
    pub(crate) fn new(credentials: Option<Credentials>) -> Self {
        Self { credentials, due: Duration::ZERO }
    }

    pub(crate) fn turn(&mut self, now: Duration) {
        if now >= self.due {
            self.due = now + DAY;
            self.credentials.iter().for_each(Credentials::warn_of_expiry);
        }
    }
}
