//! The writes of a worker's logs, which its driver carries out.

use std::io;
use std::time::Duration;

use psmr_storage::Write;

use super::{Worker, sequencers_of};
use crate::folder::StorageError;
use crate::service::Service;

impl<S: Service> Worker<S> {
    /// The next write to start, with a token for [`handle_written`](Self::handle_written). It is to be
    /// synced too. Ask after each turn, until there is none.
    pub fn poll_write(&mut self) -> Option<(u64, Write)> {
        sequencers_of(&mut self.group, &mut self.duties).find_map(|sequencer| {
            let log = sequencer.log.as_mut()?;
            let write = log.poll_write();
            if log.wants_maintainer() {
                (self.context.wake_maintainer)();
            }
            let write = write?;
            sequencer.timing.note_write(self.clock.now);
            Some((sequencer.id as u64, write))
        })
    }

    /// Takes in that a write has been synced, or has failed.
    ///
    /// # Errors
    ///
    /// If it has failed. The node must stop, since nobody can tell what the disk holds now.
    pub fn handle_written(
        &mut self,
        token: u64,
        buffer: Vec<u8>,
        result: io::Result<()>,
        now: Duration,
    ) -> Result<(), StorageError> {
        let now =
            if self.context.formed().is_some() { self.clock.advance(now) } else { self.clock.now };
        if let Some(sequencer) = self.sequencer(token as usize)
            && let Some(log) = &mut sequencer.log
        {
            log.handle_written(buffer, result)?;
            sequencer.timing.note_sync(now);
            sequencer.stream.handle_synced(log.synced(), now);
        }
        Ok(())
    }
}
