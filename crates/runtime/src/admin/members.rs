//! Adds, removes and replaces nodes, and changes the streams' acceptors.

use std::time::{Duration, Instant};

use super::revoke::{Revoked, is_still_valid, revoke};
use super::survey::{ASK_EVERY, Survey, deadline_after};
use super::{AdminError, status};
use crate::cluster::Cluster;
use crate::membership::{ClusterId, Contact, Roster};
use crate::security::{Identity, Role};
use crate::support::printable;
use crate::wire::Frame;

/// A refusal must stand for so long: a node can miss a heartbeat, or be just connecting.
const REFUSAL_STANDS: Duration = Duration::from_secs(1);
/// How long one look at the status waits for a silent node.
const STATUS_WAIT: Duration = Duration::from_millis(300);

/// A change of the cluster's nodes. One that comes in is in the cluster file, and is running.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Change<'a> {
    /// Adds this node. The streams' acceptors become those of the cluster file.
    Add(&'a str),
    /// Removes this node. In each stream another acceptor takes its place, if one is free.
    Remove(&'a str),
    /// Gives the node `new` the place of `old`. The names may be the same.
    Replace {
        /// Its name in the cluster.
        old: &'a str,
        /// Its name in the cluster file.
        new: &'a str,
    },
    /// Gives each stream the acceptors that it has in the cluster file, whose nodes are the members.
    Acceptors,
}

/// Makes `change`, and waits until every stream has taken it on and a new node has caught up.
/// Returns whether there was anything to change: a node may have its place already. With TLS, the
/// certificates of a node whose name leaves the cluster are then revoked, unless format 1 is active.
///
/// # Errors
///
/// [`AdminError::Refused`] if the change would lose a quorum or the last running replica.
pub fn change_members(
    cluster: &Cluster,
    change: Change<'_>,
    timeout: Duration,
) -> Result<bool, AdminError> {
    make_change(cluster, change, timeout).map(|made| made.changed_members)
}

/// What a [`Change`] has come to.
#[derive(Clone, Copy, Debug)]
pub struct ChangeMade {
    /// There was something to change.
    pub changed_members: bool,
    /// The certificates of the node that leaves have now been revoked.
    pub revoked: bool,
}

/// [`change_members`], with a fuller result.
pub fn make_change(
    cluster: &Cluster,
    change: Change<'_>,
    timeout: Duration,
) -> Result<ChangeMade, AdminError> {
    let deadline = deadline_after(timeout);
    let (mut survey, id, roster) = Survey::of_roster(cluster, deadline)?;
    let newcomer = match change {
        Change::Add(name) | Change::Replace { new: name, .. } => {
            Some(find_newcomer(cluster, &mut survey, name, deadline)?)
        }
        Change::Remove(_) | Change::Acceptors => None,
    };
    newcomer.iter().try_for_each(|node| check_certificate(&mut survey, &roster, node, deadline))?;
    let leaver = leaver(cluster, change, &roster);
    let next = match (change, newcomer.clone()) {
        // An earlier run has broken off before the revocation.
        (Change::Remove(name), _) if leaver.is_some() && roster.position(name).is_none() => {
            Ok(None)
        }
        (Change::Remove(name), _) => roster.removing(name).map(Some),
        (Change::Acceptors, _) => roster.applying(cluster),
        // It has its place already: it took that by itself, or this is being run again.
        (Change::Add(name) | Change::Replace { old: name, .. }, Some(node))
            if roster.nodes.contains(&node)
                && roster.position(name).is_none_or(|place| roster.nodes[place] == node) =>
        {
            Ok(None)
        }
        (Change::Add(_), Some(node)) => roster.adding(node, cluster).map(Some),
        (Change::Replace { old, .. }, Some(node)) => roster.replacing(old, node).map(Some),
        (_, None) => Ok(None),
    };
    let version = match next.map_err(AdminError::Refused)? {
        Some(next) => {
            propose(&mut survey, id, (&roster, &next), deadline).map(|()| next.version)?
        }
        None => roster.version,
    };
    if !await_roster(cluster, version, newcomer.as_ref(), deadline)? {
        return Err(AdminError::Unavailable(format!(
            "the change is decided, but not finished after {timeout:?}; it goes on by itself, and \
             no node should be stopped until the status shows all of them voting{}",
            leaver.map_or("", |_| ". Then run this again, to revoke the old node's certificates")
        )));
    }
    let format = survey.active_version().map_or(1, |active| active.format);
    let revoked = leaver.map_or(Ok(false), |holder| shut_out(cluster, holder, format, timeout))?;
    Ok(ChangeMade { changed_members: version != roster.version, revoked })
}

/// With TLS: the node whose certificates `change` is to revoke. It may have left already.
fn leaver<'a>(cluster: &Cluster, change: Change<'a>, roster: &Roster) -> Option<Identity<'a>> {
    let name = match change {
        Change::Remove(old) => old,
        Change::Replace { old, new } if !old.eq_ignore_ascii_case(new) => old,
        _ => return None,
    };
    let holder = Identity::new(Role::Node, name).ok().filter(|_| cluster.tls.is_some())?;
    (roster.position(name).is_some() || is_still_valid(cluster, holder, roster)).then_some(holder)
}

