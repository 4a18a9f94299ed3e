//! How a client mixes commands for one group with those for several, and what follows from that.

/// One-group commands follow others through `all` until so many windows of them have come without one
/// that needs several groups. The one wait after that costs little beside them.
const FOLLOWING_WINDOWS: u64 = 16;
/// Everything goes the widest way for so many windows at a time.
const WIDEST_WINDOWS: u64 = 64;
/// A sample has a window of commands, and at least so many.
const SAMPLE_MIN: u64 = 16;

/// Times here count the client's commands. A *window* is as many as it had unanswered when it last sent any.
#[derive(Default)]
pub(super) struct Mix {
    window: u64,
    sent_at: u64,
    /// When a command last needed several groups.
    needed_all_at: Option<u64>,
    widest_until: u64,
    /// Since this time, so many commands have gone through `all`, and so many of those have met an
    /// earlier one outside their own lane.
    sample_from: u64,
    wide: u64,
    diverted: u64,
}

impl Mix {
    /// A window may drain and fill at once, so what is unanswered between turns says little.
    pub(super) fn note_turn(&mut self, now: u64, unanswered: usize) {
        if now > self.sent_at {
            (self.window, self.sent_at) = (unanswered as u64, now);
        }
    }

    #[inline]
    fn window(&self, now: u64) -> u64 {
        self.window.max(now - self.sent_at)
    }

    #[inline]
    pub(super) fn note_needs_all(&mut self, now: u64) {
        self.needed_all_at = Some(now);
    }

    /// Takes note of a command that goes through `all`.
    ///
    /// If over a third do, and they often meet others on their keys, then looking keys up and waiting cost
    /// more than the one-group lanes save.
    #[inline]
    pub(super) fn note_wide(&mut self, now: u64, is_diverted: bool) {
        self.wide += 1;
        self.diverted += u64::from(is_diverted);
        self.sample_from = self.sample_from.min(now);
        let sample = now - self.sample_from;
        if sample >= SAMPLE_MIN.max(self.window) {
            if 3 * self.wide > sample && 64 * self.diverted > sample {
                self.widest_until = now + WIDEST_WINDOWS * self.window(now);
            }
            (self.sample_from, self.wide, self.diverted) = (now.max(self.widest_until), 0, 0);
        }
    }

    /// Whether a one-group command may follow another through `all`, and need not wait for it.
    #[inline]
    pub(super) fn may_follow(&self, now: u64) -> bool {
        self.needed_all_at.is_some_and(|at| now - at <= FOLLOWING_WINDOWS * self.window(now))
    }

    /// Whether every command takes one lane through `all`, as if it were on every key.
    #[inline]
    pub(super) fn keeps_to_widest(&self, now: u64) -> bool {
        now < self.widest_until && self.may_follow(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After two windows in which each `wide`th command needs `all`, and each `diverted`th meets another.
    fn after(wide: u64, diverted: u64) -> Mix {
        let mut mix = Mix::default();
        for now in (1..=2000).filter(|now| now % wide == 0) {
            mix.note_turn(now, 1000);
            mix.note_needs_all(now);
            mix.note_wide(now, now % diverted == 0);
        }
        mix
    }

    #[test]
    fn only_a_client_that_keeps_changing_lanes_takes_the_widest_and_not_for_good() {
        let keeps_to_widest = |mix: Mix| mix.keeps_to_widest(2001);
        assert_eq!(
            [after(2, 10), after(2, 500), after(10, 10)].map(keeps_to_widest),
            [true, false, false]
        );
        let (mut mix, later) = (after(2, 10), 2001 + FOLLOWING_WINDOWS * 1000);
        mix.note_turn(later - 1, 1000);
        assert!(mix.keeps_to_widest(later - 1) && !mix.keeps_to_widest(later));
    }
}
