//! Refusing certificates that are otherwise valid.

use std::fmt;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};
use webpki::{EndEntityCert, KeyUsage};

/// What a certificate says.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Certificate {
    /// Its DNS names, in lower case.
    pub names: Vec<String>,
    /// The encoded name of its issuer.
    pub issuer: Vec<u8>,
    /// When it became valid, in seconds since the Unix epoch.
    pub not_before_s: u64,
}

impl Certificate {
    /// The first of `chain`.
    pub(super) fn of(chain: &[CertificateDer<'_>]) -> Self {
        let Some(Ok(first)) = chain.first().map(EndEntityCert::try_from) else {
            return Self::default();
        };
        // The verifier tells the date when it refuses, which saves us a parser of our own.
        let (epoch, usage) = (UnixTime::since_unix_epoch(Duration::ZERO), KeyUsage::client_auth());
        let not_before_s = match first.verify_for_usage(&[], &[], &[], epoch, usage, None, None) {
            Err(webpki::Error::CertNotValidYet { not_before, .. }) => not_before.as_secs(),
            _ => 0,
        };
        Self {
            names: first.valid_dns_names().map(str::to_ascii_lowercase).collect(),
            issuer: first.issuer().to_vec(),
            not_before_s,
        }
    }
}

type IsRevoked = dyn Fn(&Certificate) -> bool + Send + Sync;

/// Says which certificates are revoked. At first none is.
#[derive(Default)]
pub(super) struct RevocationRule(RwLock<Option<Box<IsRevoked>>>);

impl RevocationRule {
    pub(super) fn set(&self, is_revoked: Box<IsRevoked>) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = Some(is_revoked);
    }

    pub(super) fn covers(&self, certificate: &Certificate) -> bool {
        let rule = self.0.read().unwrap_or_else(PoisonError::into_inner);
        rule.as_ref().is_some_and(|is_revoked| is_revoked(certificate))
    }
}

/// Applies the rule within the handshake, where a caller can still be told why it is refused.
pub(super) struct CallerVerifier {
    pub(super) inner: Arc<dyn ClientCertVerifier>,
    pub(super) rule: Arc<RevocationRule>,
}

impl ClientCertVerifier for CallerVerifier {
    fn verify_client_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let verified = self.inner.verify_client_cert(own, intermediates, now)?;
        match self.rule.covers(&Certificate::of(std::slice::from_ref(own))) {
            true => Err(CertificateError::Revoked.into()),
            false => Ok(verified),
        }
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.inner.root_hint_subjects()
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.inner.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.inner.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.inner.supported_verify_schemes()
    }
}

impl fmt::Debug for CallerVerifier {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.fmt(formatter)
    }
}
