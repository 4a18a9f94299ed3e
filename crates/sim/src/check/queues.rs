//! Queues of numbered jobs, which Redis clients push to and take from by blocking pops.

use super::redis::Answer;
use super::{Property, Verdict};

/// A list and a sorted set.
pub(crate) const QUEUES: usize = 2;

pub(crate) struct Job {
    pub(crate) queue: usize,
    pub(crate) push: Answer,
    /// How many replies have held it.
    pub(crate) pops: usize,
}

#[derive(Default)]
pub(crate) struct QueueHistory {
    /// By number.
    pub(crate) jobs: Vec<Job>,
    /// By queue: the pops that may have taken a job without telling.
    pub(crate) unknown_pops: [usize; QUEUES],
    /// At the end, all that was left has been popped.
    pub(crate) is_drained: bool,
}

impl QueueHistory {
    /// A cluster that `was_replaced` has lost its queues.
    pub(crate) fn check(&self, was_replaced: bool) -> Verdict {
        for (number, job) in self.jobs.iter().enumerate() {
            if job.pops > 1 {
                return Property::ExactlyOnce
                    .violated(format_args!("job {number} was popped twice"));
            } else if job.pops > 0 && job.push == Answer::NotDone {
                return Property::NotDone
                    .violated(format_args!("job {number} was not to be pushed"));
            }
        }
        for (queue, &unknown) in self.unknown_pops.iter().enumerate() {
            let is_lost = |job: &&Job| {
                job.queue == queue && job.pops == 0 && matches!(job.push, Answer::Done(_))
            };
            let lost = self.jobs.iter().filter(is_lost).count();
            if lost > unknown && self.is_drained && !was_replaced {
                return Property::Linearizability.violated(format_args!(
                    "queue {queue} has lost {lost} jobs, and {unknown} of its pops have an unknown outcome"
                ));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_job_is_popped_once_unless_a_pop_has_an_unknown_outcome() {
        let violated = |push, pops, unknown_pops| {
            let history = QueueHistory {
                jobs: vec![Job { queue: 1, push, pops }],
                unknown_pops,
                is_drained: true,
            };
            history.check(false).err().map(|violation| violation.property)
        };
        let done = Answer::Done(Duration::ZERO);
        assert_eq!([violated(done, 1, [0, 0]), violated(done, 0, [0, 1])], [None; 2]);
        assert_eq!(violated(done, 2, [0, 0]), Some(Property::ExactlyOnce));
        assert_eq!(violated(done, 0, [1, 0]), Some(Property::Linearizability));
        assert_eq!(violated(Answer::NotDone, 1, [0, 0]), Some(Property::NotDone));
    }
}
