//! Sends a backup to a new cluster, step by step through its log.

use std::collections::VecDeque;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::{Duration, Instant};

use super::AdminError;
use super::form::ensure_formed;
use super::revoke::inherit_revocations;
use super::steps::Steps;
use super::survey::{Survey, deadline_after};
use crate::cluster::Cluster;
use crate::groups::Groups;
use crate::replica::Manifest;
use crate::support::printable;
use crate::wire::{Action, Caller, Frame, Run};

const STEPS_IN_FLIGHT: usize = 16;
/// It doubles each time, so that a slow link is not filled with copies, and shrinks with quick answers.
const RESEND_AFTER: Duration = Duration::from_secs(1);

/// Fills a running cluster that [holds nothing](crate::Service::is_empty) from the backup at `path`. It may have another
/// number of workers, and a later version. `timeout` bounds each wait; `progress` gets the bytes of the file read so far.
///
/// Empty nodes on disk are [formed](super::form) for it, so that no client can write first. The cluster refuses
/// commands meanwhile, and after an interrupted restore until one is finished. With TLS it takes on the backup's revocations.
///
/// # Errors
///
/// [`AdminError::Invalid`] if the file is damaged, which is found before anything is sent.
/// [`AdminError::Refused`] if the cluster has been written to, or runs another service.
pub fn restore(
    cluster: &Cluster,
    path: &Path,
    timeout: Duration,
    progress: impl FnMut(u64),
) -> Result<(), AdminError> {
    let preface = || format!("cannot restore {}", path.display());
    let unreadable = |cause: String| AdminError::Invalid(format!("{}: {cause}", preface()));
    if path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
        return Err(unreadable("it must be a regular file, because it is read twice".into()));
    }
    let open = || File::open(path).map_err(|error| unreadable(error.to_string()));
    Steps::new(&mut open()?, preface()).read_to_end()?;
    send(cluster, Steps::new(&mut open()?, preface()), timeout, progress)
}

/// Like [`restore`], but reads the backup only once, from `input`.
///
/// # Errors
///
/// As for `restore`. But damage is found only on the way, and then leaves the restore unfinished.
pub fn restore_from(
    cluster: &Cluster,
    mut input: impl Read,
    timeout: Duration,
    progress: impl FnMut(u64),
) -> Result<(), AdminError> {
    send(cluster, Steps::new(&mut input, "cannot restore the backup".into()), timeout, progress)
}

fn send(
    cluster: &Cluster,
    mut steps: Steps<'_>,
    timeout: Duration,
    mut progress: impl FnMut(u64),
) -> Result<(), AdminError> {
    let manifest = steps.manifest()?;
    let check = |survey: &Survey| check_fit(cluster, &manifest, survey);
    ensure_formed(cluster, true, deadline_after(timeout), check)?;
    check(&Survey::of_roster(cluster, deadline_after(timeout))?.0)?;

    let id = crate::random_id();
    let mut survey = Survey::new(cluster, 1, Caller::Client { proxy: id }, None)?;
    let stream = cluster.stream_of(Groups::first(cluster.workers));
    let mut window = Window { runs: VecDeque::new(), first: 0, sent: 0, coordinator: None };
    let mut patience = RESEND_AFTER;
    let (mut deadline, mut resend_at) = (deadline_after(timeout), Instant::now() + patience);
    loop {
        // The first step goes alone: if it is refused, so is everything.
        let (room, paused_at) =
            (if window.first == 0 { 1 } else { STEPS_IN_FLIGHT }, Instant::now());
        if window.first == 1 && window.runs.is_empty() {
            inherit_revocations(cluster, &manifest.revocations, timeout)?;
        }
        while window.runs.len() < room
            && let Some((step, bytes)) = steps.next().map_err(unfinished)?
        {
            let number = window.first + window.runs.len() as u64;
            let action = Action::restore(manifest.version.service, number, step);
            window.runs.push_back(Run::system(cluster.workers, id, 0, action, &bytes));
        }
        if window.runs.is_empty() {
            return Ok(());
        }
        // Waiting for the input is not waiting for the cluster.
        (deadline, resend_at) = (deadline + paused_at.elapsed(), resend_at + paused_at.elapsed());
        if Instant::now() >= deadline || survey.each(|each| each.refuses) {
            return Err(survey.unavailable("the restore is not finished; run it again"));
        }
        if Instant::now() >= resend_at {
            patience = (2 * patience).min(RESEND_AFTER.max(timeout / 2));
            (window.sent, resend_at) = (0, Instant::now() + patience);
        }
        window.send(&mut survey);
        survey.collect(deadline.min(resend_at), |all| !all.each(|each| each.inbox.is_empty()))?;
        if window.take_answers(&mut survey, stream)? {
            let waited =
                patience.saturating_sub(resend_at.saturating_duration_since(Instant::now()));
            patience = (patience / 2).max(4 * waited).clamp(RESEND_AFTER, patience);
            (deadline, resend_at) = (deadline_after(timeout), Instant::now() + patience);
            progress(steps.bytes);
        }
    }
}

fn unfinished(error: AdminError) -> AdminError {
    AdminError::Invalid(format!(
        "{error}; the cluster refuses commands until a restore is finished"
    ))
}

/// A replica that came to a backup of a version that it does not know would have to stop.
fn check_fit(cluster: &Cluster, manifest: &Manifest, survey: &Survey) -> Result<(), AdminError> {
    for info in survey.respondents.iter().filter_map(|each| each.info.as_ref()) {
        // The file may spell the service's name in another case than the service does.
        let name =
            Some(&*manifest.origin.service).filter(|it| it.eq_ignore_ascii_case(&cluster.service));
        let layout = (name.unwrap_or(&cluster.service), cluster.partitions);
        manifest.origin.check(manifest.version, &info.program, layout).map_err(|cause| {
            let name = &info.contact.name;
            AdminError::Refused(printable(&format!("the backup does not fit node {name}: {cause}")))
        })?;
    }
    let active = survey.active_version().unwrap_or(manifest.version);
    manifest.check_restorable(active).map_err(AdminError::Refused)
}

/// The steps that no replica has taken yet.
struct Window {
    runs: VecDeque<Vec<u8>>,
    /// The number of the first, and how many have been sent.
    first: u64,
    sent: usize,
    coordinator: Option<usize>,
}

impl Window {
    fn send(&mut self, survey: &mut Survey) {
        if let Some(coordinator) = self.coordinator {
            self.runs
                .range(self.sent..)
                .for_each(|run| survey.tell(coordinator, &Frame::Submit, run));
            self.sent = self.runs.len();
        }
    }

    /// Returns whether the restore has got on.
    fn take_answers(&mut self, survey: &mut Survey, stream: usize) -> Result<bool, AdminError> {
        let before = self.first;
        for (index, respondent) in survey.respondents.iter_mut().enumerate() {
            for (frame, _) in respondent.inbox.drain(..) {
                match frame {
                    Frame::Leadership { stream: held, held: true, .. } if held == stream => {
                        (self.coordinator, self.sent) = (Some(index), 0);
                    }
                    Frame::Restored(Err(cause)) => {
                        return Err(AdminError::Refused(printable(&cause)));
                    }
                    Frame::Restored(Ok(next)) => {
                        while self.first < next && self.runs.pop_front().is_some() {
                            (self.first, self.sent) = (self.first + 1, self.sent.saturating_sub(1));
                        }
                    }
                    _ => {}
                }
            }
        }
        Ok(self.first > before)
    }
}
