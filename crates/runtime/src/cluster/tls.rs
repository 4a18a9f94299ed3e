//! What the cluster file says of certificates.

use std::path::PathBuf;

use super::check_name;

const LABEL_BYTES_MAX: usize = 63;

/// Where the certificates are: the table `[tls]` of the cluster file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TlsFiles {
    /// The folder with the CA's certificate, and with a file for each identity that is used here.
    pub dir: PathBuf,
    /// The certificate and key for a client or an administrator, in place of the folder's
    /// `client.pem` or `admin.pem`. Nodes ignore it.
    pub identity: Option<PathBuf>,
}

impl TlsFiles {
    /// The files in `dir`, under their usual names.
    pub fn new(dir: PathBuf) -> Self {
        Self { dir, identity: None }
    }
}

/// A certificate carries a name as part of a DNS name.
pub(crate) fn check_certificate_name(name: &str) -> Result<(), String> {
    check_name(name)?;
    let is_label = |label: &str| {
        (1..=LABEL_BYTES_MAX).contains(&label.len()) && label.trim_matches('-') == label
    };
    if !name.split('.').all(is_label) {
        return Err(format!(
            "`{name}` cannot be in a certificate: each part between dots must have 1 to \
                 {LABEL_BYTES_MAX} characters, and neither start nor end with `-`"
        ));
    }
    Ok(())
}
