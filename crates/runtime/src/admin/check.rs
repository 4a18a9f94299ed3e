//! Compares the replicas' states at one cut.

use std::io;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::Digest;
use super::survey::{Respondent, Survey, deadline_after};
use crate::Cluster;
use crate::groups::Groups;
use crate::wire::{Action, Frame, LaneId, LaneKind, Run};

/// How often the replicas are asked whether they are done.
const ASK_EVERY: Duration = Duration::from_millis(25);

/// What the replicas said.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CheckReport {
    /// Every replica, in the cluster file's order.
    pub replicas: Vec<ReplicaDigest>,
}

/// One replica's answer.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ReplicaDigest {
    /// Its name in the cluster file.
    pub name: String,
    /// The cut and the digest of its state and its client sessions there, or why there is none.
    pub digest: Result<String, String>,
    /// It answered that it has another cluster file.
    pub refused: bool,
}

impl CheckReport {
    /// Whether every replica gave a digest.
    pub fn complete(&self) -> bool {
        self.replicas.iter().all(|replica| replica.digest.is_ok())
    }

    /// Whether the digests that were given are equal.
    pub fn agree(&self) -> bool {
        let digests: Vec<_> = self.replicas.iter().flat_map(|replica| &replica.digest).collect();
        digests.windows(2).all(|pair| pair[0] == pair[1])
    }
}

/// Orders a command that has every replica freeze its state, and waits up to `timeout` for their
/// digests. The cluster serves meanwhile.
///
/// # Errors
///
/// If the cluster is not valid, or this process can have no transport. Nodes that are down are none.
pub fn check(cluster: &Cluster, timeout: Duration) -> io::Result<CheckReport> {
    let mut survey = Survey::new(cluster, 1)?;
    let (check, groups) = (crate::random_id(), Groups::first(cluster.workers));
    let lane = LaneId { kind: LaneKind::Several, group: 0 };
    let mut run = Vec::new();
    Run { proxy: check, lane, replier: 0, attempt: 0, groups, action: Action::Check }
        .encode(&[], &mut run);

    let acceptors = &cluster.acceptors[cluster.stream_of(groups)];
    let (question, deadline) = (Frame::AskDigest { check }, deadline_after(timeout));
    let finished = |each: &Respondent| {
        let answered = digest_of(each).is_some_and(|digest| digest != Digest::Working);
        answered || each.trouble.is_some() || !cluster.nodes[each.node].replica
    };
    while Instant::now() < deadline && !survey.respondents.iter().all(finished) {
        // Only the coordinator takes it, and replicas act only on the first copy that is decided.
        let ordered = |each| matches!(digest_of(each), Some(Digest::Working | Digest::Done { .. }));
        if !survey.respondents.iter().any(ordered) {
            survey.tell(&Frame::Submit, &run, |node| acceptors.contains(&node));
        }
        survey.tell(&question, &[], |node| cluster.nodes[node].replica);
        survey.collect(&question, deadline.min(Instant::now() + ASK_EVERY), finished)?;
    }

    let replicas = survey.respondents.iter().filter(|each| cluster.nodes[each.node].replica);
    let replicas = replicas.map(|each| ReplicaDigest {
        name: cluster.nodes[each.node].name.clone(),
        digest: describe(each),
        refused: each.refuses,
    });
    Ok(CheckReport { replicas: replicas.collect() })
}

fn digest_of(respondent: &Respondent) -> Option<Digest> {
    match respondent.answer {
        Some(Frame::Digest(digest)) => digest,
        _ => None,
    }
}

fn describe(respondent: &Respondent) -> Result<String, String> {
    Err(match (digest_of(respondent), &respondent.trouble) {
        (Some(Digest::Done { cut, digest }), _) => {
            return Ok(format!("{digest:032x} at slot {cut}"));
        }
        (_, Some(trouble)) => trouble.clone(),
        (Some(Digest::Working), _) => "it was still working out its digest".into(),
        (Some(Digest::Busy), _) => "it is busy with other checks".into(),
        (Some(Digest::Unencodable), _) => "the service's state cannot be encoded".into(),
        (Some(Digest::Unable(state)), _) => format!("it is {state}"),
        (None, _) if respondent.answer.is_none() => "no answer".into(),
        (None, _) => "it has not come to the check: there is no quorum, or it is behind".into(),
    })
}
