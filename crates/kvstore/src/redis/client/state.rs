//! What the clients of one door have in common.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use psmr_runtime::Reason;

use super::errands::Errands;
use super::lines::Lines;
use super::subscriber::TopicChanges;
use super::throttle::Throttle;
use crate::redis::limits::{
    HELD_BYTES_MAX, LONG_BYTES, LONG_REPLIES_BYTES_MAX, LONG_REQUESTS_BYTES_MAX, REQUEST_BYTES_MAX,
};

use crate::redis::session::DoorMeters;

/// The requests that these let in take at most a quarter of the door's memory.
const PERMITS_MAX: usize = HELD_BYTES_MAX / 4 / REQUEST_BYTES_MAX;

/// Counts until it is dropped.
pub(super) type Permit = Rc<()>;

/// What all of a door's clients go by.
pub(crate) struct DoorState {
    /// The node's, as it was last observed.
    pub(crate) health: Result<(), String>,
    /// Something has gone wrong since a `PING` last found the cluster to serve.
    pub(crate) in_doubt: bool,
    pub(crate) is_draining: bool,
    /// It has drained for so long that it waits out no more pauses.
    pub(crate) is_impatient: bool,
    /// Why its clients are being sent to another node.
    pub(crate) steering: Option<Reason>,
    /// Its clients hold over half of what they may.
    pub(crate) is_short_of_memory: bool,
    permits: Permit,
    pub(super) long_requests: Throttle,
    /// Of those that are expected to be long.
    pub(super) long_replies: Throttle,
    pub(crate) overrun: ReplyOverrun,
    pub(crate) topic_changes: TopicChanges,
    pub(crate) lines: Lines,
    pub(crate) errands: Errands,
    pub(crate) meters: Arc<DoorMeters>,
    /// As of the latest event or turn.
    pub(crate) now: Duration,
}

impl DoorState {
    pub(crate) fn new(meters: Arc<DoorMeters>) -> Self {
        Self {
            health: Ok(()),
            in_doubt: true,
            is_draining: false,
            is_impatient: false,
            steering: None,
            is_short_of_memory: false,
            permits: Permit::default(),
            long_requests: Throttle::new(LONG_REQUESTS_BYTES_MAX),
            long_replies: Throttle::new(LONG_REPLIES_BYTES_MAX),
            overrun: ReplyOverrun::default(),
            topic_changes: TopicChanges::default(),
            lines: Lines::default(),
            errands: Errands::default(),
            meters,
            now: Duration::ZERO,
        }
    }

    pub(super) fn take_permit(&self) -> Option<Permit> {
        (Rc::strong_count(&self.permits) <= PERMITS_MAX).then(|| self.permits.clone())
    }

    pub(crate) fn throttles(&mut self) -> [&mut Throttle; 2] {
        [&mut self.long_requests, &mut self.long_replies]
    }

    /// Rises whenever a long command starts.
    pub(crate) fn long_bytes_started(&self) -> u64 {
        self.long_requests.started_bytes() + self.long_replies.started_bytes()
    }
}

/// The bytes of recent replies beyond those expected. Short replies wear them down, so that a long
/// value among many short ones disturbs nothing.
#[derive(Default)]
pub(crate) struct ReplyOverrun(usize);

impl ReplyOverrun {
    #[inline]
    pub(super) fn note_reply(&mut self, bytes: usize, expected_bytes: usize) {
        self.0 = (self.0 + bytes).saturating_sub(expected_bytes + LONG_BYTES);
    }

    /// Whether it is time to act.
    pub(crate) fn take(&mut self) -> bool {
        let is_excessive = self.0 > LONG_REPLIES_BYTES_MAX / 4;
        self.0 = if is_excessive { 0 } else { self.0 };
        is_excessive
    }
}
