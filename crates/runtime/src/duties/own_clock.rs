//! Names this node's clock when it is wrong.

use std::time::Duration;

use super::Host;
use crate::service::Service;
use crate::time::{TOLERANCE_US, describe_error};

/// How long the status still names a clock that has been wrong.
const FAULT_SHOWS: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct OwnClock {
    /// When it was last wrong, and by how much.
    fault: Option<(Duration, i64)>,
    is_wrong: bool,
}

impl OwnClock {
    /// How far it has lately been ahead, if that was too far either way.
    pub(crate) fn recent_fault_us(&self) -> Option<i64> {
        self.fault.map(|(_, error_us)| error_us)
    }

    /// `now` is on the driver's clock.
    pub(crate) fn watch<S: Service>(
        &mut self,
        host: &mut Host<'_, S>,
        error_us: i64,
        now: Duration,
    ) {
        let meters = &host.context.meters.node;
        meters.clock_error_us.set(error_us.cast_unsigned());
        let was_wrong = std::mem::replace(&mut self.is_wrong, error_us.abs() > TOLERANCE_US);
        if !self.is_wrong {
            self.fault.take_if(|(at, _)| now > *at + FAULT_SHOWS);
            return;
        }
        self.fault = Some((now, error_us));
        if !was_wrong {
            meters.clock_faults.add(1);
            let text =
                format!("this node's clock is {}, and is not followed", describe_error(error_us));
            host.links.warnings.warn(text, now);
        }
    }
}
