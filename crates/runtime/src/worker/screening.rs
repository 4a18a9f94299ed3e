//! Keeps out of the log what a coordinator's own program could not execute.
//!
//! A command that does not decode is not dropped, but replaced by its refusal. So its session still
//! decides: if an earlier coordinator has logged the command itself, its client gets that reply.

use crate::limits::FIRST_FORMAT_BYTES_MAX;
use crate::replica::decode_of_version;
use crate::service::Service;
use crate::version::{Program, Version};
use crate::wire::{Action, Failure, ItemResult, Items, Refusal, Run, push_failure};

pub(super) struct CommandScreen<S: Service> {
    /// Empty between commands, and kept for its memory.
    decoded: Vec<S::Command>,
}

impl<S: Service> CommandScreen<S> {
    pub(super) fn new() -> Self {
        Self { decoded: Vec::new() }
    }

    /// The run to log in place of this one, if it has commands to refuse.
    pub(super) fn amend(
        &mut self,
        service: &S,
        (run, items): (&Run, Items<'_>),
        active: Option<Version>,
    ) -> Option<Vec<u8>> {
        if items.as_bytes().len() > FIRST_FORMAT_BYTES_MAX
            && active.is_none_or(|it| it.format == 1)
            && items.flatten().any(|command| command.len() > FIRST_FORMAT_BYTES_MAX)
        {
            // So long a command is alone in its run.
            let (mut refusal, mut bytes) = (Vec::new(), Vec::new());
            push_failure(&mut refusal, Failure::Malformed);
            run.encode(&refusal, &mut bytes);
            return Some(bytes);
        }
        replace_refused(run, items, |(version, item)| {
            if version > S::VERSION {
                return Some(Failure::Inactive);
            }
            let decoded = &mut self.decoded;
            let is_sound = item.is_ok_and(|it| {
                service.glance(it).is_some_and(|glance| glance.first_version <= version)
                    || decode_of_version(service, version, it, decoded)
            });
            decoded.clear();
            (!is_sound && item != Err(Failure::Forbidden)).then_some(Failure::Malformed)
        })
    }
}

/// The run to take in place of one from a caller that is no administrator, if it has commands that need one.
pub(super) fn without_privileged<S: Service>(
    service: &S,
    mut bytes: &[u8],
    is_from_node: bool,
) -> Option<Vec<u8>> {
    let (run, items) = Run::take(&mut bytes).filter(|_| bytes.is_empty())?;
    replace_refused(&run, items, |(_, item)| {
        item.is_ok_and(|it| service.needs_administrator(it, is_from_node))
            .then_some(Failure::Forbidden)
    })
}

/// The `run` with each command's `refusal` in its place, if any has one.
#[inline]
fn replace_refused<'a>(
    run: &Run,
    items: Items<'a>,
    mut refusal: impl FnMut((u32, ItemResult<'a>)) -> Option<Failure>,
) -> Option<Vec<u8>> {
    let Action::Commands { .. } = run.action else { return None };
    items.with_versions().find_map(&mut refusal)?;

    let (mut amended, mut rest) = (Vec::new(), items);
    for item in items.with_versions() {
        let (own, others) = rest.as_bytes().split_at(rest.bytes_of(1));
        match refusal(item) {
            Some(failure) => push_failure(&mut amended, failure),
            None => amended.extend_from_slice(own),
        }
        rest = Items::new(others);
    }
    let mut bytes = Vec::new();
    run.encode(&amended, &mut bytes);
    Some(bytes)
}

/// Refuses an administrator's run that would stop this `program`, or that `active` has no place for.
pub(super) fn check_action(
    run: &Run,
    items: Items<'_>,
    program: &Program,
    active: Option<Version>,
) -> Result<(), Refusal> {
    run.check_known(items, program)
        .map_err(|cause| Refusal::lasting(format!("it sent {cause}")))?;
    match run.action {
        Action::RestoreOf { version, .. } if active.is_none_or(|it| it.service < version) => {
            Err(Refusal::passing(format!("version {version} of the service is not active")))
        }
        Action::Timers if active.is_none_or(|it| it.format == 1) => {
            Err(Refusal::passing("timers need format 2, which is not active"))
        }
        Action::SharedReads { .. } if active.is_none_or(|it| it.format == 1) => {
            Err(Refusal::passing("attachments need format 2, which is not active"))
        }
        _ => Ok(()),
    }
}
