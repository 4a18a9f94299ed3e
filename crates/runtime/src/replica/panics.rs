//! Names the command that the service has panicked on, so that an operator can have it skipped.

use std::any::Any;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use serde_json::Value;

use crate::cluster::CommandId;
use crate::service::Service;
use crate::support::{decode, printable};

/// A panic in the service, and the command that caused it.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub struct ServicePanic {
    /// The command's variant and size, but not its contents, which may be secret.
    pub command: String,
    /// Absent for a read, which stops no node.
    pub id: Option<CommandId>,
    /// What the panic said.
    pub message: String,
}

impl ServicePanic {
    pub(super) fn new<S: Service>(bytes: &[u8], id: Option<CommandId>, panic: &dyn Any) -> Self {
        let describe = || serde_json::to_value(decode::<S::Command>(bytes)?).ok();
        let contents = catch_unwind(AssertUnwindSafe(describe)).ok().flatten().unwrap_or_default();
        tracing::debug!("the command that the service panicked on is {contents}");
        let variant = match &contents {
            Value::String(name) => Some(name),
            Value::Object(fields) if fields.len() == 1 => fields.keys().next(),
            _ => None,
        };
        // A command that is itself a text or a map looks the same, and is no variant.
        let is_name =
            |name: &&String| !bytes.windows(name.len().max(1)).any(|it| it == name.as_bytes());
        let variant = variant.filter(is_name).map_or(String::new(), |name| format!("`{name}` "));
        let message = panic.downcast_ref::<String>().map(String::as_str);
        let message = message.or_else(|| panic.downcast_ref().copied()).unwrap_or("no message");
        let command = printable(&format!("{variant}of {} bytes", bytes.len()));
        Self { command, id, message: printable(message) }
    }
}

impl fmt::Display for ServicePanic {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { command, id, message } = self;
        write!(formatter, "the service panicked ({message}) on a command {command}. ")?;
        match id {
            None => {
                formatter.write_str("It is a read, so its client is told, and the replica goes on")
            }
            Some(id) => write!(
                formatter,
                "It is in the log, and will run again: mend the service, or if every replica has \
                 stopped on it, add it to skip = [\"{id}\"] at the top of every node's cluster file"
            ),
        }
    }
}
