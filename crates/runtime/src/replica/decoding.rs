//! Turns a run's bytes into commands, alike on every replica whatever its program.
//!
//! Whether a logged command runs follows from the log and the active version alone. A program that
//! cannot follow does not decide otherwise: it stops.

use std::panic::{AssertUnwindSafe, catch_unwind};

use psmr_paxos::plant::{Bug, planted};

use crate::service::Service;
use crate::support::decode_onto;
use crate::version::Version;
use crate::wire::{Action, Failure, ItemResult, Items, Run};

/// One run's share of a [`CommandCursor`](super::cursor::CommandCursor).
pub(super) struct DecodedRun {
    /// The run's place in its batch.
    pub(super) index: usize,
    pub(super) run: Run,
    /// How many of its items get an answer: the commands, and those that are refused.
    pub(super) items: usize,
    /// By their place in the run, the last first.
    pub(super) refused: Vec<(usize, Failure)>,
    /// The run ends at a refusal. Any items after that must be sent again.
    pub(super) is_cut: bool,
}

/// What decides the fate of a run's items.
pub(super) struct Rules<'a, S> {
    pub(super) service: &'a S,
    pub(super) active: Version,
    /// A coordinator has found the commands sound, so other replicas may have run them.
    pub(super) is_screened: bool,
    /// The place of an item that the cluster file says to skip.
    pub(super) skipped: Option<usize>,
}

/// The place of a command that this program cannot decode, and may not refuse.
pub(super) struct Undecodable(pub(super) usize);

impl DecodedRun {
    /// Appends the run's commands to `commands`.
    pub(super) fn decode<S: Service>(
        (index, run): (usize, Run),
        items: Items<'_>,
        rules: &Rules<'_, S>,
        commands: &mut Vec<S::Command>,
    ) -> Result<Self, Undecodable> {
        let mut part = Self { index, run, items: 0, refused: Vec::new(), is_cut: false };
        if !(run.action.only_reads() || matches!(run.action, Action::Commands { .. })) {
            return Ok(part);
        }
        for (place, (version, item)) in items.with_versions().enumerate() {
            part.items += 1;
            let Some(failure) = rules.decode(place, version, item, commands)? else { continue };
            // Format 1 has one code for all of them, and goes no further.
            let may_be_logged = !matches!(run.action, Action::Pieces { .. });
            part.is_cut = may_be_logged && rules.active.format == 1 || failure == Failure::Skipped;
            let is_renamed =
                part.is_cut && matches!(failure, Failure::Inactive | Failure::Forbidden);
            part.refused.push((place, if is_renamed { Failure::Malformed } else { failure }));
            if part.is_cut {
                break;
            }
        }
        part.refused.reverse();
        Ok(part)
    }
}

impl<S: Service> Rules<'_, S> {
    /// Appends the command, which its client has given this `version`, or says why it is refused.
    #[inline]
    fn decode(
        &self,
        place: usize,
        version: u32,
        item: ItemResult<'_>,
        commands: &mut Vec<S::Command>,
    ) -> Result<Option<Failure>, Undecodable> {
        let bytes = match item {
            _ if Some(place) == self.skipped => return Ok(Some(Failure::Skipped)),
            _ if version > self.active.service => return Ok(Some(Failure::Inactive)),
            Err(failure @ (Failure::Inactive | Failure::Forbidden)) => return Ok(Some(failure)),
            Err(_) => return Ok(Some(Failure::Malformed)),
            Ok(bytes) => bytes,
        };
        if !self.is_screened {
            let is_sound = decode_of_version(self.service, version, bytes, commands);
            return Ok((!is_sound).then_some(Failure::Malformed));
        }
        match catch_unwind(AssertUnwindSafe(|| decode_command::<S>(bytes, commands))) {
            Ok(Some(())) => Ok(None),
            _ if planted(Bug::SkippedCommand) => Ok(Some(Failure::Malformed)),
            _ => Err(Undecodable(place)),
        }
    }
}

/// Appends the command in `bytes`, if it is one that `version` of the service knows.
#[inline]
pub(crate) fn decode_of_version<S: Service>(
    service: &S,
    version: u32,
    bytes: &[u8],
    commands: &mut Vec<S::Command>,
) -> bool {
    let before = commands.len();
    let decode = || {
        decode_command::<S>(bytes, commands).is_some()
            && service.first_version(&commands[before]) <= version
    };
    let is_sound = catch_unwind(AssertUnwindSafe(decode)).unwrap_or(false);
    commands.truncate(before + usize::from(is_sound));
    is_sound
}

#[inline]
pub(super) fn decode_command<S: Service>(
    bytes: &[u8],
    commands: &mut Vec<S::Command>,
) -> Option<()> {
    S::decode_quickly(bytes, commands).or_else(|| decode_onto(bytes, commands))
}
