//! TLS 1.3, between the engine's buffers and whichever back end moves the bytes.

mod causes;
pub(crate) mod mismatch;
mod revocation;
mod session;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::{Duration, SystemTime};
use std::{fmt, io};

use rustls::client::Resumption;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::TLS13;
use rustls::{
    CertificateError, CipherSuite, ClientConfig, ClientConnection, Error, RootCertStore,
    ServerConfig, ServerConnection,
};

pub use self::revocation::Certificate;
use self::revocation::{CallerVerifier, RevocationRule};
pub(crate) use self::session::Session;
use crate::CloseReason;

/// Whom a transport trusts, and how it proves who it is. Clones share all of it.
#[derive(Clone)]
pub struct Tls(Arc<Shared>);

struct Shared {
    names: Vec<String>,
    credentials: RwLock<Arc<Credentials>>,
    rule: Arc<RevocationRule>,
    /// How often the credentials or the rule have been replaced.
    changes: AtomicU64,
}

struct Credentials {
    own: Arc<CertifiedKey>,
    roots: Arc<RootCertStore>,
    verifier: Arc<dyn ClientCertVerifier>,
    dialling: Arc<ClientConfig>,
    framed: Arc<ServerConfig>,
    unframed: Arc<ServerConfig>,
}

/// What is wrong with one of the texts given to [`Tls::new`]. It quotes nothing of them.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CredentialsError {
    /// With the authorities.
    #[error("{0}")]
    Authorities(String),
    /// With the own certificate or key.
    #[error("{0}")]
    Own(String),
}

impl Tls {
    /// Both texts are PEM. `authorities` has the certificates of the CAs to trust. `own` has this
    /// end's certificate, then any intermediate ones, and its private key.
    ///
    /// # Errors
    ///
    /// If something is missing or malformed, or the key is not the certificate's.
    pub fn new(authorities: &str, own: &str) -> Result<Tls, CredentialsError> {
        Self::with_rule(authorities, own, Arc::default())
    }

    fn with_rule(
        authorities: &str,
        own: &str,
        rule: Arc<RevocationRule>,
    ) -> Result<Tls, CredentialsError> {
        let provider = Arc::new(provider());
        let roots = Arc::new(read_roots(authorities).map_err(CredentialsError::Authorities)?);
        let own = Arc::new(read_own(own, &provider).map_err(CredentialsError::Own)?);
        let inner = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
            .build()
            .map_err(|error| CredentialsError::Authorities(error.to_string()))?;
        let verifier: Arc<dyn ClientCertVerifier> =
            Arc::new(CallerVerifier { inner, rule: rule.clone() });
        let resolver = Arc::new(SingleCertAndKey::from(own.clone()));

        // Nothing is resumed, so that every connection has its certificates checked.
        let listening = |verifier| {
            let mut config = ServerConfig::builder_with_provider(provider.clone())
                .with_protocol_versions(&[&TLS13])
                .expect("ring has TLS 1.3")
                .with_client_cert_verifier(verifier)
                .with_cert_resolver(resolver.clone());
            config.send_tls13_tickets = 0;
            Arc::new(config)
        };
        let mut dialling = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])
            .expect("ring has TLS 1.3")
            .with_root_certificates(roots.clone())
            .with_client_cert_resolver(resolver.clone());
        dialling.resumption = Resumption::disabled();
        let names = Certificate::of(&own.cert).names;
        let credentials = RwLock::new(Arc::new(Credentials {
            own,
            roots,
            dialling: Arc::new(dialling),
            framed: listening(verifier.clone()),
            unframed: listening(WebPkiClientVerifier::no_client_auth()),
            verifier,
        }));
        Ok(Tls(Arc::new(Shared { names, credentials, rule, changes: 0.into() })))
    }

    /// Like [`new`](Self::new), for credentials that this is to [adopt](Self::adopt).
    #[doc(hidden)]
    pub fn successor(&self, authorities: &str, own: &str) -> Result<Tls, CredentialsError> {
        Self::with_rule(authorities, own, self.0.rule.clone())
    }

    /// Has new connections use the credentials of a `successor`. If that lacks one of the authorities, each
    /// transport's next poll ends all whose peers have shown a certificate. [`names`](Self::names) stay as they were.
    #[doc(hidden)]
    pub fn adopt(&self, successor: &Tls) {
        let next = successor.credentials();
        *self.0.credentials.write().unwrap_or_else(PoisonError::into_inner) = next;
        self.0.changes.fetch_add(1, Release);
    }

    /// Refuses these peers from now on. Each transport's next poll ends their connections.
    #[doc(hidden)]
    pub fn revoke(&self, is_revoked: impl Fn(&Certificate) -> bool + Send + Sync + 'static) {
        self.0.rule.set(Box::new(is_revoked));
        self.0.changes.fetch_add(1, Release);
    }

    /// The own one.
    #[doc(hidden)]
    pub fn certificate(&self) -> Certificate {
        Certificate::of(&self.credentials().own.cert)
    }

    /// The DNS names in the own certificate.
    pub fn names(&self) -> &[String] {
        &self.0.names
    }

    /// Checks the own certificate as a listener with the same authorities would, now.
    ///
    /// # Errors
    ///
    /// If that would refuse it.
    pub fn verify(&self) -> Result<(), CredentialsError> {
        self.verify_at(UnixTime::now())
            .map_err(|error| CredentialsError::Own(causes::of_failure(&error, "the certificate")))
    }

    /// When the own certificate expires, if it is well formed.
    pub fn expiry(&self) -> Option<SystemTime> {
        // The verifier tells the date when it refuses, which saves us a parser of our own.
        match self.verify_at(UnixTime::since_unix_epoch(Duration::MAX)) {
            Err(Error::InvalidCertificate(CertificateError::ExpiredContext {
                not_after, ..
            })) => SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(not_after.as_secs())),
            _ => None,
        }
    }

    /// Whether the own certificate is not valid yet.
    #[doc(hidden)]
    pub fn is_early(&self) -> bool {
        matches!(
            self.verify_at(UnixTime::now()),
            Err(Error::InvalidCertificate(CertificateError::NotValidYetContext { .. }))
        )
    }

    fn verify_at(&self, time: UnixTime) -> Result<(), Error> {
        let Credentials { own, verifier, .. } = &*self.credentials();
        let (own, chain) = own.cert.split_first().ok_or(Error::NoCertificatesPresented)?;
        verifier.verify_client_cert(own, chain, time).map(drop)
    }

    fn credentials(&self) -> Arc<Credentials> {
        self.0.credentials.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(crate) fn changes(&self) -> u64 {
        self.0.changes.load(Acquire)
    }

    fn trust(&self, credentials: &Credentials) -> Trust {
        Trust { tls: self.clone(), roots: credentials.roots.clone() }
    }

    pub(crate) fn accept(&self, framed: bool) -> Box<Session> {
        let credentials = self.credentials();
        let config = if framed { &credentials.framed } else { &credentials.unframed };
        let connection = ServerConnection::new(config.clone()).expect("our settings are valid");
        Session::new(self.trust(&credentials), connection.into(), framed)
    }

    pub(crate) fn dial(&self, name: &str) -> io::Result<Box<Session>> {
        let name = ServerName::try_from(name.to_owned()).map_err(|_| {
            let cause = format!("no certificate can have the name {name:?}");
            io::Error::new(io::ErrorKind::InvalidInput, cause)
        })?;
        let credentials = self.credentials();
        let connection = ClientConnection::new(credentials.dialling.clone(), name);
        Ok(Session::new(
            self.trust(&credentials),
            connection.map_err(io::Error::other)?.into(),
            true,
        ))
    }
}

