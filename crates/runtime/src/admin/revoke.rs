//! Revokes certificates, by a change of the roster, and never those that the cluster or its caller needs.

use std::time::{Duration, Instant, SystemTime};

use super::AdminError;
use super::members::{await_roster, propose};
use super::survey::{Survey, deadline_after};
use crate::cluster::Cluster;
use crate::membership::{ClusterId, Contact, Roster};
use crate::security::{self, Credentials, Identity, Revocations, Role};

/// Which of a holder's certificates are to be revoked.
#[derive(Clone, Copy, Debug)]
pub enum Revoked {
    /// All that have been issued so far.
    All,
    /// Those from before the one in the holder's file here.
    Older,
    /// None any more.
    None,
}

/// Has every node refuse those certificates of `holder`, and waits until every stream has taken that on.
/// Returns whether there was anything to change.
///
/// # Errors
///
/// [`AdminError::Refused`] if that would shut out the caller or a member.
pub fn revoke(
    cluster: &Cluster,
    holder: Identity<'_>,
    revoked: Revoked,
    timeout: Duration,
) -> Result<bool, AdminError> {
    let invalid = |cause: String| AdminError::Invalid(cause);
    let files = cluster.tls.as_ref().ok_or_else(|| invalid("the cluster has no [tls]".into()))?;
    let filed_s = Credentials::read(files, &files.file_of(holder)).map(|it| it.issued_s());
    let now_s = unix_time().as_secs();
    let until_s = match revoked {
        // The file may have been issued by a clock that is ahead of this one.
        Revoked::All => Some(now_s.max(filed_s.unwrap_or(0))),
        Revoked::Older => Some(filed_s.map_err(|it| invalid(it.to_string()))?.saturating_sub(1)),
        Revoked::None => None,
    };
    let standing = Standing::survey(cluster, deadline_after(timeout))?;
    let known = &standing.roster.revocations;
    let next = until_s.map_or_else(
        || Ok(known.without(holder)),
        |until_s| standing.check(holder, until_s).and_then(|()| known.with(holder, until_s)),
    );
    let changed = standing.change(next.map_err(AdminError::Refused)?)?;
    if let Revoked::All = revoked {
        // What is issued from now on must be of a later second.
        std::thread::sleep(Duration::from_secs(now_s + 1).saturating_sub(unix_time()));
    }
    Ok(changed)
}

/// Whether the node `holder` is known here, by its certificate or by the cluster file, and is not revoked. A
/// misspelt name is not known.
pub(super) fn is_still_valid(cluster: &Cluster, holder: Identity<'_>, roster: &Roster) -> bool {
    let filed = cluster.tls.iter().find_map(|it| Credentials::read(it, &it.file_of(holder)).ok());
    let issued_s = filed.map(|it| it.issued_s()).or(cluster.node(holder.name).ok().map(|_| 0));
    issued_s.is_some_and(|issued_s| !roster.revocations.covers(holder, issued_s))
}

/// Has a cluster that is being restored take on the `revocations` of the backup.
pub(super) fn inherit_revocations(
    cluster: &Cluster,
    revocations: &Revocations,
    timeout: Duration,
) -> Result<(), AdminError> {
    if cluster.tls.is_none() || revocations.is_empty() {
        return Ok(());
    }
    let standing = Standing::survey(cluster, deadline_after(timeout))?;
    let mut next = standing.roster.revocations.clone();
    for (holder, until_s) in revocations.iter() {
        if standing.member(holder).is_some_and(|it| standing.survey.certificate_of(it).is_none()) {
            return Err(standing.survey.unavailable(&format!(
                "the backup revokes earlier certificates of {holder}, which does not say which it \
                 has; start it, and run the restore again"
            )));
        }
        match standing.check(holder, until_s).and_then(|()| next.with(holder, until_s)) {
            Ok(more) => next = more,
            Err(cause) => {
                tracing::warn!("the backup's revocation of {holder} is left out: {cause}")
            }
        }
    }
    standing.change(next).map(drop)
}

/// A cluster's roster, and the certificates that it and its caller show.
struct Standing<'a> {
    cluster: &'a Cluster,
    id: ClusterId,
    roster: Roster,
    survey: Survey,
    caller: Option<Credentials>,
    deadline: Instant,
}

impl<'a> Standing<'a> {
    fn survey(cluster: &'a Cluster, deadline: Instant) -> Result<Self, AdminError> {
        let caller = security::for_caller(cluster, Role::Admin).map_err(std::io::Error::from)?;
        let (mut survey, id, roster) = Survey::of_roster(cluster, deadline)?;
        survey.collect_reports(deadline)?;
        Ok(Self { cluster, id, roster, survey, caller, deadline })
    }

    fn member(&self, holder: Identity<'_>) -> Option<&Contact> {
        self.roster.nodes.iter().find(|it| holder.is_node(&it.name))
    }

    /// Refuses to revoke a certificate that is in use by the caller or by a member.
    fn check(&self, holder: Identity<'_>, until_s: u64) -> Result<(), String> {
        let is_holder = |it: Identity<'_>| it.dns_name() == holder.dns_name();
        let caller = self.caller.as_ref().filter(|it| it.holder().is_some_and(is_holder));
        let renewal = format!("`psmr cert renew {holder}`");
        if caller.is_some_and(|it| it.issued_s() <= until_s) {
            return Err(format!(
                "this very command shows that certificate: act as another administrator, or run \
                 {renewal}, and then revoke with --older"
            ));
        }
        let Some(member) = self.member(holder) else {
            return Ok(());
        };
        let cause = match self.survey.certificate_of(member) {
            Some(shown) if shown.issued_s > until_s => return Ok(()),
            Some(_) => "shows such a certificate",
            None => "does not say which certificate it has",
        };
        Err(format!(
            "{holder} is a member, and {cause}: remove it with `psmr member remove`, or run \
             {renewal}, give the running node that file, and then revoke with --older"
        ))
    }

    fn change(mut self, revocations: Revocations) -> Result<bool, AdminError> {
        if revocations == self.roster.revocations {
            return Ok(false);
        }
        // A node that has been removed owes its vote until every stream has changed.
        let is_member = |it: &Identity<'_>| self.roster.position(it.name).is_some();
        let is_outsider = |it: Identity<'_>| it.role == Role::Node && !is_member(&it);
        if revocations.iter().any(|(holder, _)| is_outsider(holder))
            && !await_roster(self.cluster, self.roster.version, None, self.deadline)?
        {
            let cause =
                "nothing was changed: a stream has no quorum, or is still changing its members";
            return Err(self.survey.unavailable(cause));
        }
        let next = self.roster.revoking(revocations);
        propose(&mut self.survey, self.id, (&self.roster, &next), self.deadline)?;
        match await_roster(self.cluster, next.version, None, self.deadline)? {
            true => Ok(true),
            false => {
                Err(self.survey.unavailable("the change is decided, but a stream lacks it yet"))
            }
        }
    }
}

fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
