//! `MULTI` and `WATCH`: what a connection gathers for one `EXEC`.

use std::collections::BTreeMap;
use std::mem;

use super::catalogue::Known;
use super::context::Account;
use super::local::LocalCommand;
use super::server::Labels;
use super::{Action, Awaited, CommandKind, Session, counted_bytes, submit};
use crate::redis::limits::{ARGUMENT_BYTES, REQUEST_BYTES_MAX};
use crate::redis_commands::Call;
use crate::redis_commands::permissions::Denial;
use crate::redis_commands::request::{RequestKind, Response, ResponseKind, Step, Watch};
use crate::redis_commands::value::Value;
use crate::store::check_key;
use crate::store::users::UNRESTRICTED;
use crate::{Bytes, Error, Reply};

/// All that `EXEC` and `DISCARD` end.
#[derive(Default)]
pub(super) struct MultiState {
    /// Present after `MULTI`.
    pub(super) queue: Option<Vec<Queued>>,
    /// A command could not be queued.
    pub(super) is_dirty: bool,
    /// By database and key.
    watches: BTreeMap<(u8, Bytes), Watch>,
    /// A `WATCH` has failed, so its keys count as changed.
    pub(super) has_lost_watch: bool,
    queued_bytes: usize,
    watched_bytes: usize,
}

/// What a connection had before a transaction that changes it.
pub(super) struct Before {
    labels: Labels,
    database: u8,
    account: Option<Account>,
}

pub(super) enum Queued {
    Call(Call),
    Local(&'static LocalCommand, Vec<Bytes>),
}

impl Session {
    /// Has the watched keys count as changed.
    pub(crate) fn invalidate_watches(&mut self) {
        self.transaction.has_lost_watch |= !self.transaction.watches.is_empty();
    }

    pub(super) fn discard(&mut self) {
        self.transaction = MultiState::default();
    }

    /// Whether the request of this `number` is a transaction that changes the connection.
    pub(crate) fn is_changed_by(&self, number: u32) -> bool {
        matches!(self.awaited, Some((awaited, Awaited::Exec(..))) if awaited == number)
    }

    /// Takes back what the door has done of a transaction.
    pub(super) fn undo(&mut self, Before { labels, database, account }: Before) {
        let current = |old: Account| self.door.account(&old.user.name).filter(|it| it.id == old.id);
        let account = account.and_then(current);
        let account = account.filter(|it| self.server.count_login(self.id, &it.user.name));
        self.assume(account, self.login.presumed_until);
        self.server.relabel(self.id, labels);
        self.select(database);
    }

    pub(super) fn watch(&mut self, keys: &[Bytes], number: u32) -> Result<Action, Value> {
        let within_limits = keys.iter().try_for_each(|key| check_key(key)).map_err(Value::from);
        let checked = within_limits.and_then(|()| self.transaction.check_room(counted_bytes(keys)));
        self.transaction.has_lost_watch |= checked.is_err();
        checked?;
        self.awaited = Some((number, Awaited::Watch));
        let kind = CommandKind { only_reads: false, ..CommandKind::sized(counted_bytes(keys)) };
        Ok(match self.database {
            0 => submit(kind, RequestKind::Watch(keys.to_vec())),
            database => submit(kind, RequestKind::WatchIn(database, keys.to_vec())),
        })
    }

    pub(super) fn exec(&mut self, number: u32) -> Action {
        let bytes = self.held_bytes();
        let MultiState { queue, is_dirty, watches, has_lost_watch, .. } =
            mem::take(&mut self.transaction);
        if is_dirty {
            return Action::Reply(exec_abort("because of previous errors."));
        } else if has_lost_watch {
            return Action::Reply(Value::NullArray);
        }
        let queue = queue.unwrap_or_default();
        let before = queue.iter().any(Queued::changes_client).then(|| Before {
            labels: self.server.labels(self.id),
            database: self.database,
            account: self.login.account.clone(),
        });
        let Some(mut steps) = self.answer_locals(queue) else {
            before.into_iter().for_each(|before| self.undo(before));
            return Action::Reply(exec_abort("because its reply would be too long."));
        };
        self.awaited = before.map(|before| (number, Awaited::Exec(before)));
        let kind = CommandKind { is_watched: !watches.is_empty(), ..CommandKind::sized(bytes) };
        let kind = steps.iter().fold(kind, |kind, step| match step {
            Step::Call(call) => kind.and(call),
            Step::Answered(_) => CommandKind { fetches: true, ..kind },
            Step::Select(_) | Step::Watched(..) | Step::Caller(_) => kind,
        });
        let (first, others): (Vec<_>, Vec<_>) =
            watches.into_iter().partition(|((database, _), _)| *database == 0);
        steps.extend(
            others.into_iter().map(|((database, _), watch)| Step::Watched(database, watch)),
        );
        let watches = first.into_iter().map(|(_, watch)| watch).collect();
        submit(kind, RequestKind::Exec(self.protocol, watches, steps.into()))
    }

