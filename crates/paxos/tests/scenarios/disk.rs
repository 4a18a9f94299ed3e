//! What one member has synced.

use std::time::Duration;

use psmr_paxos::{Health, Record, Saved, Stream};

#[derive(Clone, Default)]
pub(crate) struct Disk {
    /// No sync ends while this is set.
    pub(crate) stalled: bool,
    pub(crate) entries: Vec<Vec<u8>>,
    state: Vec<u8>,
    /// The records of the member's present run.
    synced: u64,
}

impl Disk {
    pub(crate) fn sync(&mut self, stream: &mut Stream, now: Duration) {
        while let Some(record) = (!self.stalled).then(|| stream.poll_record()).flatten() {
            match record {
                Record::Entry { header, batch, .. } => {
                    self.entries.push([&header, batch.as_deref().unwrap_or(&[])].concat());
                }
                Record::State { bytes, .. } => self.state = bytes,
            }
            self.synced += 1;
        }
        stream.handle_synced(self.synced, now);
    }

    pub(crate) fn recover(&mut self, found: Health) -> Saved {
        let mut saved = Saved::default();
        self.entries.iter().for_each(|entry| saved.push(entry));
        self.state = saved.finish(&self.state, found).expect("the state decodes");
        (self.stalled, self.synced) = (false, 0);
        saved
    }
}
