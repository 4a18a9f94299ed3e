//! Compares the replicas' states at one cut.

use std::io;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::survey::{ASK_EVERY, Respondent, Survey, deadline_after};
use crate::cluster::Cluster;
use crate::wire::{Action, Caller, Digest, Frame, Run};

/// What the replicas said.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CheckReport {
    /// Every replica.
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
    /// It has another cluster file, or certificates that do not go with ours.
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
    let (check, deadline) = (crate::random_id(), deadline_after(timeout));
    let mut survey = Survey::new(cluster, 1, Caller::Admin, Some(Frame::AskDigest { check }))?;
    let run = Run::system(cluster.workers, check, 0, Action::Check, &[]);
    let is_replica = |all: &Survey, each: &Respondent| all.is_replica(cluster, each) == Some(true);
    let finished = |all: &Survey| {
        let answered =
            |each: &Respondent| each.digest.flatten().is_some_and(|d| d != Digest::Working);
        all.each(|each| answered(each) || each.trouble.is_some() || !is_replica(all, each))
    };
    while Instant::now() < deadline && !finished(&survey) {
        // Only the coordinator takes it, and replicas act only on the first copy that is decided.
        if survey.each(|each| {
            !matches!(each.digest.flatten(), Some(Digest::Working | Digest::Done { .. }))
        }) {
            survey.tell_all(&Frame::Submit, &run);
        }
        survey.tell_all(&Frame::AskDigest { check }, &[]);
        survey.collect(deadline.min(Instant::now() + ASK_EVERY), finished)?;
    }

    let replicas = survey.respondents.iter().filter(|each| is_replica(&survey, each));
    let replicas = replicas.map(|each| ReplicaDigest {
        name: each.dialler.name.clone(),
        digest: describe(each),
        refused: each.refuses,
    });
    Ok(CheckReport { replicas: replicas.collect() })
}

fn describe(respondent: &Respondent) -> Result<String, String> {
    Err(match (respondent.digest.flatten(), &respondent.trouble) {
        (Some(Digest::Done { cut, digest }), _) => {
            return Ok(format!("{digest:032x} at slot {cut}"));
        }
        (_, Some(trouble)) => trouble.clone(),
        (Some(Digest::Working), _) => "it was still working out its digest".into(),
        (Some(Digest::Busy), _) => "it is busy with other checks".into(),
        (Some(Digest::Unencodable), _) => "the service's state cannot be encoded".into(),
        (Some(Digest::Unable(state)), _) => format!("it is {state}"),
        (None, _) if respondent.digest.is_none() => "no answer".into(),
        (None, _) => "it has not come to the check: there is no quorum, or it is behind".into(),
    })
}
