//! One set of commands, with the keys and the channels that they may be used on.

use serde::{Deserialize, Serialize};

use super::RuleFault;
use crate::Bytes;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Selector {
    /// For the commands that no rule names.
    pub(crate) has_all_commands: bool,
    /// The last that names a command decides.
    pub(crate) commands: Vec<CommandRule>,
    pub(crate) has_all_keys: bool,
    pub(crate) keys: Vec<KeyPattern>,
    pub(crate) has_all_channels: bool,
    pub(crate) channels: Vec<Bytes>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct CommandRule {
    pub(crate) allows: bool,
    /// In lower case: `@category`, `command`, or `command|first-argument`.
    pub(crate) target: Bytes,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct KeyPattern {
    pub(crate) pattern: Bytes,
    pub(crate) access: KeyAccess,
}

/// With neither, a command only learns of a key's presence, type or size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct KeyAccess {
    pub(crate) reads: bool,
    pub(crate) writes: bool,
}

/// A change to a selector. The first three give all or nothing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Grant {
    AllCommands(bool),
    AllKeys(bool),
    AllChannels(bool),
    Commands(CommandRule),
    Keys(KeyPattern),
    Channels(Bytes),
}

impl KeyAccess {
    pub(crate) fn covers(self, needed: Self) -> bool {
        (self.reads || !needed.reads) && (self.writes || !needed.writes)
    }
}

impl Selector {
    pub(super) fn permits_everything(&self) -> bool {
        let has_commands = self.has_all_commands && self.commands.iter().all(|rule| rule.allows);
        has_commands && self.has_all_keys && self.has_all_channels
    }

    pub(super) fn apply(&mut self, grant: &Grant) -> Result<(), RuleFault> {
        match *grant {
            Grant::AllCommands(all) => (self.has_all_commands, self.commands) = (all, Vec::new()),
            Grant::AllKeys(all) => (self.has_all_keys, self.keys) = (all, Vec::new()),
            Grant::AllChannels(all) => (self.has_all_channels, self.channels) = (all, Vec::new()),
            Grant::Commands(ref new) => {
                self.commands.retain(|old| {
                    !matches!(old.target.strip_prefix(&*new.target), Some([] | [b'|', ..]))
                });
                if new.allows != self.has_all_commands || !self.commands.is_empty() {
                    self.commands.push(new.clone());
                }
            }
            Grant::Keys(_) if self.has_all_keys => return Err(RuleFault::HasAllKeys),
            Grant::Keys(ref new) => match self.keys.iter_mut().find(|it| it.pattern == new.pattern)
            {
                Some(KeyPattern { access, .. }) => {
                    access.reads |= new.access.reads;
                    access.writes |= new.access.writes;
                }
                None => self.keys.push(new.clone()),
            },
            Grant::Channels(_) if self.has_all_channels => return Err(RuleFault::HasAllChannels),
            Grant::Channels(ref new) if self.channels.contains(new) => {}
            Grant::Channels(ref new) => self.channels.push(new.clone()),
        }
        Ok(())
    }

    pub(super) fn rule_lengths(&self) -> impl Iterator<Item = usize> {
        let commands = self.commands.iter().map(|rule| &rule.target);
        let keys = self.keys.iter().map(|keys| &keys.pattern);
        commands.chain(keys).chain(&self.channels).map(|text| text.len())
    }
}