/// What one connection's peer is verified against.
struct Trust {
    tls: Tls,
    roots: Arc<RootCertStore>,
}

impl Trust {
    /// Fails if a `peer` that has been verified may no longer be trusted. Which root has vouched for it is not
    /// known, and a transport asks for all its connections at once. So it is left to a new handshake to tell.
    fn review(&self, peer: &Certificate) -> Result<(), CloseReason> {
        let current = &self.tls.credentials().roots.roots;
        if self.tls.0.rule.covers(peer) {
            let revoked = CertificateError::Revoked.into();
            Err(CloseReason::Tls(causes::of_failure(&revoked, "the peer's certificate")))
        } else if self.roots.roots.iter().all(|root| current.contains(root)) {
            Ok(())
        } else {
            let cause = "a CA is no longer trusted, so the peer must show its certificate again";
            Err(CloseReason::Io(io::Error::new(io::ErrorKind::ConnectionAborted, cause)))
        }
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Tls").field("names", &self.names()).finish_non_exhaustive()
    }
}

/// Puts the quickest cipher first.
#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but aws-lc takes minutes to build"
)]
fn provider() -> CryptoProvider {
    let mut provider = ring::default_provider();
    provider.cipher_suites.sort_by_key(|it| it.suite() != CipherSuite::TLS13_AES_128_GCM_SHA256);
    provider
}

fn read_roots(text: &str) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    for certificate in read_certificates(text)? {
        roots.add(certificate).map_err(|_| "a certificate in it is damaged")?;
    }
    Ok(roots)
}

fn read_own(text: &str, provider: &CryptoProvider) -> Result<CertifiedKey, String> {
    let chain = read_certificates(text)?;
    let key = PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|error| match error {
        pem::Error::NoItemsFound if text.contains("ENCRYPTED") => "its private key is encrypted",
        pem::Error::NoItemsFound => "it holds no private key",
        _ => DAMAGED,
    })?;
    CertifiedKey::from_der(chain, key, provider).map_err(|error| {
        String::from(match error {
            Error::InconsistentKeys(_) => "its private key is not that of its first certificate",
            Error::InvalidCertificate(_) => "its certificate is damaged",
            _ => "its private key is damaged, or is none of ECDSA, Ed25519 and RSA",
        })
    })
}

/// The parser's own errors quote the text, which may hold a key.
const DAMAGED: &str = "its PEM text is damaged or cut short";

fn read_certificates(text: &str) -> Result<Vec<CertificateDer<'static>>, &'static str> {
    match CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if found.is_empty() => Err("it holds no certificate in PEM form"),
        found => found.map_err(|_| DAMAGED),
    }
}
