//! What stands between two threads at the moment.

use std::time::Duration;

use fastrand::Rng;

use crate::random::RngExt;
use crate::thread::{Thread, Threads};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Effect {
    /// Nothing gets through. As in TCP, frames wait, and a connection that waits too long breaks.
    Cut,
    /// Each frame takes up to this much longer.
    Delay(Duration),
    /// A link of this length and width. Each connection has the whole rate to itself.
    Link(Link),
    /// Single frames between workers vanish, as they do at a full send queue.
    Loss { one_in: u32 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Link {
    /// One way.
    pub(crate) delay: Duration,
    pub(crate) bytes_per_second: u64,
}

impl Link {
    pub(super) const LOCAL: Self = Self { delay: Duration::ZERO, bytes_per_second: 1_000_000_000 };

    /// How long it takes to put so many `bytes` on the link.
    pub(super) fn transmission(self, bytes: usize) -> Duration {
        Duration::from_nanos(bytes as u64 * 1_000_000_000 / self.bytes_per_second.max(1))
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Obstacle {
    pub(crate) from: Threads,
    pub(crate) to: Threads,
    pub(crate) both_ways: bool,
    pub(crate) effect: Effect,
    pub(crate) until: Duration,
}

/// The way from one thread to another.
#[derive(Clone, Copy)]
pub(super) struct Route {
    pub(super) from: Thread,
    pub(super) to: Thread,
}

impl Route {
    pub(super) fn back(self) -> Self {
        Self { from: self.to, to: self.from }
    }

    pub(super) fn leads(self, from: Threads, to: Threads) -> bool {
        from.contains(self.from) && to.contains(self.to)
    }
}

pub(super) struct Conditions {
    pub(super) delay_max: Duration,
    pub(super) obstacles: Vec<Obstacle>,
}

impl Conditions {
    pub(super) fn is_cut(&self, route: Route, now: Duration) -> bool {
        self.effects(route, now).any(|effect| matches!(effect, Effect::Cut))
    }

    pub(super) fn delay(&self, route: Route, now: Duration, rng: &mut Rng) -> Duration {
        let extra = self.effects(route, now).filter_map(|effect| match effect {
            Effect::Delay(delay) => Some(delay),
            _ => None,
        });
        rng.up_to(self.delay_max + extra.max().unwrap_or_default())
    }

    /// The longest delay and the lowest rate on the way.
    pub(super) fn link(&self, route: Route, now: Duration) -> Link {
        self.effects(route, now).fold(Link::LOCAL, |worst, effect| match effect {
            Effect::Link(link) => Link {
                delay: worst.delay.max(link.delay),
                bytes_per_second: worst.bytes_per_second.min(link.bytes_per_second),
            },
            _ => worst,
        })
    }

    pub(super) fn drops(&self, route: Route, now: Duration, rng: &mut Rng) -> bool {
        let strikes = |effect| matches!(effect, Effect::Loss { one_in } if rng.one_in(one_in));
        route.from.is_worker() && route.to.is_worker() && self.effects(route, now).any(strikes)
    }

    fn effects(&self, route: Route, now: Duration) -> impl Iterator<Item = Effect> {
        let in_the_way = move |obstacle: &&Obstacle| {
            let Obstacle { from, to, both_ways, until, .. } = **obstacle;
            now < until && (route.leads(from, to) || both_ways && route.leads(to, from))
        };
        self.obstacles.iter().filter(in_the_way).map(|obstacle| obstacle.effect)
    }
}
