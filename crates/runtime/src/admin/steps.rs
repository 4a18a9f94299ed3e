//! Reads a backup, as the steps of a restore or only to check it.

use std::collections::VecDeque;
use std::fmt::Display;
use std::io::Read;

use psmr_storage::snapshot::Decoder;

use super::AdminError;
use crate::replica::{Manifest, NEXT_PART};
use crate::support::printable;
use crate::version::Version;
use crate::wire::RestoreStep;

const STEP_BYTES_MAX: usize = 256 << 10;

/// What a sound backup is of.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BackupSummary {
    /// The name of its service.
    pub service: String,
    /// The version that its state is stored in.
    pub version: Version,
    /// How many partitions it has, and a cluster must have to take it.
    pub partitions: usize,
    /// Its size.
    pub bytes: u64,
}

/// Reads a whole backup, and checks its checksums and that no part is missing. It needs no cluster, and
/// does not decode the service's state.
///
/// # Errors
///
/// [`AdminError::Invalid`] if it cannot be read, is no backup, or is damaged or cut short.
pub fn verify_backup(mut input: impl Read) -> Result<BackupSummary, AdminError> {
    let mut steps = Steps::new(&mut input, "the backup is of no use".into());
    let Manifest { origin, version, .. } = steps.read_to_end()?;
    if steps.pieces.checked_sub(2 + steps.groups()) != Some(origin.partitions) {
        return Err(steps.flaw("it has not as many partitions as its manifest says"));
    }
    let (service, partitions) = (printable(&origin.service), origin.partitions);
    Ok(BackupSummary { service, version, partitions, bytes: steps.bytes })
}

pub(super) struct Steps<'a> {
    input: &'a mut dyn Read,
    /// Starts each error.
    preface: String,
    pub(super) bytes: u64,
    decoder: Decoder,
    /// How many pieces have been read, without further parts of a partition, and the first of them.
    pieces: usize,
    manifest: Option<Manifest>,
    ready: VecDeque<(RestoreStep, Vec<u8>)>,
    ended: bool,
}

impl<'a> Steps<'a> {
    pub(super) fn new(input: &'a mut dyn Read, preface: String) -> Self {
        let (decoder, ready) = (Decoder::named("it"), VecDeque::new());
        Self { input, preface, bytes: 0, decoder, pieces: 0, manifest: None, ready, ended: false }
    }

    pub(super) fn next(&mut self) -> Result<Option<(RestoreStep, Vec<u8>)>, AdminError> {
        self.prepare()?;
        Ok(self.ready.pop_front())
    }

    /// Reads no further than it has to.
    pub(super) fn manifest(&mut self) -> Result<Manifest, AdminError> {
        self.prepare()?;
        self.manifest.clone().ok_or_else(|| self.flaw("it has no manifest"))
    }

    pub(super) fn read_to_end(&mut self) -> Result<Manifest, AdminError> {
        while self.next()?.is_some() {}
        self.manifest()
    }

    fn prepare(&mut self) -> Result<(), AdminError> {
        while self.ready.is_empty() && !self.ended {
            match self.decoder.next_piece().map_err(|error| self.flaw(error))? {
                Some(piece) => self.split(&piece)?,
                None => self.read()?,
            }
        }
        Ok(())
    }

    fn read(&mut self) -> Result<(), AdminError> {
        let mut bytes = Vec::new();
        let read = self.input.take(1 << 20).read_to_end(&mut bytes);
        self.bytes += read.map_err(|error| self.flaw(error))? as u64;
        if !bytes.is_empty() {
            self.decoder.feed(&bytes);
        } else if self.decoder.is_finished() {
            self.ready.push_back((RestoreStep::End, bytes));
            self.ended = true;
        } else {
            return Err(self.flaw(if self.bytes == 0 { "it is empty" } else { "it is cut short" }));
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
                self.manifest = Some(manifest.ok_or_else(|| self.flaw("it has no manifest"))?);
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

    fn flaw(&self, cause: impl Display) -> AdminError {
        AdminError::Invalid(format!("{}: {cause}", self.preface))
    }
}
