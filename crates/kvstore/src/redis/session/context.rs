//! What the sessions of one door share: its meters, and the users and the nodes as it knows them.
//!
//! The door asks the cluster for its settings once a second, and whenever a request waits for that. Such
//! a *check* is a linearizable read. So once one has passed, the door's users are no older than its start.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use psmr_runtime::Reason;

use super::meters::DoorMeters;
use super::topology::Topology;
use crate::Bytes;
use crate::store::users::{User, UserId, Users};

pub(crate) struct DoorContext {
    pub(crate) topology: RefCell<Topology>,
    pub(super) users: RefCell<KnownUsers>,
    pub(crate) checks: Checks,
    pub(crate) is_healthy: Cell<bool>,
    pub(crate) meters: Arc<DoorMeters>,
    /// As of the latest event or turn.
    pub(crate) now: Cell<Duration>,
    /// When a brief command last went into the slow log.
    pub(super) brief_logged_at: Cell<Option<Duration>>,
}

pub(super) struct KnownUsers {
    revision: u64,
    pub(super) by_name: BTreeMap<Bytes, Account>,
}

#[derive(Clone)]
pub(super) struct Account {
    pub(super) id: UserId,
    pub(super) user: Rc<User>,
}

/// They count from one, and only one is under way at a time.
#[derive(Default)]
pub(crate) struct Checks {
    started: Cell<u64>,
    passed: Cell<u64>,
    /// The latest that has ended, if it has failed.
    failed: RefCell<Option<(u64, Reason)>>,
    /// No request runs until this one has passed.
    required: Cell<u64>,
    pub(crate) is_wanted: Cell<bool>,
}

impl DoorContext {
    pub(crate) fn new(meters: Arc<DoorMeters>) -> Self {
        let users = KnownUsers::from(Users::default()).into();
        let (topology, checks, is_healthy, now, brief_logged_at) = Default::default();
        Self { topology, users, checks, is_healthy, meters, now, brief_logged_at }
    }

    pub(crate) fn users_revision(&self) -> u64 {
        self.users.borrow().revision
    }

    pub(crate) fn adopt(&self, users: Users) {
        self.users.replace(users.into());
    }

    pub(super) fn account(&self, name: &[u8]) -> Option<Account> {
        self.users.borrow().by_name.get(name).cloned()
    }
}

impl From<Users> for KnownUsers {
    fn from(Users { revision, by_id }: Users) -> Self {
        let entry = |(id, user): (_, User)| (user.name.clone(), Account { id, user: user.into() });
        Self { revision, by_name: by_id.into_iter().map(entry).collect() }
    }
}

impl Checks {
    pub(crate) fn start(&self) {
        self.started.update(|count| count + 1);
        self.is_wanted.set(false);
    }

    pub(crate) fn end(&self, outcome: Result<(), Reason>) {
        if outcome.is_ok() {
            self.passed.set(self.started.get());
        }
        self.failed.replace(outcome.err().map(|reason| (self.started.get(), reason)));
    }

    /// The door's users may be out of date.
    pub(crate) fn require_another(&self) {
        self.required.set(self.next());
    }

    #[inline]
    pub(crate) fn are_current(&self) -> bool {
        self.has_passed(self.required.get())
    }

    /// The number of the first that starts from now on.
    pub(super) fn next(&self) -> u64 {
        self.started.get() + 1
    }

    #[inline]
    pub(super) fn has_passed(&self, number: u64) -> bool {
        self.passed.get() >= number
    }

    /// `None` until the check with this `number`, or a later one, has ended. It is then wanted.
    pub(super) fn outcome(&self, number: u64) -> Option<Result<(), Reason>> {
        match &*self.failed.borrow() {
            _ if self.has_passed(number) => Some(Ok(())),
            Some((failed, reason)) if *failed >= number => Some(Err(reason.clone())),
            _ => {
                self.is_wanted.update(|is_wanted| is_wanted || self.started.get() < number);
                None
            }
        }
    }

    /// Why the latest that has ended has failed.
    pub(crate) fn failure(&self) -> Option<Reason> {
        self.failed.borrow().as_ref().map(|(_, reason)| reason.clone())
    }
}
