//! Keeps a door's settings and users up to date, by [checks](crate::redis::session::DoorContext). These also
//! tell it of an outage before its clients do.

use std::mem;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use psmr_runtime::step::Proxy;
use psmr_runtime::{Error, Reason};

use crate::redis::client::{ProxyResult, Tag};
use crate::redis::limits::{CHECK_INTERVAL, STEERING_TIMEOUT, USERS_AGE_MAX};
use crate::redis::session::{DoorContext, Server};
use crate::redis_commands::request::{Request, RequestKind, Response, ResponseKind};
use crate::redis_commands::users::{UsersRequest, UsersResponse};
use crate::store::users::Users;
use crate::{Command, KvStore, Reply};

pub(super) struct Checker {
    server: Arc<Server>,
    pub(super) context: Rc<DoorContext>,
    stage: Stage,
    started_at: Duration,
    /// When the users count as out of date, unless a check passes before.
    pub(super) expires_at: Duration,
    /// How often this node's clients had changed the users, when the door last looked.
    changes: u64,
    /// These two are since the door has last cleared them.
    pub(super) has_new_users: bool,
    pub(super) has_failed: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Idle,
    /// The proxy has a question.
    Asking,
    /// The settings have shown that the users have changed.
    NeedsUsers,
}

impl Checker {
    pub(super) fn new(server: Arc<Server>, context: Rc<DoorContext>) -> Self {
        let (started_at, expires_at, changes, has_new_users, has_failed) = Default::default();
        let stage = Stage::Idle;
        Self { server, context, stage, started_at, expires_at, changes, has_new_users, has_failed }
    }

    /// Comes before any request is taken. The node may just have been frozen.
    #[inline]
    pub(super) fn note_time(&mut self, now: Duration) {
        let changes = self.server.changes_of_users();
        if now > self.expires_at || changes != self.changes {
            (self.expires_at, self.changes) = (now + USERS_AGE_MAX, changes);
            self.context.checks.require_another();
        }
    }

    pub(super) fn turn(&mut self, proxy: &mut Proxy<KvStore>, now: Duration) {
        let checks = &self.context.checks;
        let is_urgent = !checks.are_current() || !self.context.is_healthy.get();
        let interval = if is_urgent { CHECK_INTERVAL / 20 } else { CHECK_INTERVAL };
        let is_due = now >= self.started_at + interval;
        let question = match self.stage {
            Stage::Idle if is_due || checks.is_wanted.get() => RequestKind::MemoryLimit,
            Stage::NeedsUsers => RequestKind::Users(UsersRequest::Read.into()),
            Stage::Idle => return,
            Stage::Asking => return self.has_failed |= now >= self.started_at + CHECK_INTERVAL,
        };
        let tag = Tag { client: Tag::CHECK, number: 0 }.pack();
        let taken = proxy.submit(&Command::Redis(Request(question)), tag);
        if taken == Err(Error::NotDone(Reason::WindowFull)) {
            return;
        } else if mem::replace(&mut self.stage, Stage::Asking) == Stage::Idle {
            checks.start();
            self.started_at = now;
        }
        if let Err(error) = taken {
            self.finish(Err(error), now);
        }
    }

    pub(super) fn finish(&mut self, result: ProxyResult, now: Duration) {
        self.stage = Stage::Idle;
        let outcome = match result {
            Ok(Ok(Reply::Redis(Response(ResponseKind::Users(response))))) => match *response {
                UsersResponse::All(users) => {
                    self.adopt(users);
                    Ok(())
                }
                _ => Err(Reason::Unrecognized),
            },
            Ok(Ok(reply)) if let Some(revision) = self.server.note_settings(&reply) => {
                match revision {
                    _ if revision == self.context.users_revision() => {}
                    0 => self.adopt(Users::default()),
                    _ => return self.stage = Stage::NeedsUsers,
                }
                Ok(())
            }
            Err(Error::NotDone(reason) | Error::Unknown(reason)) => Err(reason),
            _ => Err(Reason::Unrecognized),
        };
        match outcome {
            Ok(()) => self.expires_at = now + USERS_AGE_MAX,
            Err(_) => self.has_failed = true,
        }
        self.context.checks.end(outcome);
    }

    /// Why the cluster seems not to serve this door.
    pub(super) fn trouble(&self, now: Duration) -> Option<Reason> {
        let is_late = self.stage != Stage::Idle && now >= self.started_at + STEERING_TIMEOUT;
        let cause = || "the cluster is slow, or out of reach".into();
        let lateness =
            || is_late.then(|| Reason::Timeout { waited: STEERING_TIMEOUT, cause: cause() });
        self.context.checks.failure().or_else(lateness)
    }

    fn adopt(&mut self, users: Users) {
        self.context.adopt(users);
        self.has_new_users = true;
    }
}
