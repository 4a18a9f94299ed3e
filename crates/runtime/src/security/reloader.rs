//! Keeps certificates and a password in step with their files.

use std::time::Duration;

use super::{Credentials, Password, SecurityError};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
/// The files are read at most this often.
pub(crate) const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

/// Takes on files that have changed, unless they are of no use, and warns daily of a coming expiry.
pub(crate) struct Reloader {
    pub(crate) credentials: Option<Credentials>,
    password: Option<Password>,
    /// What is wrong with the files as they are now.
    pub(crate) errors: Vec<SecurityError>,
    reload_at: Duration,
    remind_at: Duration,
}

impl Reloader {
    pub(crate) fn new(credentials: Option<Credentials>, password: Option<Password>) -> Self {
        let (errors, reload_at, remind_at) = Default::default();
        Self { credentials, password, errors, reload_at, remind_at }
    }

    pub(crate) fn reload(&mut self, now: Duration) {
        if now < self.reload_at {
            return;
        }
        self.reload_at = now + RELOAD_INTERVAL;
        let outcomes = self.credentials.iter_mut().map(Credentials::reload);
        let outcomes = outcomes.chain(self.password.iter().map(Password::reload));
        let errors = Vec::from_iter(outcomes.filter_map(Result::err));
        for error in errors.iter().filter(|error| !self.errors.contains(error)) {
            tracing::warn!("{error}; what was read before stays in use");
        }
        self.errors = errors;
    }

    pub(crate) fn remind(&mut self, now: Duration) {
        if now >= self.remind_at {
            self.remind_at = now + DAY;
            self.credentials.iter().for_each(Credentials::warn_of_expiry);
        }
    }
}
