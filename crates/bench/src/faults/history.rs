//! What clients ask and hear, in terms that belong to no protocol.
//!
//! Keys come in families. A request stays within one, so each family's history can be checked alone.

use std::fmt;
use std::time::Duration;

/// Enough for most families to span groups.
pub(super) const FAMILY_KEYS: usize = 4;

pub(super) type Family = u64;

/// No two requests write the same one.
pub(super) type Value = u64;

/// What a key holds that does not exist. Writing it deletes the key.
pub(super) const ABSENT: Value = 0;

/// One for each key of a family.
pub(super) type Values = [Value; FAMILY_KEYS];

/// Some of a family's keys, a bit for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Keys(pub(super) u8);

impl Keys {
    pub(super) const ALL: Keys = Keys((1 << FAMILY_KEYS) - 1);

    pub(super) fn iter(self) -> impl Iterator<Item = usize> {
        (0..FAMILY_KEYS).filter(move |key| self.0 & 1 << key != 0)
    }

    pub(super) fn len(self) -> usize {
        self.iter().count()
    }

    /// Whether two states of a family agree on these keys.
    pub(super) fn agree(self, left: &Values, right: &Values) -> bool {
        self.iter().all(|key| left[key] == right[key])
    }
}

/// One atomic step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Request {
    pub(super) family: Family,
    pub(super) keys: Keys,
    pub(super) action: Action,
}

/// What is done to all of a request's keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Read,
    /// Writes without reading.
    Write(Value),
    /// Reads, then writes.
    Swap(Value),
    /// Reads, then writes if it has found what it expects.
    Replace {
        expected: Values,
        value: Value,
    },
}

impl Request {
    /// The value that it may write.
    pub(super) fn value(&self) -> Option<Value> {
        match self.action {
            Action::Read => None,
            Action::Write(value) | Action::Swap(value) | Action::Replace { value, .. } => {
                Some(value)
            }
        }
    }

    /// What it makes of a family that holds `values`.
    pub(super) fn apply(&self, mut values: Values) -> Values {
        let held = match &self.action {
            Action::Replace { expected, .. } => self.keys.agree(expected, &values),
            _ => true,
        };
        if let Some(value) = self.value().filter(|_| held) {
            self.keys.iter().for_each(|key| values[key] = value);
        }
        values
    }
}

/// What a client hears.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    /// An [`Action::Write`] is done.
    Written,
    /// Any other action is done, and found these. Keys that it does not name count as absent.
    Found(Values),
    NotDone,
    Unknown,
    /// A reply that fits no state of the store, in words.
    Nonsense(String),
}

/// One line of a history.
#[derive(Clone, Debug)]
pub(super) struct Record {
    pub(super) client: usize,
    /// Since the run began.
    pub(super) called: Duration,
    pub(super) returned: Duration,
    /// Its place among the requests that were called with it, if they must take effect in that order.
    pub(super) place: Option<usize>,
    pub(super) request: Request,
    pub(super) outcome: Outcome,
}

impl Record {
    pub(super) fn found(&self) -> Option<&Values> {
        if let Outcome::Found(values) = &self.outcome { Some(values) } else { None }
    }
}

impl fmt::Display for Record {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Record { client, request: Request { family, keys, action }, outcome, .. } = self;
        let [called, returned] = [self.called, self.returned].map(|time| time.as_secs_f64());
        let keys = Vec::from_iter(keys.iter());
        let place = self.place.map_or(String::new(), |place| format!(", place {place}"));
        write!(
            formatter,
            "{called:.6} to {returned:.6} s, client {client}{place}, family {family}, keys {keys:?}: \
             {action:?} -> {outcome:?}"
        )
    }
}
