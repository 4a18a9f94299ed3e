//! Tells empty nodes to form their cluster.
//!
//! On disk they never do so by themselves. A node cannot tell a new cluster from one whose volumes are
//! not mounted, and would serve an empty state in its place.

use std::time::{Duration, Instant};

use super::survey::{ASK_EVERY, Survey, deadline_after};
use super::{AdminError, status};
use crate::cluster::Cluster;
use crate::membership::Phase;
use crate::wire::{Caller, Frame};

/// How long one look at the status waits for a silent node.
const STATUS_WAIT: Duration = Duration::from_millis(300);

/// Waits until every node of the file runs, has them form a new, empty cluster, and waits until that is
/// ready. Returns whether it has formed one: if the cluster exists already, it does nothing.
///
/// # Errors
///
/// If a node does not answer within `timeout`, or the nodes' files differ.
pub fn form(cluster: &Cluster, timeout: Duration) -> Result<bool, AdminError> {
    let deadline = deadline_after(timeout);
    if !ensure_formed(cluster, false, deadline, |_| Ok(()))? {
        return Ok(false);
    }
    while !status(cluster, STATUS_WAIT)?.ready() {
        if Instant::now() >= deadline {
            let text = "the cluster has formed, but is not ready yet; `psmr status` says why";
            return Err(AdminError::Unavailable(text.into()));
        }
        std::thread::sleep(ASK_EVERY);
    }
    Ok(true)
}

/// Returns once the cluster exists, and whether that is by this call. `check` sees the nodes first.
pub(super) fn ensure_formed(
    cluster: &Cluster,
    for_restore: bool,
    deadline: Instant,
    check: impl Fn(&Survey) -> Result<(), AdminError>,
) -> Result<bool, AdminError> {
    let (mut survey, mut has_told) = (Survey::new(cluster, 1, Caller::Admin, None)?, false);
    while survey.roster().is_none() {
        let are_empty = survey.each(|each| {
            let phase = each.info.as_ref().map(|info| &info.phase);
            each.trouble.is_none() && matches!(phase, Some(Phase::Waiting | Phase::Proposing(..)))
        });
        if are_empty {
            check(&survey)?;
            survey.tell_all(&Frame::Form { for_restore }, &[]);
            has_told = true;
        }
        if Instant::now() >= deadline || survey.each(|each| each.refuses) {
            return Err(survey.unavailable(match are_empty {
                true => {
                    "the nodes have not formed: their files differ, or one cannot reach \
                         another, and their logs say which"
                }
                false => "a cluster forms only when every node of its file runs",
            }));
        }
        survey.tell_all(&Frame::AskInfo, &[]);
        survey.collect(deadline.min(Instant::now() + ASK_EVERY), |all| all.roster().is_some())?;
    }
    Ok(has_told)
}
