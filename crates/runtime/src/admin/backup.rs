//! Saves the state of a running cluster at one point in its order.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::Path;
use std::sync::mpsc::sync_channel;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use psmr_storage::snapshot::{Decoder, Encoder};
use tempfile::NamedTempFile;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::AdminError;
use super::survey::{Respondent, Survey, deadline_after};
use crate::cluster::Cluster;
use crate::replica::{GroupMetadata, Snapshot};
use crate::security::Revocations;
use crate::service::Service;
use crate::support::decode;
use crate::version::Catalog;
use crate::wire::{Action, Frame, NodeState, Run};

/// How often the command that cuts the backup is sent again, until the first bytes arrive.
const RESEND_AFTER: Duration = Duration::from_millis(500);
/// The piece of a snapshot that follows the manifest and the shared value.
const FIRST_METADATA: usize = 2;
/// So many chunks, of up to 256 KiB, wait for a slow writer. A node gives up a caller that stops reading.
const QUEUED_CHUNKS_MAX: usize = 1024;

/// Writes a backup that holds every command acknowledged before the call, and returns its size. The
/// cluster serves meanwhile. `timeout` bounds each wait, not the whole; `progress` gets the bytes so far.
///
/// # Errors
///
/// If `path` exists or cannot be written, the cluster does not answer, or it is being restored. No
/// file is left then.
pub fn backup(
    cluster: &Cluster,
    path: &Path,
    timeout: Duration,
    progress: impl FnMut(u64),
) -> Result<u64, AdminError> {
    let mut file = BackupFile::create(path)?;
    let bytes = receive(cluster, timeout, progress, |chunk| file.write(&chunk))?;
    file.commit().map(|()| bytes)
}

/// Like [`backup`], but to `output`, which may fall behind by 256 MiB.
///
/// # Errors
///
/// As for `backup`. What has been written by then is refused by a restore, as cut short.
pub fn backup_to(
    cluster: &Cluster,
    mut output: impl Write + Send,
    timeout: Duration,
    progress: impl FnMut(u64),
) -> Result<u64, AdminError> {
    let (sender, chunks) = sync_channel::<Vec<u8>>(QUEUED_CHUNKS_MAX);
    let failed = |cause| AdminError::Unavailable(format!("cannot write the backup: {cause}"));
    std::thread::scope(|scope| {
        let writer = scope.spawn(move || {
            chunks.into_iter().try_for_each(|chunk| output.write_all(&chunk))?;
            output.flush()
        });
        let queue = move |chunk| sender.send(chunk).map_err(|error| failed(error.to_string()));
        let received = receive(cluster, timeout, progress, queue);
        let written = writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        written.map_err(|error| failed(error.to_string())).and(received)
    })
}

/// Hands a backup to `write`, chunk by chunk, and returns its size.
fn receive(
    cluster: &Cluster,
    timeout: Duration,
    mut progress: impl FnMut(u64),
    mut write: impl FnMut(Vec<u8>) -> Result<(), AdminError>,
) -> Result<u64, AdminError> {
    let (mut survey, cluster_id, _) = Survey::of_roster(cluster, deadline_after(timeout))?;
    let (donor, replier) = find_donor(&mut survey, timeout)?;
    let id = crate::random_id();
    let run = Run::system(cluster.workers, id, replier, Action::Backup, &[]);
    survey.tell(donor, &Frame::AskSnapshot { cluster: cluster_id, backup: Some(id) }, &[]);

    let (mut deadline, mut seen) = (deadline_after(timeout), Inspector::new());
    while !seen.decoder.is_finished() {
        if Instant::now() >= deadline || survey.respondents[donor].trouble.is_some() {
            return Err(survey.unavailable(match seen.bytes {
                0 => "the cluster has not begun the backup, which needs a quorum",
                _ => "the backup did not arrive whole",
            }));
        }
        if seen.bytes == 0 {
            survey.tell_all(&Frame::Submit, &run);
        }
        let has_news = |each: &Respondent| !each.inbox.is_empty() || each.trouble.is_some();
        let wait = deadline.min(Instant::now() + RESEND_AFTER);
        survey.collect(wait, |all| has_news(&all.respondents[donor]))?;
        for (_, chunk) in survey.respondents[donor].inbox.drain(..) {
            seen.inspect(&chunk)?;
            write(chunk)?;
            progress(seen.bytes);
            deadline = deadline_after(timeout);
        }
    }
    Ok(seen.bytes)
}