    /// Runs the door's own commands of a transaction. `None` if their replies are too long.
    fn answer_locals(&mut self, queue: Vec<Queued>) -> Option<Vec<Step>> {
        let (mut steps, mut room) = (Vec::new(), REQUEST_BYTES_MAX);
        let (mut selected, mut caller) = (0, UNRESTRICTED);
        for queued in queue {
            if mem::replace(&mut selected, self.database) != self.database {
                steps.push(Step::Select(selected));
            }
            let value = match (self.withdrawal(&queued), queued) {
                (Some(error), _) => error,
                (None, Queued::Local(local, words)) => self.answer(local, &words),
                (None, Queued::Call(call)) => {
                    if call.runs_script() && mem::replace(&mut caller, self.caller()) != caller {
                        steps.push(Step::Caller(caller));
                    }
                    steps.push(Step::Call(call));
                    continue;
                }
            };
            let mut reply = Vec::new();
            value.encode(self.protocol, &mut reply, room).then_some(())?;
            room = room.saturating_sub(reply.len());
            steps.push(Step::Answered(reply.into()));
        }
        Some(steps)
    }

    /// The error for a command that its user may no longer run.
    fn withdrawal(&self, queued: &Queued) -> Option<Value> {
        let attempt = match queued {
            _ if self.login.is_unrestricted => return None,
            Queued::Call(call) => call.as_attempt(),
            Queued::Local(local, words) => Known::Local(local).attempt(words),
        };
        let cause = match self.denial(&attempt)? {
            Denial::Command => "no permission to execute the command or subcommand",
            Denial::Key(_) => "no permission to touch the specified keys",
            Denial::Channel(_) => "no permission to access one of the channels used as arguments",
        };
        let text = "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC \
                    call. This command is no longer allowed for the following reason";
        Some(Value::Error(format!("{text}: {cause}").into()))
    }
}

impl Queued {
    fn changes_client(&self) -> bool {
        matches!(self, Self::Local(local, _) if matches!(local.name, "auth" | "select") || local.name.starts_with("client|set"))
    }
}

impl MultiState {
    pub(super) fn held_bytes(&self) -> usize {
        self.queued_bytes + self.watched_bytes
    }

    /// `exec`, and the names of the commands.
    pub(super) fn outline(&self) -> Vec<Bytes> {
        let names = self.queue.iter().flatten().map(|queued| match queued {
            Queued::Call(call) => call.name(),
            Queued::Local(local, _) => local.name,
        });
        ["exec"].into_iter().chain(names).map(Bytes::from).collect()
    }

    pub(super) fn enqueue(&mut self, queued: Queued, bytes: usize) -> Result<Action, Value> {
        self.check_room(bytes)?;
        self.queued_bytes += bytes;
        self.queue.get_or_insert_default().push(queued);
        Ok(Action::Reply(Value::Status("QUEUED")))
    }

    /// A key that is watched already stays as it was first seen.
    pub(super) fn add(&mut self, database: u8, watches: Vec<Watch>) {
        for watch in watches {
            self.watches.entry((database, watch.key.clone())).or_insert_with_key(|(_, key)| {
                self.watched_bytes += key.len() + ARGUMENT_BYTES;
                watch
            });
        }
    }

    fn check_room(&self, bytes: usize) -> Result<(), Value> {
        if self.held_bytes() + bytes > REQUEST_BYTES_MAX {
            let text = format!("the transaction is over the limit of {REQUEST_BYTES_MAX} bytes");
            return Err(Value::error(text));
        }
        Ok(())
    }
}

/// Whether this is the array of a transaction's replies.
pub(super) fn has_run(reply: &Result<Reply, Error>) -> bool {
    match reply {
        Ok(Reply::Redis(Response(ResponseKind::Encoded(reply)))) => {
            matches!(**reply, [b'*', b'0'..=b'9', ..])
        }
        reply => matches!(reply, Ok(Reply::Redis(Response(ResponseKind::Attached(_))))),
    }
}

pub(super) fn exec_abort(cause: &str) -> Value {
    Value::Error(format!("EXECABORT Transaction discarded {cause}").into())
}
