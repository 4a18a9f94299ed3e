//! Sends a backup to a new cluster, step by step through its log.

use std::collections::VecDeque;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::{Duration, Instant};

use psmr_storage::snapshot::Decoder;

use super::AdminError;
use super::form::ensure_formed;
use super::survey::{Survey, deadline_after};
use crate::cluster::Cluster;
use crate::groups::Groups;
use crate::replica::{Manifest, NEXT_PART};
use crate::support::printable;
use crate::wire::{Action, Caller, Frame, RestoreStep, Run};

const STEP_BYTES_MAX: usize = 256 << 10;
const STEPS_IN_FLIGHT: usize = 16;
/// It doubles each time, so that a slow link is not filled with copies, and shrinks with quick answers.
const RESEND_AFTER: Duration = Duration::from_secs(1);

/// Fills a running cluster that [holds nothing](crate::Service::is_empty) from the backup at `path`. It may have another
/// number of workers, and a later version. `timeout` bounds each wait; `progress` gets the bytes of the file read so far.
///
/// Empty nodes on disk are [formed](super::form) for it, so that no client can write first. The cluster refuses
/// commands meanwhile, and after an interrupted restore until one is finished.
///
/// # Errors
///
/// [`AdminError::Invalid`] if the file is damaged, which is found before anything is sent.
/// [`AdminError::Refused`] if the cluster has been written to, or runs another service.
pub fn restore(
    cluster: &Cluster,
    path: &Path,
    timeout: Duration,
    mut progress: impl FnMut(u64),
) -> Result<(), AdminError> {
    let mut trial = Steps::open(path)?;
    while trial.next()?.is_some() {}
    let manifest = trial.manifest.ok_or_else(|| unreadable(path, "it has no manifest"))?;
    let check = |survey: &Survey| check_fit(cluster, &manifest, survey);
    ensure_formed(cluster, true, deadline_after(timeout), check)?;
    check(&Survey::of_roster(cluster, deadline_after(timeout))?.0)?;

    let (mut steps, id) = (Steps::open(path)?, crate::random_id());
    let mut survey = Survey::new(cluster, 1, Caller::Client { proxy: id }, None)?;
    let stream = cluster.stream_of(Groups::first(cluster.workers));
    let mut window = Window { runs: VecDeque::new(), first: 0, sent: 0, coordinator: None };
    let mut patience = RESEND_AFTER;
    let (mut deadline, mut resend_at) = (deadline_after(timeout), Instant::now() + patience);
    loop {
        // The first step goes alone: if it is refused, so is everything.
        let room = if window.first == 0 { 1 } else { STEPS_IN_FLIGHT };
        while window.runs.len() < room
            && let Some((step, bytes)) = steps.next()?
        {
            let number = window.first + window.runs.len() as u64;
            let action = Action::restore(manifest.version.service, number, step);
            window.runs.push_back(Run::system(cluster.workers, id, 0, action, &bytes));
        }
        if window.runs.is_empty() {
            return Ok(());
        }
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

/// Reads a backup as the steps of a restore.
struct Steps<'a> {
    path: &'a Path,
    file: File,
    bytes: u64,
    decoder: Decoder,
    /// How many pieces have been read, without further parts of a partition, and the first of them.
    pieces: usize,
    manifest: Option<Manifest>,
    ready: VecDeque<(RestoreStep, Vec<u8>)>,
    ended: bool,
}

impl<'a> Steps<'a> {
    fn open(path: &'a Path) -> Result<Self, AdminError> {
        if path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
            return Err(unreadable(path, "it must be a regular file, because it is read twice"));
        }
        let file = File::open(path).map_err(|error| unreadable(path, error))?;
        let (decoder, ready) = (Decoder::named("it"), VecDeque::new());
        Ok(Self { path, file, bytes: 0, decoder, pieces: 0, manifest: None, ready, ended: false })
    }

    fn next(&mut self) -> Result<Option<(RestoreStep, Vec<u8>)>, AdminError> {
        while self.ready.is_empty() && !self.ended {
            match self.decoder.next_piece().map_err(|error| unreadable(self.path, error))? {
                Some(piece) => self.split(&piece)?,
                None => self.read()?,
            }
        }
        Ok(self.ready.pop_front())
    }

    fn read(&mut self) -> Result<(), AdminError> {
        let mut bytes = Vec::new();
        let read = (&self.file).take(1 << 20).read_to_end(&mut bytes);
        self.bytes += read.map_err(|error| unreadable(self.path, error))? as u64;
        if !bytes.is_empty() {
            self.decoder.feed(&bytes);
        } else if self.decoder.is_finished() {
            self.ready.push_back((RestoreStep::End, bytes));
            self.ended = true;
        } else {
            let cause = if self.bytes == 0 { "it is empty" } else { "it is cut short" };
            return Err(unreadable(self.path, cause));
        }
        Ok(())
    }

    fn groups(&self) -> usize {
        self.manifest.as_ref().map_or(0, |manifest| manifest.cut.groups.len())
    }

    /// Client sessions are left out: they belong to the old cluster's clients.
    fn split(&mut self, piece: &[u8]) -> Result<(), AdminError> {
        let is_next_part = self.pieces > 2 + self.groups() && piece.first() == Some(&NEXT_PART);
        self.pieces += usize::from(!is_next_part);
        let groups = self.groups();
        let (last, bytes) = match self.pieces - 1 {
            0 => {
                let manifest = Manifest::decode(piece);
                self.manifest =
                    Some(manifest.ok_or_else(|| unreadable(self.path, "it has no manifest"))?);
                (RestoreStep::Manifest, piece)
            }
            1 => (RestoreStep::Shared, piece),
            index if index - 2 < groups => return Ok(()),
            index if is_next_part => (RestoreStep::NextPart(index - 2 - groups), &piece[1..]),
            index => (RestoreStep::Partition(index - 2 - groups), piece.get(1..).unwrap_or(&[])),
        };
        let (parts, rest) = bytes.split_at(bytes.len() - bytes.len() % STEP_BYTES_MAX);
        self.ready
            .extend(parts.chunks(STEP_BYTES_MAX).map(|part| (RestoreStep::Part, part.to_vec())));
        self.ready.push_back((last, rest.to_vec()));
        Ok(())
    }
}

fn unreadable(path: &Path, cause: impl std::fmt::Display) -> AdminError {
    AdminError::Invalid(format!("cannot restore {}: {cause}", path.display()))
}
