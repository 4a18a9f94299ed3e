//! Numbered messages that Redis clients publish on one channel, and what its subscribers get.

use std::collections::BTreeSet;
use std::time::Duration;

use super::redis::Answer;
use super::{Property, Verdict};

pub(crate) struct Message {
    /// It was not sent before.
    pub(crate) drawn_at: Duration,
    pub(crate) outcome: Answer,
}

/// It lasts as long as its connection.
pub(crate) struct Subscription {
    pub(crate) confirmed_at: Duration,
    pub(crate) numbers: Vec<usize>,
}

#[derive(Default)]
pub(crate) struct ChannelHistory {
    /// By number.
    pub(crate) messages: Vec<Message>,
    /// Each begins after the last has ended.
    pub(crate) subscriptions: Vec<Subscription>,
}

impl ChannelHistory {
    pub(crate) fn check(&self) -> Verdict {
        self.subscriptions.iter().try_for_each(|subscription| self.check_one(subscription))
    }

    fn check_one(&self, Subscription { confirmed_at, numbers }: &Subscription) -> Verdict {
        let mut seen = BTreeSet::new();
        for &number in numbers {
            let Message { drawn_at, outcome } = self.messages[number];
            let is_missed = |(other, message): &(usize, &Message)| {
                message.drawn_at > *confirmed_at
                    && matches!(message.outcome, Answer::Done(at) if at < drawn_at)
                    && !seen.contains(other)
            };
            if let Some((missed, _)) = self.messages.iter().enumerate().find(is_missed) {
                return Property::Waiting.violated(format_args!(
                    "a subscriber got message {number}, and not {missed} before"
                ));
            } else if !seen.insert(number) {
                return Property::Waiting
                    .violated(format_args!("a subscriber got message {number} twice"));
            } else if outcome == Answer::NotDone {
                return Property::NotDone
                    .violated(format_args!("message {number} was not to be published"));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::ms;

    #[test]
    fn a_subscriber_misses_and_repeats_no_message_after_its_confirmation() {
        let is_sound = |numbers: &[usize]| {
            let message = |at| Message { drawn_at: ms(at), outcome: Answer::Done(ms(at + 1)) };
            let subscriptions =
                vec![Subscription { confirmed_at: ms(15), numbers: numbers.into() }];
            ChannelHistory { messages: [10, 20, 30].map(message).into(), subscriptions }
                .check()
                .is_ok()
        };
        assert!(is_sound(&[0, 1, 2]) && is_sound(&[1]));
        assert!(!is_sound(&[2]) && !is_sound(&[2, 1]) && !is_sound(&[1, 1]));
    }
}
