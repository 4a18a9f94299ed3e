//! Transactions: comparisons, and then one of two lists of operations.

use psmr_runtime::Access;

use crate::collection::Kind;
use crate::limits::{TRANSACTION_STEPS_MAX, in_reply, reply_bytes_max, value_bytes_max};
use crate::store::hash::hash;
use crate::store::overlay::{Class, Overlay};
use crate::store::{Failure, check_key, check_value};
use crate::{Bytes, Comparison, Error, Layout, Operation, Reply, Transaction};

impl Transaction {
    /// One that runs `then` if all of `comparisons` hold, and else `otherwise`.
    pub fn new(
        comparisons: Vec<Comparison>,
        then: Vec<Operation>,
        otherwise: Vec<Operation>,
    ) -> Self {
        Self { comparisons, then, otherwise }
    }

    pub(super) fn access(&self, layout: Layout) -> Access {
        layout.access_to(self.keys().map(|key| hash(key)), self.only_reads()).keys_only()
    }

    pub(super) fn check_limits(&self, version: u32) -> Result<(), Error> {
        let steps = self.keys().count();
        if steps > TRANSACTION_STEPS_MAX {
            return Err(Error::TransactionTooLong { steps, limit: TRANSACTION_STEPS_MAX });
        }
        self.keys().try_for_each(|key| check_key(key))?;
        self.operations().try_for_each(|operation| match operation {
            Operation::Put { value, .. } => check_value(value, value_bytes_max(version)),
            Operation::Delete { .. } | Operation::Read { .. } => Ok(()),
        })
    }
}

pub(crate) fn execute(
    mut overlay: Overlay<'_, '_>,
    transaction: &Transaction,
) -> Result<Reply, Failure> {
    transaction.check_limits(overlay.state.version())?;
    overlay.prefetch(transaction.keys());
    let held = comparisons_hold(&mut overlay, transaction)?;
    let reads = run(&mut overlay, if held { &transaction.then } else { &transaction.otherwise })?;
    overlay.commit()?;
    Ok(Reply::Transaction { held, reads })
}

fn comparisons_hold(
    overlay: &mut Overlay<'_, '_>,
    transaction: &Transaction,
) -> Result<bool, Failure> {
    for comparison in &transaction.comparisons {
        let entry = match comparison {
            Comparison::Exists { key } | Comparison::Absent { key } => overlay.entry(key)?,
            _ => overlay.get(comparison.key())?,
        };
        if !comparison.holds(entry.as_ref().map(|entry| &entry.value)) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Returns what `operations` read.
fn run(
    overlay: &mut Overlay<'_, '_>,
    operations: &[Operation],
) -> Result<Vec<Option<Bytes>>, Failure> {
    let mut reads = Reads::new(overlay.state.version());
    for operation in operations {
        match operation {
            Operation::Put { key, value } => {
                overlay.put(key, value, None)?;
                overlay.notify(Class::Of(Kind::String), "set", key);
            }
            Operation::Delete { key } => {
                if overlay.remove(key)? {
                    overlay.notify(Class::Generic, "del", key);
                }
            }
            Operation::Read { key } => reads.push(overlay.value(key)?)?,
        }
    }
    Ok(reads.values)
}

/// What a transaction has read, within the limit on a reply.
pub(super) struct Reads {
    pub(super) values: Vec<Option<Bytes>>,
    reply_bytes: usize,
    limit: usize,
}

impl Reads {
    pub(super) fn new(version: u32) -> Self {
        Self { values: Vec::new(), reply_bytes: 0, limit: reply_bytes_max(version) }
    }

    pub(super) fn push(&mut self, value: Option<Bytes>) -> Result<(), Error> {
        self.reply_bytes += in_reply(value.as_ref().map_or(0, |value| value.len()));
        if self.reply_bytes > self.limit {
            return Err(Error::ReplyTooLong { limit: self.limit });
        }
        self.values.push(value);
        Ok(())
    }
}
