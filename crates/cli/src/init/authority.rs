//! A cluster's own CA.

use std::path::Path;
use std::time::{Duration, SystemTime};

use psmr_runtime::security::{self, AUTHORITY_NAME, BACKDATING_S, Identity, Role};
use rcgen::ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose};

use super::hex;
use crate::failure::Failure;

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const AUTHORITY_DAYS: u32 = 30 * 365;

#[derive(Clone, Copy, clap::Args)]
pub(super) struct Lifetime {
    /// How many days a certificate is valid
    #[arg(long, default_value_t = 730, value_parser = clap::value_parser!(u32).range(1..=3650))]
    days: u32,
}

/// Everything about it follows from its key, so its certificate need never be parsed.
pub(super) struct Authority(KeyPair);

impl Authority {
    pub(super) fn generate() -> Result<Authority, Failure> {
        KeyPair::generate().map(Authority).map_err(failed)
    }

    pub(super) fn read(key: &Path) -> Result<Authority, Failure> {
        let text = security::read_pem(key).map_err(|error| {
            Failure::usage(format!("{error}; certificates are issued where the CA's key is kept"))
        })?;
        // The parser's own errors may quote the key.
        let damaged = || format!("cannot use {}: it holds no key in PKCS #8 form", key.display());
        KeyPair::from_pem(&text).map(Authority).map_err(|_| Failure::usage(damaged()))
    }

    pub(super) fn key_pem(&self) -> String {
        self.0.serialize_pem()
    }

    pub(super) fn certificate_pem(&self) -> Result<String, Failure> {
        Ok(self.params().self_signed(&self.0).map_err(failed)?.pem())
    }

    /// A new certificate and its key. `hosts` are for Redis clients, which know no other names.
    pub(super) fn issue(
        &self,
        identity: Identity<'_>,
        hosts: &[String],
        Lifetime { days }: Lifetime,
    ) -> Result<String, Failure> {
        let mut params = params(&identity.to_string(), days);
        let names = [&[identity.dns_name()], hosts].concat();
        params.subject_alt_names = CertificateParams::new(names).map_err(failed)?.subject_alt_names;
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = match identity.role() {
            Role::Node => vec![ClientAuth, ServerAuth],
            _ => vec![ClientAuth],
        };
        let key = KeyPair::generate().map_err(failed)?;
        let certificate = params.signed_by(&key, &Issuer::new(self.params(), &self.0));
        Ok(certificate.map_err(failed)?.pem() + &key.serialize_pem())
    }

    /// No two CAs have the same name, so that a file can hold an old one and a new one.
    fn params(&self) -> CertificateParams {
        let id = CertificateParams::default().key_identifier(&self.0);
        let mut params = params(&format!("{AUTHORITY_NAME}{}", hex(&id[..8])), AUTHORITY_DAYS);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        params
    }
}

fn params(subject: &str, days: u32) -> CertificateParams {
    let now =
        rcgen::date_time_ymd(1970, 1, 1) + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let mut params = CertificateParams::default();
    // The standard allows no more.
    params.distinguished_name.push(DnType::CommonName, format!("{subject:.64}"));
    params.not_before = now - Duration::from_secs(BACKDATING_S);
    params.not_after = now + days * DAY;
    params
}

fn failed(error: rcgen::Error) -> Failure {
    Failure::usage(format!("cannot make a certificate: {error}"))
}
