//! Digests an audit's partitions with rests in between.
//!
//! Every replica starts on an audit at the same moment. If each took a core for the whole of it, no
//! quorum would be left undisturbed.

use std::time::Duration;

use crate::replica::FrozenSlice;
use crate::service::Service;
use crate::wire::Audit;

/// About ten times what a byte takes to encode.
const REST_PER_BYTE: Duration = Duration::from_nanos(30);
const REST_MIN: Duration = Duration::from_millis(1);
const REST_MAX: Duration = Duration::from_millis(50);

/// The audit that is under way, and when it goes on.
pub(super) struct Auditing<S: Service>(Option<(Box<FrozenSlice<S>>, Duration)>);

impl<S: Service> Auditing<S> {
    pub(super) fn new() -> Self {
        Self(None)
    }

    /// One that is still under way is finished at once, and returned.
    pub(super) fn start(
        &mut self,
        frozen_slice: Box<FrozenSlice<S>>,
        at: Duration,
    ) -> Option<Audit> {
        self.0.replace((frozen_slice, at))?.0.finish()
    }

    pub(super) fn due_at(&self) -> Option<Duration> {
        self.0.as_ref().map(|(_, at)| *at)
    }

    /// Returns the audit once it is finished.
    pub(super) fn turn(&mut self, now: Duration) -> Option<Audit> {
        let (frozen_slice, at) = self.0.as_mut().filter(|(_, at)| *at <= now)?;
        *at = now;
        while *at < now + REST_MIN {
            let Some(bytes) = frozen_slice.step() else { return self.0.take()?.0.finish() };
            *at += REST_MAX.min(REST_PER_BYTE * bytes.try_into().unwrap_or(u32::MAX));
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::multicast::Multicast;

    const PARTITIONS: usize = 100_000;

    fn frozen_slice() -> Box<FrozenSlice<Multicast>> {
        let encoding = (
            crate::version::Catalog::new(&Multicast::default(), PARTITIONS).into(),
            crate::version::Version::FIRST,
        );
        let partitions = vec![<_>::default(); PARTITIONS];
        Box::new(FrozenSlice::of_partitions(encoding, (0, 0), 0..PARTITIONS, partitions))
    }

    #[test]
    fn an_audit_rests_in_proportion_to_its_bytes_and_makes_up_for_no_delay() {
        let unpaced = frozen_slice().finish().unwrap();
        let rests = (REST_PER_BYTE * unpaced.bytes as u32).div_duration_f64(REST_MIN);
        assert!(rests > 5.0);
        for delay in [Duration::ZERO, Duration::from_secs(1)] {
            let (mut auditing, mut turns) = (Auditing::new(), 0.0);
            assert!(auditing.start(frozen_slice(), REST_MIN).is_none());
            let audit = loop {
                let due = auditing.due_at().unwrap();
                assert!(auditing.turn(due - REST_MIN).is_none());
                assert_eq!(auditing.due_at(), Some(due));
                turns += 1.0;
                if let Some(audit) = auditing.turn(due + delay) {
                    break audit;
                }
            };
            assert!((rests - turns).abs() <= 1.0, "{turns} turns for {rests} rests");
            assert_eq!(audit.digest, unpaced.digest);
        }
    }
}