/// Returns whether every stream has come to the roster `version` in time, and a `newcomer` votes.
pub(super) fn await_roster(
    cluster: &Cluster,
    version: u64,
    newcomer: Option<&Contact>,
    deadline: Instant,
) -> Result<bool, AdminError> {
    while Instant::now() < deadline {
        let status = status(cluster, STATUS_WAIT)?;
        let is_in = |new: &Contact| status.nodes.iter().any(|n| n.name == new.name && n.voting);
        if status.roster_version() >= Some(version) && newcomer.is_none_or(is_in) {
            return Ok(true);
        }
        std::thread::sleep(ASK_EVERY);
    }
    Ok(false)
}

/// This is a change of its own, since the streams need the node's vote to remove it.
fn shut_out(
    cluster: &Cluster,
    holder: Identity<'_>,
    format: u32,
    timeout: Duration,
) -> Result<bool, AdminError> {
    if format == 1 {
        tracing::warn!(
            "the certificates of {holder} stay valid; after `psmr upgrade`, run `psmr cert revoke {holder}`"
        );
        return Ok(false);
    }
    revoke(cluster, holder, Revoked::All, timeout).map(|_| true).map_err(|error| {
        AdminError::Unavailable(format!(
            "{holder} has left, but its certificates may still be valid, so run this again: {error}"
        ))
    })
}

fn check_certificate(
    survey: &mut Survey,
    roster: &Roster,
    newcomer: &Contact,
    deadline: Instant,
) -> Result<(), AdminError> {
    if roster.revocations.is_empty() {
        return Ok(());
    }
    survey.collect_reports(deadline)?;
    let holder = Identity { role: Role::Node, name: &newcomer.name };
    match survey.certificate_of(newcomer) {
        Some(shown) if roster.revocations.covers(holder, shown.issued_s) => {
            Err(AdminError::Refused(format!(
                "the certificate of {holder} has been revoked: run `psmr cert renew {holder}`, and \
                 give the node that file"
            )))
        }
        _ => Ok(()),
    }
}

/// The incarnation that runs where the cluster file has the node `name`.
fn find_newcomer(
    cluster: &Cluster,
    survey: &mut Survey,
    name: &str,
    deadline: Instant,
) -> Result<Contact, AdminError> {
    let index = cluster.node(name).map_err(|error| AdminError::Invalid(error.to_string()))?;
    let config = &cluster.nodes[index];
    let contact = |survey: &Survey| {
        let respondent = &survey.respondents[index];
        let is_there = respondent.dialler.address() == config.address;
        Some(respondent.info.as_ref().filter(|_| is_there)?.contact.clone())
    };
    survey
        .collect(deadline.min(Instant::now() + 2 * REFUSAL_STANDS), |all| contact(all).is_some())?;
    contact(survey).ok_or_else(|| {
        survey.unavailable(&format!(
            "start node {name} first: it does not answer at {}",
            config.address
        ))
    })
}

/// The coordinator checks the change too. But it takes a node that has just died for a running one,
/// and without a quorum there is no coordinator to say what is wrong.
fn check_reach(survey: &Survey, roster: &Roster, next: &Roster) -> Result<(), AdminError> {
    let is_up = |id| {
        let mut nodes = roster.nodes.iter().chain(&next.nodes).filter(|node| node.id == id);
        nodes.all(|node| {
            survey.each(|each| !each.dialler.is_named(&node.name) || each.trouble.is_none())
        })
    };
    roster.check_change(next, is_up).map_err(AdminError::Refused)
}

/// Asks every node for `next`, so that the coordinator of `all` hears, until it is the roster.
pub(super) fn propose(
    survey: &mut Survey,
    cluster: ClusterId,
    (current, next): (&Roster, &Roster),
    deadline: Instant,
) -> Result<(), AdminError> {
    check_reach(survey, current, next)?;
    let (mut accepted, mut refusal) = (false, None::<(Instant, String)>);
    while Instant::now() < deadline {
        survey.tell_all(&Frame::Propose { cluster, roster: next.clone() }, &[]);
        survey.tell_all(&Frame::AskInfo, &[]);
        survey.collect(Instant::now() + ASK_EVERY, |_| false)?;
        match survey.roster().filter(|(_, roster)| roster.version >= next.version) {
            Some((_, roster)) if Roster { version: next.version, ..roster.clone() } == *next => {
                return Ok(());
            }
            Some(_) => {
                return Err(AdminError::Unavailable("the cluster has changed meanwhile".into()));
            }
            None => {}
        }
        for (frame, _) in survey.respondents.iter_mut().flat_map(|each| each.inbox.drain(..)) {
            match frame {
                Frame::Verdict(Ok(())) => accepted = true,
                Frame::Verdict(Err(cause)) => {
                    let since = refusal.map_or_else(Instant::now, |(since, _)| since);
                    refusal = Some((since, printable(&cause)));
                }
                _ => {}
            }
        }
        if let Some((_, cause)) =
            refusal.take_if(|(at, _)| !accepted && at.elapsed() > REFUSAL_STANDS)
        {
            return Err(AdminError::Refused(cause));
        }
    }
    Err(survey.unavailable("the change is not decided, though it may yet be"))
}
