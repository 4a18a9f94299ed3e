//! Finds and reads the certificate of a node or a caller, and warns before it expires.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Once;
use std::time::{Duration, SystemTime};

use psmr_transport::{CredentialsError, Tls};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use super::files::{SecurityError, read_pem, warn_if_exposed};
use super::{Identity, Role, revocations};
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

    /// The default file of the role that is `wanted`, or else that of the next best.
    #[doc(hidden)]
    pub fn file_of_caller(&self, wanted: Role) -> Result<PathBuf, SecurityError> {
        let roles = match wanted {
            Role::Client => [Role::Client, Role::Admin, Role::Backup],
            _ => [Role::Admin, Role::Backup, Role::Client],
        };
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
    authorities: PathBuf,
    /// Of the CA's file and the own one, as they were when `tls` took them.
    digests: [u128; 2],
}

/// When a certificate was issued, and when it expires, in seconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Validity {
    pub(crate) issued_s: u64,
    pub(crate) expires_s: u64,
}

impl Validity {
    pub(crate) fn of(tls: &Tls) -> Self {
        let expiry = tls.expiry().and_then(|it| it.duration_since(SystemTime::UNIX_EPOCH).ok());
        let expires_s = expiry.unwrap_or_default().as_secs();
        Self { issued_s: revocations::issued_s(&tls.certificate()), expires_s }
    }
}

impl Credentials {
    /// Reads the certificate and key at `path`, whether or not the certificate is still valid.
    ///
    /// # Errors
    ///
    /// If that file or the CA's cannot be read, or is malformed.
    pub fn read(files: &TlsFiles, path: &Path) -> Result<Self, SecurityError> {
        let authorities = files.authorities();
        let texts = [read_pem(&authorities)?, read_pem(path)?];
        Self::of_texts([&authorities, path], &texts, Tls::new)
    }

    fn of_texts(
        [authorities, path]: [&Path; 2],
        texts: &[String; 2],
        parse: impl FnOnce(&str, &str) -> Result<Tls, CredentialsError>,
    ) -> Result<Self, SecurityError> {
        let tls = parse(&texts[0], &texts[1]).map_err(|error| {
            let is_own = matches!(error, CredentialsError::Own(_));
            SecurityError::new(if is_own { path } else { authorities }, error)
        })?;
        let (path, authorities) = (path.to_owned(), authorities.to_owned());
        Ok(Self { tls, path, authorities, digests: digests(texts) })
    }

    /// Takes on both files if either has changed. A node takes only what it would start with.
    pub(super) fn reload(&mut self) -> Result<(), SecurityError> {
        let paths = [&*self.authorities, &*self.path];
        let texts = [read_pem(paths[0])?, read_pem(paths[1])?];
        if digests(&texts) == self.digests {
            return Ok(());
        }
        let next = Self::of_texts(paths, &texts, |ca, own| self.tls.successor(ca, own))?;
        if let Some(Identity { role: Role::Node, name }) = self.holder() {
            next.verify_node(name).map_err(|error| match next.digests[1] == self.digests[1] {
                true => SecurityError::new(paths[0], format!("with it, the node {error}")),
                false => error,
            })?;
        }
        warn_if_exposed(paths[1]);
        self.tls.adopt(&next.tls);
        self.digests = next.digests;
        tracing::info!("reloaded {} and {}", paths[1].display(), paths[0].display());
        Ok(())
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

    fn verify_node(&self, name: &str) -> Result<(), SecurityError> {
        match self.verify()? {
            holder if holder.is_node(name) => Ok(()),
            holder => {
                let cause = format!("the certificate is that of {holder}, not of node {name}");
                Err(SecurityError::new(&self.path, cause))
            }
        }
    }

    /// Who the certificate says that its holder is, valid or not.
    pub(crate) fn holder(&self) -> Option<Identity<'_>> {
        Identity::among(self.tls.names())
    }

    /// The whole days until the certificate expires, unless it has.
    pub fn days_left(&self) -> Option<u64> {
        let left = self.tls.expiry()?.duration_since(SystemTime::now()).ok()?;
        Some(left.as_secs() / DAY.as_secs())
    }

    /// When the certificate was issued, in seconds since the Unix epoch.
    pub fn issued_s(&self) -> u64 {
        Validity::of(&self.tls).issued_s
    }

    pub(super) fn warn_of_expiry(&self) {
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
    credentials.verify_node(name)?;
    Ok(Some(credentials))
}

/// Whether the certificate of the node `name` is not valid yet, by this host's clock.
pub(crate) fn is_early(cluster: &Cluster, name: &str) -> bool {
    let read =
        |files| Credentials::read(files, &files.file_of(Identity { role: Role::Node, name }));
    cluster.tls.as_ref().is_some_and(|files| read(files).is_ok_and(|it| it.tls.is_early()))
}

/// For a caller that would like to be in the role `wanted`. Judging it is left to the nodes.
pub(crate) fn for_caller(
    cluster: &Cluster,
    wanted: Role,
) -> Result<Option<Credentials>, SecurityError> {
    let Some(files) = &cluster.tls else { return Ok(None) };
    let credentials = Credentials::read(files, &files.file_of_caller(wanted)?)?;
    // A program may connect again and again.
    static WARNING: Once = Once::new();
    WARNING.call_once(|| {
        warn_if_exposed(&credentials.path);
        credentials.warn_of_expiry();
    });
    Ok(Some(credentials))
}

fn digests(texts: &[String; 2]) -> [u128; 2] {
    texts.each_ref().map(|text| xxh3_128(text.as_bytes()))
}
