//! smoltcp's time, which runs faster than real time.
//!
//! smoltcp never resends in less than a second, and that cannot be set: one lost packet would stall
//! a connection long enough to cause an election. At ten times the speed it resends after 100 ms,
//! which is still above the 40 ms by which Linux delays an acknowledgement on a fast network.

use std::time::Duration;

use smoltcp::time;

const SPEED: u32 = 10;

pub(super) struct Clock(std::time::Instant);

impl Clock {
    pub(super) fn start() -> Clock {
        Clock(std::time::Instant::now())
    }

    pub(super) fn now(&self) -> time::Instant {
        time::Instant::ZERO + span(self.0.elapsed())
    }

    /// The real time that is left until `deadline`.
    pub(super) fn until(&self, deadline: time::Instant) -> Duration {
        let now = self.now();
        Duration::from(deadline.max(now) - now) / SPEED
    }
}

/// How long `real` is on this clock.
pub(super) fn span(real: Duration) -> time::Duration {
    (real * SPEED).into()
}
