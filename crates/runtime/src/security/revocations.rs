//! Which certificates a cluster no longer trusts.
//!
//! A revocation names a holder and a time, and covers all that the holder was issued until then. So it
//! needs no copy of a certificate that is lost, and a renewal gives the holder a way back in.

use std::collections::BTreeMap;
use std::sync::Arc;

use psmr_transport::{Certificate, Tls};
use serde::{Deserialize, Serialize};

use super::Identity;
use crate::limits::REVOCATIONS_MAX;

/// Starts the name of each CA that `psmr cert` makes.
pub const AUTHORITY_NAME: &str = "psmr CA ";
/// Such a CA's certificates are valid from so long before they are issued, since clocks may be behind.
pub const BACKDATING_S: u64 = 24 * 60 * 60;

/// By the DNS name of a holder: the last second, since the Unix epoch, whose certificates are revoked.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "BTreeMap<String, u64>")]
pub(crate) struct Revocations(Arc<BTreeMap<String, u64>>);

impl Revocations {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Identity<'_>, u64)> {
        self.0.iter().filter_map(|(name, &until_s)| Some((holder_named(name)?, until_s)))
    }

    pub(crate) fn covers(&self, holder: Identity<'_>, issued_s: u64) -> bool {
        self.0.get(&holder.dns_name()).is_some_and(|&until_s| issued_s <= until_s)
    }

    /// These, and all that `holder` was issued up to `until_s`.
    pub(crate) fn with(&self, holder: Identity<'_>, until_s: u64) -> Result<Self, String> {
        let mut map = (*self.0).clone();
        let known = map.entry(holder.dns_name()).or_default();
        *known = until_s.max(*known);
        map.try_into()
    }

    pub(crate) fn without(&self, holder: Identity<'_>) -> Self {
        let mut map = (*self.0).clone();
        map.remove(&holder.dns_name());
        Self(map.into())
    }

    /// Has every transport that uses `tls` shut out these certificates, and no others.
    pub(crate) fn enforce(&self, tls: &Tls) {
        let revocations = self.clone();
        tls.revoke(move |it| {
            Identity::among(&it.names)
                .is_some_and(|holder| revocations.covers(holder, issued_s(it)))
        });
    }
}

impl TryFrom<BTreeMap<String, u64>> for Revocations {
    type Error = String;

    fn try_from(map: BTreeMap<String, u64>) -> Result<Self, String> {
        if map.len() > REVOCATIONS_MAX {
            return Err(format!(
                "a cluster keeps revocations for at most {REVOCATIONS_MAX} holders; \
                 `psmr cert reinstate` those whose certificates have expired"
            ));
        }
        match map.keys().all(|name| holder_named(name).is_some()) {
            true => Ok(Self(map.into())),
            false => Err("a revocation names no holder".into()),
        }
    }
}

fn holder_named(dns_name: &String) -> Option<Identity<'_>> {
    let Identity { role, name } = Identity::among(std::slice::from_ref(dns_name))?;
    Identity::new(role, name).ok()
}

/// When `certificate` was issued. If another CA has backdated it, it seems older, which errs on the safe side.
pub(super) fn issued_s(certificate: &Certificate) -> u64 {
    let ours = AUTHORITY_NAME.as_bytes();
    let is_backdated = certificate.issuer.windows(ours.len()).any(|part| part == ours);
    certificate.not_before_s + if is_backdated { BACKDATING_S } else { 0 }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::security::Role;
    use crate::support::{decode, encode};

    #[test]
    fn a_revocation_covers_one_holder_up_to_its_latest_time() {
        let [shop, admin] = [Role::Client, Role::Admin].map(|role| Identity { role, name: "Shop" });
        let revoked = Revocations::default().with(shop, 20).unwrap().with(shop, 10).unwrap();
        assert!(revoked.covers(shop, 20) && !revoked.covers(shop, 21) && !revoked.covers(admin, 0));
        assert!(revoked.without(shop).is_empty());
    }

    #[test]
    fn the_longest_list_fits_a_state_file_twice_and_no_other_name_decodes() {
        let add = |all: Revocations, number: usize| {
            all.with(Identity { role: Role::Backup, name: &format!("n.{number:062}") }, u64::MAX)
        };
        let full = (0..REVOCATIONS_MAX).try_fold(Revocations::default(), add).unwrap();
        let bytes = encode(&full, Vec::new());
        assert!(2 * bytes.len() < 48 << 10);
        assert_eq!(decode(&bytes).as_ref(), Some(&full));
        assert!(add(full, REVOCATIONS_MAX).unwrap_err().contains("at most 256"));
        let odd = BTreeMap::from([("a\nb.client.psmr", 1_u64)]);
        assert_eq!(decode::<Revocations>(&encode(&odd, Vec::new())), None);
    }
}
