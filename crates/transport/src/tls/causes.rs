//! TLS failures in an operator's words.

use rustls::pki_types::UnixTime;
use rustls::{AlertDescription, CertificateError, Error};

/// `certificate` says whose was checked.
pub(super) fn of_failure(error: &Error, certificate: &str) -> String {
    match error {
        Error::NoCertificatesPresented => "the peer has shown no certificate".into(),
        Error::InvalidCertificate(flaw) => format!("{certificate} {}", of_flaw(flaw)),
        Error::AlertReceived(alert) => format!("the peer {}", of_alert(*alert)),
        Error::PeerIncompatible(_) => "the peer lacks TLS 1.3, or a cipher in common".into(),
        Error::DecryptError => "a TLS record was damaged or forged on its way".into(),
        _ => format!("TLS has failed: {error}"),
    }
}

fn of_flaw(flaw: &CertificateError) -> String {
    match flaw {
        CertificateError::UnknownIssuer | CertificateError::BadSignature => {
            "is not signed by a trusted CA".into()
        }
        CertificateError::Revoked => "has been revoked".into(),
        CertificateError::ExpiredContext { time, not_after } => {
            format!("expired {} ago", span(*not_after, *time))
        }
        CertificateError::NotValidYetContext { time, not_before } => {
            format!("is valid only in {}; a clock may be wrong", span(*time, *not_before))
        }
        CertificateError::NotValidForNameContext { expected, presented } => {
            // They come as `DnsName("name")`, among addresses.
            let name = presented.iter().find_map(|each| each.split('"').nth(1));
            format!("is for {}, not for {}", name.unwrap_or("no name"), expected.to_str())
        }
        CertificateError::InvalidPurpose | CertificateError::InvalidPurposeContext { .. } => {
            "is not meant for its end of a connection".into()
        }
        _ => format!("is not valid: {flaw}"),
    }
}

fn of_alert(alert: AlertDescription) -> String {
    let flaw = match alert {
        AlertDescription::UnknownCA | AlertDescription::DecryptError => {
            "it is not signed by a CA that the peer trusts"
        }
        AlertDescription::CertificateExpired => "it has expired, or is not valid yet",
        AlertDescription::CertificateRevoked => "it has been revoked",
        AlertDescription::BadCertificate => "it has another name than the peer wants",
        AlertDescription::UnsupportedCertificate => "it is not meant for this end of a connection",
        AlertDescription::ProtocolVersion | AlertDescription::HandshakeFailure => {
            return "lacks TLS 1.3, or a cipher in common".into();
        }
        _ => return format!("has ended TLS with alert {}", u8::from(alert)),
    };
    format!("refuses our certificate: {flaw}")
}

/// Coarse, so that the text stays the same while a peer keeps trying.
fn span(from: UnixTime, to: UnixTime) -> String {
    match to.as_secs().saturating_sub(from.as_secs()) / 3600 {
        0 => "under an hour".into(),
        1 => "an hour".into(),
        hours @ ..48 => format!("{hours} hours"),
        hours => format!("{} days", hours / 24),
    }
}