/// A replica that has caught up and is not outvoted: its place in the survey, and its id.
fn find_donor(survey: &mut Survey, timeout: Duration) -> Result<(usize, u64), AdminError> {
    let donor = |survey: &Survey| {
        survey.respondents.iter().enumerate().find_map(|(index, each)| {
            let serves = each.report.as_ref().is_some_and(|report| {
                report.replica && report.state == NodeState::Member && !report.withholds_state
            });
            let info = each.info.as_ref().filter(|_| serves && each.trouble.is_none());
            Some((index, info?.contact.id))
        })
    };
    let deadline = deadline_after(timeout);
    while donor(survey).is_none() && Instant::now() < deadline {
        survey.tell_all(&Frame::AskReport, &[]);
        survey.collect(deadline.min(Instant::now() + RESEND_AFTER), |all| donor(all).is_some())?;
    }
    donor(survey).ok_or_else(|| {
        survey
            .unavailable("no replica is up to date: each is down, catching up or without a quorum")
    })
}

/// Reads what is about to be written, so that nothing passes for a backup that could not be restored.
struct Inspector {
    decoder: Decoder,
    bytes: u64,
    pieces: usize,
}

impl Inspector {
    fn new() -> Self {
        Self { decoder: Decoder::named("the snapshot"), bytes: 0, pieces: 0 }
    }

    fn inspect(&mut self, bytes: &[u8]) -> Result<(), AdminError> {
        self.bytes += bytes.len() as u64;
        self.decoder.feed(bytes);
        let damaged = |error: psmr_storage::Error| AdminError::Unavailable(error.to_string());
        while let Some(piece) = self.decoder.next_piece().map_err(damaged)? {
            if self.pieces == FIRST_METADATA
                && decode(&piece).is_some_and(|l: GroupMetadata| l.is_restoring())
            {
                let cause = "the cluster holds only part of a backup: its restore is not finished";
                return Err(AdminError::Refused(cause.into()));
            }
            self.pieces += 1;
        }
        Ok(())
    }
}

/// A file that appears under its name whole and durable, or not at all, and never replaces another.
pub(super) struct BackupFile<'a> {
    path: &'a Path,
    draft: NamedTempFile,
}

impl<'a> BackupFile<'a> {
    pub(super) fn create(path: &'a Path) -> Result<Self, AdminError> {
        if path.symlink_metadata().is_ok() {
            return Err(AdminError::Invalid(format!("{} exists already", path.display())));
        }
        // The error's own text would name the draft, which the user knows nothing of.
        let folder = folder_of(path);
        let draft =
            tempfile::Builder::new().prefix(&draft_name(path)).rand_bytes(0).tempfile_in(folder);
        let draft = draft.map_err(|error| match error.kind() {
            ErrorKind::NotFound => {
                unwritable(path, format!("there is no folder {}", folder.display()))
            }
            kind => unwritable(path, kind),
        })?;
        Ok(Self { path, draft })
    }

    /// Writes all of it, and returns its size.
    pub(super) fn fill<S: Service>(
        mut self,
        snapshot: Snapshot<S>,
        catalog: Arc<Catalog<S>>,
        revocations: Revocations,
    ) -> Result<u64, AdminError> {
        let (mut pieces, mut encoder) = (snapshot.into_pieces(0, catalog), Encoder::new());
        pieces.set_revocations(revocations);
        let (mut piece, mut encoded, mut seen) = (Vec::new(), Vec::new(), Inspector::new());
        let mut write = |bytes: &[u8]| seen.inspect(bytes).and_then(|()| self.write(bytes));
        while pieces.next(&mut piece).map_err(AdminError::Invalid)? {
            encoder.piece(&piece, &mut encoded);
            write(&std::mem::take(&mut encoded))?;
        }
        encoder.finish(&mut encoded);
        write(&encoded)?;
        self.commit().map(|()| seen.bytes)
    }

    fn write(&mut self, bytes: &[u8]) -> Result<(), AdminError> {
        self.draft.as_file().write_all(bytes).map_err(|error| unwritable(self.path, error))
    }

    fn commit(self) -> Result<(), AdminError> {
        let commit = || {
            self.draft.as_file().sync_all()?;
            self.draft.persist_noclobber(self.path)?;
            File::open(folder_of(self.path))?.sync_all()
        };
        commit().map_err(|error| unwritable(self.path, error))
    }
}

/// Where this process writes a backup until it is whole, for a program that is interrupted to remove.
#[cfg(feature = "process")]
pub(crate) fn backup_draft(path: &Path) -> std::path::PathBuf {
    folder_of(path).join(draft_name(path))
}

fn draft_name(path: &Path) -> String {
    static SEED: LazyLock<u64> = LazyLock::new(crate::random_id);
    format!(".psmr-{:016x}.tmp", xxh3_64_with_seed(path.as_os_str().as_encoded_bytes(), *SEED))
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn unwritable(path: &Path, cause: impl std::fmt::Display) -> AdminError {
    AdminError::Invalid(format!("cannot write {}: {cause}", path.display()))
}
