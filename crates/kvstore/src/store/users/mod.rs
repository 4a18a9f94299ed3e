//! The users of the Redis front door. Of a password there is only its SHA-256.

mod selector;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub(crate) use self::selector::{CommandRule, Grant, KeyAccess, KeyPattern, Selector};
use crate::Bytes;

/// What all users may count together: each 256 bytes, and each name, password and rule 64 more than its length.
pub const USERS_BYTES_MAX: usize = 1 << 20;

/// The most passwords and rules of one user, and in one `ACL SETUSER`.
pub const RULES_MAX: usize = 1024;

const USER_BYTES: usize = 256;
const ITEM_BYTES: usize = 64;

pub(crate) const DEFAULT_NAME: &[u8] = b"default";

/// A user that is deleted and made again has another.
pub(crate) type UserId = u64;

/// Stands for a caller that no rule restricts.
pub(crate) const UNRESTRICTED: UserId = 0;
const DEFAULT_ID: UserId = 1;

pub(crate) type PasswordHash = [u8; 32];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Users {
    /// Drawn anew at each change, and zero before the first.
    pub(crate) revision: u64,
    pub(crate) by_id: BTreeMap<UserId, User>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct User {
    pub(crate) name: Bytes,
    pub(crate) is_enabled: bool,
    pub(crate) needs_no_password: bool,
    /// For `default`: the password in a node's `redis_password_file` is one of its own.
    pub(crate) has_file_password: bool,
    pub(crate) passwords: Vec<PasswordHash>,
    /// It may do what this permits, or any one of the others.
    pub(crate) root: Selector,
    pub(crate) selectors: Vec<Selector>,
}

/// One word of `ACL SETUSER`. Logs hold these.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Rule {
    Enable(bool),
    AddPassword(PasswordHash),
    RemovePassword {
        hash: PasswordHash,
        is_in_file: bool,
    },
    NoPassword,
    ResetPasswords,
    Grant(Grant),
    AddSelector(Vec<Grant>),
    ClearSelectors,
    Reset,
    /// One of Redis's that has nothing to do here.
    Idle,
}

/// Why a rule cannot be applied.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum RuleFault {
    NoSuchPassword,
    HasAllKeys,
    HasAllChannels,
    TooManyRules,
    TooManyBytes,
}

impl Default for Users {
    fn default() -> Self {
        let mut default = User { name: DEFAULT_NAME.into(), ..User::default() };
        Rule::opening().iter().for_each(|rule| _ = default.apply(rule));
        Self { revision: 0, by_id: [(DEFAULT_ID, default)].into() }
    }
}

impl Users {
    /// Applies all `rules` or none. A user that is new gets an id made of `random`. An error has the place
    /// of the rule that is at fault.
    pub(crate) fn set(
        &mut self,
        name: &Bytes,
        rules: &[Rule],
        random: u64,
    ) -> Result<(), (usize, RuleFault)> {
        let old = self.by_id.iter().find(|(_, user)| user.name == *name);
        let (id, mut user) = match old {
            Some((&id, user)) => (id, user.clone()),
            None => (random.max(DEFAULT_ID + 1), User { name: name.clone(), ..User::default() }),
        };
        let mut count = 0;
        for (place, rule) in rules.iter().enumerate() {
            count += if let Rule::AddSelector(grants) = rule { 1 + grants.len() } else { 1 };
            let applied =
                if count > RULES_MAX { Err(RuleFault::TooManyRules) } else { user.apply(rule) };
            applied.map_err(|fault| (place, fault))?;
        }
        let others = self.by_id.iter().filter(|(other, _)| **other != id).map(|(_, it)| it.bytes());
        if user.item_lengths().count() > RULES_MAX {
            return Err((rules.len(), RuleFault::TooManyRules));
        } else if others.sum::<usize>() + user.bytes() > USERS_BYTES_MAX {
            return Err((rules.len(), RuleFault::TooManyBytes));
        }
        self.by_id.insert(id, user);
        self.revision = random.max(1);
        Ok(())
    }

    /// Returns how many there were. `default` stays.
    pub(crate) fn delete(&mut self, names: &[Bytes], random: u64) -> usize {
        let (before, names) = (self.by_id.len(), std::collections::BTreeSet::from_iter(names));
        self.by_id.retain(|&id, user| id == DEFAULT_ID || !names.contains(&user.name));
        if self.by_id.len() < before {
            self.revision = random.max(1);
        }
        before - self.by_id.len()
    }

    /// Whether they are as a new cluster has them.
    pub(crate) fn are_initial(&self) -> bool {
        self.revision == 0 || self.by_id == Self::default().by_id
    }
}

impl Rule {
    /// Those that make `default` what it is at first.
    pub(crate) fn opening() -> Vec<Self> {
        let grants = [Grant::AllKeys(true), Grant::AllChannels(true), Grant::AllCommands(true)];
        let first = [Self::Reset, Self::Enable(true), Self::NoPassword];
        first.into_iter().chain(grants.map(Self::Grant)).collect()
    }
}

impl User {
    pub(crate) fn is_default(&self) -> bool {
        *self.name == *DEFAULT_NAME
    }

    pub(crate) fn is_unrestricted(&self) -> bool {
        self.all_selectors().any(Selector::permits_everything)
    }

    pub(crate) fn all_selectors(&self) -> impl Iterator<Item = &Selector> {
        [&self.root].into_iter().chain(&self.selectors)
    }

    fn apply(&mut self, rule: &Rule) -> Result<(), RuleFault> {
        match *rule {
            Rule::Enable(is_enabled) => self.is_enabled = is_enabled,
            Rule::AddPassword(hash) => {
                self.needs_no_password = false;
                self.passwords.extend((!self.passwords.contains(&hash)).then_some(hash));
            }
            Rule::RemovePassword { hash, is_in_file } => {
                let is_the_files = is_in_file && self.has_file_password;
                if !is_the_files && !self.passwords.contains(&hash) {
                    return Err(RuleFault::NoSuchPassword);
                }
                self.passwords.retain(|other| *other != hash);
                self.has_file_password &= !is_the_files;
                self.needs_no_password = false;
            }
            Rule::NoPassword | Rule::ResetPasswords => {
                self.needs_no_password = *rule == Rule::NoPassword;
                self.has_file_password = self.needs_no_password && self.is_default();
                self.passwords.clear();
            }
            Rule::Grant(ref grant) => self.root.apply(grant)?,
            Rule::AddSelector(ref grants) => {
                let mut selector = Selector::default();
                grants.iter().try_for_each(|grant| selector.apply(grant))?;
                self.selectors.push(selector);
            }
            Rule::ClearSelectors => self.selectors.clear(),
            Rule::Reset => *self = Self { name: self.name.clone(), ..Self::default() },
            Rule::Idle => {}
        }
        Ok(())
    }

    /// Of its passwords, rules and selectors.
    fn item_lengths(&self) -> impl Iterator<Item = usize> {
        let passwords = self.passwords.iter().map(|hash| hash.len());
        let rules = self.all_selectors().flat_map(Selector::rule_lengths);
        passwords.chain(rules).chain(self.selectors.iter().map(|_| 0))
    }

    fn bytes(&self) -> usize {
        let items = self.item_lengths().chain([self.name.len()]);
        USER_BYTES + items.map(|len| ITEM_BYTES + len).sum::<usize>()
    }
}
