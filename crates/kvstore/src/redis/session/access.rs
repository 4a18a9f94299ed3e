//! Whether a request may run: it waits until the door's users are [current](super::context) enough, and is
//! then held against its user's rules.

use std::mem;

use psmr_runtime::Reason;

use super::catalogue::Known;
use super::local::{FOR_CLUSTER, FRESH, LocalCommand};
use super::transaction::{Queued, exec_abort};
use super::{Action, CommandKind, Session, TopicRequest, counted_bytes, submit};
use crate::Bytes;
use crate::redis_commands::Call;
use crate::redis_commands::permissions::{Attempt, Denial};
use crate::redis_commands::request::RequestKind;
use crate::redis_commands::value::Value;
use crate::store::users::{UNRESTRICTED, UserId};

/// A request that waits for the check with this number.
pub(crate) struct Held {
    words: Vec<Bytes>,
    pub(crate) bytes: usize,
    check: u64,
}

/// What has become of the check for the current request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Check {
    NotMade,
    Passed,
    /// The connection refuses its commands for the cluster.
    Failed,
}

impl Session {
    /// `None` while the request has to wait.
    pub(crate) fn outcome_for(&self, held: &Held) -> Option<Result<(), Reason>> {
        self.door.checks.outcome(held.check)
    }

    /// Whether the door's users are current. `None` while a check may yet show that.
    pub(crate) fn currency(&self) -> Option<Result<(), Reason>> {
        let checks = &self.door.checks;
        if checks.are_current() { Some(Ok(())) } else { checks.failure().map(Err) }
    }

    /// Like [`act`](Self::act). Unless its check `has_passed`, the caller must refuse what is submitted.
    pub(crate) fn resume(
        &mut self,
        mut held: Held,
        has_passed: bool,
        number: u32,
        in_doubt: bool,
    ) -> Action {
        self.check = if has_passed { Check::Passed } else { Check::Failed };
        let action = self.act(&mut held.words, number, in_doubt || !has_passed);
        self.check = Check::NotMade;
        match action {
            Action::ChangeTopics(TopicRequest::Command(..)) if !has_passed => self.refuse(),
            action => action,
        }
    }

    /// Takes on the door's users, which have changed. Returns whether the connection may stay open.
    pub(crate) fn follow_users(&mut self) -> bool {
        let Some(old) = self.login.account.clone() else { return true };
        let Some(new) = self.door.account(&old.user.name).filter(|new| new.id == old.id) else {
            return false;
        };
        let user = new.user.clone();
        self.assume(Some(new), self.login.presumed_until);
        let permits = |words: [Bytes; 2]| {
            Known::of(&words).is_ok_and(|known| known.attempt(&words).check(&user).is_ok())
        };
        self.login.is_unrestricted || self.topics.as_requests().all(permits)
    }

    /// The error for a blocked command that its user may no longer run.
    pub(crate) fn revocation(&self, call: &Call) -> Option<Value> {
        (!self.login.is_unrestricted).then(|| self.refusal(&call.as_attempt()))?
    }

    /// The same for a subscription that has waited its turn.
    pub(super) fn revoked_subscription(&self, command: &str, names: &[Bytes]) -> Option<Value> {
        (!self.login.is_unrestricted).then_some(())?;
        let words = [&[command.into()], names].concat();
        self.refusal(&Known::of(&words).ok()?.attempt(&words))
    }

    /// What becomes of a request, unless it runs as for a user who may do everything.
    pub(super) fn screen(&mut self, words: &mut Vec<Bytes>) -> Option<Action> {
        if self.login.presumed_until.is_some_and(|check| self.door.checks.has_passed(check)) {
            self.presume_default(None);
        }
        let is_presumed = self.login.presumed_until.is_some();
        let known = Known::of(words).ok();
        if is_presumed || self.is_logged_in() && !self.door.checks.are_current() {
            // Whoever looks into a node's trouble needs answers without a quorum.
            let is_harmless = match known {
                Some(Known::Local(it)) => {
                    !(it.has(FOR_CLUSTER | FRESH) || is_presumed && it.is_admin())
                }
                Some(Known::Store(_)) => false,
                None => true,
            };
            match self.check {
                Check::NotMade if !is_harmless || self.door.is_healthy.get() => {
                    return Some(self.hold(mem::take(words)));
                }
                Check::Failed
                    if is_presumed && matches!(known, Some(Known::Local(it)) if it.is_admin()) =>
                {
                    return Some(self.refuse());
                }
                _ => {}
            }
        }
        if !self.is_logged_in() {
            return self.screen_stranger(words, self.check == Check::NotMade);
        }
        let attempt = known?.attempt(words);
        let text = no_permission(&attempt, self.denial(&attempt)?);
        if attempt.name == "exec" {
            self.discard();
            return Some(Action::Reply(exec_abort(&format!("because of: {text}"))));
        }
        self.transaction.is_dirty |= self.transaction.queue.is_some();
        Some(Action::Reply(Value::Error(text.into())))
    }

    /// What becomes of a request that needs the users as they are now, unless the door has those.
    pub(super) fn await_fresh_users(
        &mut self,
        local: &LocalCommand,
        words: &[Bytes],
    ) -> Option<Action> {
        let is_fresh = |queued: &Queued| matches!(queued, Queued::Local(it, _) if it.has(FRESH));
        let is_needed = match (&self.transaction.queue, local.name) {
            (Some(queue), name) => name == "exec" && queue.iter().any(is_fresh),
            (None, "hello") => words.iter().any(|word| word.eq_ignore_ascii_case(b"auth")),
            (None, _) => local.has(FRESH),
        };
        match self.check {
            Check::NotMade if is_needed => Some(self.hold(words.to_vec())),
            Check::Failed if is_needed => {
                self.transaction.queue.take().into_iter().for_each(|_| self.discard());
                Some(self.refuse())
            }
            _ => None,
        }
    }

    /// Why the user may not do that. It goes into `ACL LOG`.
    pub(super) fn denial(&self, attempt: &Attempt<'_>) -> Option<Denial> {
        let account = self.login.account.as_ref().filter(|_| !self.login.is_unrestricted)?;
        attempt.check(&account.user).err().inspect(|&denial| self.note_denial(attempt, denial))
    }

    /// Whom the replicas are to hold a script's calls against.
    pub(super) fn caller(&self) -> UserId {
        let account = self.login.account.as_ref().filter(|it| !it.user.is_unrestricted());
        account.map_or(UNRESTRICTED, |account| account.id)
    }

    fn refusal(&self, attempt: &Attempt<'_>) -> Option<Value> {
        self.denial(attempt).map(|denial| Value::Error(no_permission(attempt, denial).into()))
    }

    fn hold(&self, words: Vec<Bytes>) -> Action {
        Action::Hold(Held { bytes: counted_bytes(&words), words, check: self.door.checks.next() })
    }

    /// After a check has failed, this gets the error that any command for the cluster would.
    fn refuse(&mut self) -> Action {
        self.transaction.is_dirty |= self.transaction.queue.is_some();
        submit(CommandKind::default(), RequestKind::MemoryLimit)
    }
}

fn no_permission(attempt: &Attempt<'_>, denial: Denial) -> String {
    let what = match denial {
        Denial::Command => &format!("run the '{}' command", attempt.name),
        Denial::Key(_) => "access one of the keys used as arguments",
        Denial::Channel(_) => "access one of the channels used as arguments",
    };
    format!("NOPERM this user has no permissions to {what}")
}
