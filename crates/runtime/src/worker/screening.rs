//! Keeps out of the log what a coordinator's own program could not execute.
//!
//! A command that does not decode is not dropped, but replaced by its refusal. So its session still
//! decides: if an earlier coordinator has logged the command itself, its client gets that reply.

use crate::replica::decode_of_version;
use crate::service::Service;
use crate::version::{Program, Version};
use crate::wire::{Action, Failure, Items, Refusal, Run, push_failure};

pub(super) struct CommandScreen<S: Service> {
    /// Empty between commands, and kept for its memory.
    decoded: Vec<S::Command>,
}

impl<S: Service> CommandScreen<S> {
    pub(super) fn new() -> Self {
        Self { decoded: Vec::new() }
    }

    /// The run to log in place of this one, if it has commands to refuse.
    pub(super) fn amend(&mut self, service: &S, run: &Run, items: Items<'_>) -> Option<Vec<u8>> {
        let Action::Commands { .. } = run.action else { return None };
        let mut refusal = |(version, item): (u32, Result<&[u8], Failure>)| {
            if version > S::VERSION {
                return Some(Failure::Inactive);
            }
            let decoded = &mut self.decoded;
            let is_sound = item.is_ok_and(|it| {
                service.glance(it).is_some_and(|glance| glance.first_version <= version)
                    || decode_of_version(service, version, it, decoded)
            });
            decoded.clear();
            (!is_sound).then_some(Failure::Malformed)
        };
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
        _ => Ok(()),
    }
}
