//! `AUTH`, and the little that a client may do before it.

use super::local::LocalResult;
use super::{Action, Session};
use crate::Bytes;
use crate::redis::limits::{LOGIN_BYTES_MAX, LOGIN_TRIES_MAX};
use crate::redis_commands::keyword;
use crate::redis_commands::value::Value;

/// The commands that need no login, and the two words at which a connection is closed.
const OPEN_TO_ALL: [&[u8]; 6] = [b"auth", b"hello", b"quit", b"reset", b"post", b"host:"];

impl Session {
    pub(crate) fn is_logged_in(&self) -> bool {
        self.tries_left.is_none()
    }

    /// Takes the login back, if there is a password. That gives a stranger no further tries.
    pub(super) fn log_out(&mut self) {
        self.tries_left =
            self.tries_left.or(self.server.password.as_ref().map(|_| LOGIN_TRIES_MAX));
    }

    /// What becomes of a request from a client that has not logged in, unless it may run.
    #[cold]
    pub(super) fn screen(&mut self, words: &[Bytes]) -> Option<Action> {
        let Some(left) = self.tries_left?.checked_sub(1) else {
            let last = error("NOAUTH Authentication required, and too many requests came without.");
            return Some(Action::Close(Some(last)));
        };
        self.tries_left = Some(left);
        let may_run = OPEN_TO_ALL.contains(&&*keyword(&words[0]));
        (!may_run).then(|| Action::Reply(error("NOAUTH Authentication required.")))
    }

    /// What becomes of an unfinished request of so many `bytes`, unless it may wait for its rest.
    pub(crate) fn screen_part(&self, bytes: usize) -> Option<Action> {
        let last = || error("NOAUTH Authentication required, before a request of this size.");
        (!self.is_logged_in() && bytes > LOGIN_BYTES_MAX).then(|| Action::Close(Some(last())))
    }

    /// Takes the words after `AUTH`. There is one user, `default`.
    pub(super) fn log_in(&mut self, words: &[Bytes]) -> LocalResult {
        let (user, guess) = match (words, &self.server.password) {
            ([_], None) => {
                return Err(Value::error(
                    "AUTH <password> called without any password configured for the default user. \
                     Are you sure your configuration is correct?",
                ));
            }
            ([guess], _) => (&b"default"[..], guess),
            ([user, guess], _) => (&**user, guess),
            _ => return Err(Value::syntax_error()),
        };
        let is_right = self.server.password.as_ref().is_none_or(|password| password.matches(guess));
        if !is_right || user != b"default" {
            // The user's name stays out of the log too: people put their password in its place.
            self.server.complain(self.from, &"the password or the user is wrong");
            return Err(error("WRONGPASS invalid username-password pair or user is disabled."));
        }
        if !self.server.count_login(self.id) {
            return Err(Value::error("max number of clients reached"));
        }
        self.tries_left = None;
        Ok(Value::OK)
    }

    pub(super) fn require_login_for_hello(&self) -> Result<(), Value> {
        self.is_logged_in().then_some(()).ok_or_else(|| {
            error(
                "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
                 HELLO AUTH <user> <pass> option can be used to authenticate the client and select \
                 the RESP protocol version at the same time",
            )
        })
    }
}

fn error(text: &str) -> Value {
    Value::Error(text.as_bytes().into())
}
