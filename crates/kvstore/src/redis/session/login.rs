//! `AUTH`, and the little that a client may do before it.

use ring::digest;

use super::context::Account;
use super::local::LocalResult;
use super::{Action, Session};
use crate::Bytes;
use crate::redis::limits::{LOGIN_BYTES_MAX, LOGIN_TRIES_MAX};
use crate::redis_commands::keyword;
use crate::redis_commands::value::Value;
use crate::store::users::{DEFAULT_NAME, PasswordHash, User};

/// The commands that need no login, and the two words at which a connection is closed.
const OPEN_TO_ALL: [&[u8]; 6] = [b"auth", b"hello", b"quit", b"reset", b"post", b"host:"];

/// Who a client is.
pub(super) struct Login {
    pub(super) account: Option<Account>,
    /// Without one: how many more requests it may send.
    tries_left: u8,
    /// It has given no password. Whether it needs one is not certain until this check has passed.
    pub(super) presumed_until: Option<u64>,
    /// It is logged in for certain, and may do everything.
    pub(super) is_unrestricted: bool,
}

impl Default for Login {
    fn default() -> Self {
        let (account, presumed_until, is_unrestricted) = Default::default();
        Self { account, tries_left: LOGIN_TRIES_MAX, presumed_until, is_unrestricted }
    }
}

impl Session {
    pub(crate) fn is_logged_in(&self) -> bool {
        self.login.account.is_some()
    }

    /// Takes the login back. That gives a stranger no further tries.
    pub(super) fn log_out(&mut self) {
        let has_file = self.server.password.is_some();
        self.presume_default((!has_file).then(|| self.door.checks.next()));
    }

    /// Makes the client `default`, if that needs no password.
    pub(super) fn presume_default(&mut self, until: Option<u64>) {
        let is_open = |it: &Account| it.user.is_enabled && self.needs_no_password(&it.user);
        let account = self.door.account(DEFAULT_NAME).filter(is_open);
        let account = account.filter(|it| self.server.count_login(self.id, &it.user.name));
        self.assume(account, until);
    }

    pub(super) fn assume(&mut self, account: Option<Account>, presumed_until: Option<u64>) {
        let is_unrestricted = presumed_until.is_none()
            && account.as_ref().is_some_and(|it| it.user.is_unrestricted());
        self.login = Login { account, presumed_until, is_unrestricted, ..self.login };
    }

    /// What becomes of a request from a client that has not logged in, unless it may run.
    pub(super) fn screen_stranger(&mut self, words: &[Bytes], counts: bool) -> Option<Action> {
        let Some(left) = self.login.tries_left.checked_sub(counts.into()) else {
            let last = error("NOAUTH Authentication required, and too many requests came without.");
            return Some(Action::Close(Some(last)));
        };
        self.login.tries_left = left;
        let may_run = OPEN_TO_ALL.contains(&&*keyword(&words[0]));
        (!may_run).then(|| Action::Reply(error("NOAUTH Authentication required.")))
    }

    /// What becomes of an unfinished request of so many `bytes`, unless it may wait for its rest.
    pub(crate) fn screen_part(&self, bytes: usize) -> Option<Action> {
        let last = || error("NOAUTH Authentication required, before a request of this size.");
        (!self.is_logged_in() && bytes > LOGIN_BYTES_MAX).then(|| Action::Close(Some(last())))
    }

    /// Takes the words after `AUTH`.
    pub(super) fn log_in(&mut self, words: &[Bytes]) -> LocalResult {
        let (account, guess) = match words {
            [guess] => (self.door.account(DEFAULT_NAME), guess),
            [name, guess] => (self.door.account(name), guess),
            _ => return Err(Value::syntax_error()),
        };
        if words.len() == 1 && account.as_ref().is_some_and(|it| self.needs_no_password(&it.user)) {
            return Err(Value::error(
                "AUTH <password> called without any password configured for the default user. \
                 Are you sure your configuration is correct?",
            ));
        }
        let hash = sha256(guess);
        let accepts = |Account { user, .. }: &Account| {
            let is_in_file = user.has_file_password && self.is_in_file(guess);
            let is_right = is_in_file || user.passwords.contains(&hash);
            user.is_enabled && (is_right || self.needs_no_password(user))
        };
        let Some(account) = account.clone().filter(accepts) else {
            // An unknown user's name stays out of the logs too: people put their password in its place.
            self.server.complain(self.from, &"the password or the user is wrong");
            self.note_wrong_login(account.map(|it| it.user.name.clone()));
            return Err(error("WRONGPASS invalid username-password pair or user is disabled."));
        };
        if !self.server.count_login(self.id, &account.user.name) {
            return Err(Value::error("max number of clients reached"));
        }
        self.assume(Some(account), None);
        self.login.tries_left = LOGIN_TRIES_MAX;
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

    /// With a `redis_password_file`, nothing that a client does opens the port to strangers as `default`.
    pub(super) fn needs_no_password(&self, user: &User) -> bool {
        user.needs_no_password && !(user.is_default() && self.server.password.is_some())
    }

    pub(super) fn is_in_file(&self, guess: &[u8]) -> bool {
        self.server.password.as_ref().is_some_and(|password| password.matches(guess))
    }
}

pub(super) fn sha256(bytes: &[u8]) -> PasswordHash {
    let mut hash = PasswordHash::default();
    hash.copy_from_slice(digest::digest(&digest::SHA256, bytes).as_ref());
    hash
}

pub(super) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn error(text: &str) -> Value {
    Value::Error(text.as_bytes().into())
}
