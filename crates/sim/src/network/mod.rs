//! A network that behaves like the TCP transport, with the same timeouts.

mod conditions;
mod pipe;
mod port;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::time::Duration;

use fastrand::Rng;

use crate::coverage::{Coverage, Reached};
use crate::layout::Site;
use crate::random::{RngExt, ms};
use crate::setup::Setup;
use crate::thread::{Thread, Threads};
use crate::timers::Timers;
use conditions::{Conditions, Route};
pub(crate) use conditions::{Effect, Link, Obstacle};
use pipe::{Pipe, Segment, opposite};
pub(crate) use port::Port;
use port::Socket;

/// A connection that gets nothing through for this long breaks.
const SILENCE_MAX: Duration = ms(5000);
const DIAL_TIMEOUT: Duration = ms(2000);
const RETRANSMIT_MAX: Duration = ms(200);

/// What a thread's machine does about a connection attempt.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Host {
    /// At this site, and silent at any that it had before.
    Listening(Site),
    Refusing,
    Silent,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Task {
    Dial { socket: usize },
    Deliver { pipe: usize },
}

/// All connections between all threads.
pub(crate) struct Fabric {
    rng: Rng,
    conditions: Conditions,
    timers: Timers<Task>,
    socket_bytes: usize,
    sockets: Vec<Socket>,
    pipes: Vec<Pipe>,
    /// By thread.
    hosts: Vec<Host>,
    /// By thread: a pipe for each segment that has arrived.
    readable: Vec<VecDeque<usize>>,
    /// The threads whose poll would return now.
    woken: Vec<Thread>,
    settles_at: Duration,
    pub(crate) coverage: Coverage,
}

impl Fabric {
    pub(crate) fn new(setup: &Setup, rng: Rng) -> Self {
        Self {
            rng,
            conditions: Conditions { delay_max: setup.pace.network, obstacles: Vec::new() },
            timers: Timers::new(),
            socket_bytes: setup.socket_bytes,
            sockets: Vec::new(),
            pipes: Vec::new(),
            hosts: vec![Host::Refusing; Thread::COUNT],
            readable: vec![VecDeque::new(); Thread::COUNT],
            woken: Vec::new(),
            settles_at: Duration::ZERO,
            coverage: Coverage::default(),
        }
    }

    /// The network as `thread` sees it.
    pub(crate) fn port(&mut self, thread: Thread, now: Duration) -> Port<'_> {
        Port { fabric: self, thread, now }
    }

    pub(crate) fn next_at(&self) -> Duration {
        self.timers.next_at()
    }

    /// Does the one thing that is due [next](Self::next_at).
    pub(crate) fn advance(&mut self, now: Duration) {
        match self.timers.pop() {
            Some(Task::Dial { socket }) => self.dial(socket, now),
            Some(Task::Deliver { pipe }) => self.deliver(pipe, now),
            None => {}
        }
    }

    pub(crate) fn pop_woken(&mut self) -> Option<Thread> {
        self.woken.pop()
    }

    /// When the last thread learns that a connection of its own has broken, or a slow link has
    /// delivered what it holds.
    pub(crate) fn settles_at(&self) -> Duration {
        self.settles_at
    }

    pub(crate) fn obstruct(&mut self, obstacle: Obstacle, now: Duration) {
        self.conditions.obstacles.retain(|obstacle| now < obstacle.until);
        self.conditions.obstacles.push(obstacle);
    }

    pub(crate) fn heal(&mut self, delay_max: Duration) {
        self.conditions = Conditions { delay_max, obstacles: Vec::new() };
    }

    /// Breaks about half of the connections between two sides. Each end notices in its own time.
    pub(crate) fn break_between(&mut self, (one, other): (Threads, Threads), now: Duration) {
        for pipe in 0..self.pipes.len() {
            let Pipe { route, ended, .. } = self.pipes[pipe];
            if !ended && route.leads(one, other) && self.rng.bool() {
                self.coverage.note(Reached::BrokenConnection);
                for pipe in [pipe, opposite(pipe)] {
                    let unnoticed = self.rng.between(ms(1), ms(500));
                    self.sever(pipe, now + unnoticed);
                }
            }
        }
    }

    pub(crate) fn listen(&mut self, site: Site) {
        let threads = Threads::of_node(site.node).iter();
        threads.for_each(|thread| self.hosts[thread.number()] = Host::Listening(site));
    }

    /// Ends every connection of `threads`, whose machine is `host` from now on.
    pub(crate) fn unplug(&mut self, threads: Threads, host: Host, now: Duration) {
        threads.iter().for_each(|thread| self.hosts[thread.number()] = host);
        for socket in 0..self.sockets.len() {
            if threads.contains(self.sockets[socket].owner)
                && let Some(pipe) = self.sockets[socket].close()
            {
                let unnoticed = if host == Host::Silent { SILENCE_MAX } else { ms(1) };
                let noticed_at = now + self.rng.up_to(unnoticed);
                self.sever(opposite(pipe), noticed_at);
            }
        }
    }

    fn dial(&mut self, socket: usize, now: Duration) {
        let Socket { owner, target: Some((site, index)), .. } = self.sockets[socket] else {
            return;
        };
        let target = Thread::Worker { node: site.node, index };
        let (route, inward) = (Route { from: owner, to: target }, self.pipes.len());
        let outward = opposite(inward);
        self.pipes.push(Pipe::new(route.back(), socket));
        self.pipes.push(Pipe::new(route, self.sockets.len()));
        self.sockets[socket].pipe = Some(inward);
        let is_unframed = self.sockets[socket].is_unframed;
        self.sockets.push_mut(Socket::new(target, None)).is_unframed = is_unframed;

        let cut = self.conditions.is_cut(route, now) || self.conditions.is_cut(route.back(), now);
        let (wait_max, kind) = match self.hosts[target.number()] {
            Host::Listening(home) if home == site && !cut => {
                self.sockets[self.pipes[outward].socket].pipe = Some(outward);
                self.transmit(outward, Segment::Open, now);
                return self.transmit(inward, Segment::Open, now);
            }
            Host::Refusing if !cut => (self.conditions.delay_max, ErrorKind::ConnectionRefused),
            _ => (DIAL_TIMEOUT, ErrorKind::TimedOut),
        };
        self.pipes[outward].ended = true;
        let failed_at = now + self.rng.up_to(wait_max);
        self.push(inward, failed_at, Link::LOCAL, Segment::Reset(kind));
    }

    /// Sends `segment`, unless the connection has broken unnoticed.
    fn transmit(&mut self, pipe: usize, segment: Segment, now: Duration) {
        if !self.pipes[pipe].ended {
            let route = self.pipes[pipe].route;
            let delay = self.conditions.delay(route, now, &mut self.rng);
            self.push(pipe, now + delay, self.conditions.link(route, now), segment);
        }
    }

    fn push(&mut self, pipe: usize, at: Duration, link: Link, segment: Segment) {
        let due = self.pipes[pipe].push(at, link, segment);
        if link != Link::LOCAL {
            self.coverage.note(Reached::FarFrame);
            self.settles_at = self.settles_at.max(due);
        }
        self.timers.add(due, Task::Deliver { pipe });
    }

    /// Loses the end of what travels in `pipe`, and tells its reader `at` that time.
    fn sever(&mut self, pipe: usize, at: Duration) {
        let kept = self.rng.usize(..=self.pipes[pipe].travelling.len());
        self.pipes[pipe].lose_after(kept);
        self.push(pipe, at, Link::LOCAL, Segment::Reset(ErrorKind::ConnectionReset));
        self.settles_at = self.settles_at.max(at);
    }

    fn deliver(&mut self, index: usize, now: Duration) {
        let pipe = &mut self.pipes[index];
        while let Some((due, segment)) = pipe.travelling.pop_front_if(|(due, _)| *due <= now) {
            if !matches!(segment, Segment::Reset(_)) && self.conditions.is_cut(pipe.route, now) {
                pipe.travelling.push_front((due, segment));
                return self.stall(index, now);
            }
            pipe.stalled_since = None;
            pipe.arrived_bytes += segment.bytes() as u64;
            pipe.arrived.push_back(segment);
            if self.sockets[pipe.socket].pipe == Some(index) {
                self.readable[pipe.route.to.number()].push_back(index);
                self.woken.push(pipe.route.to);
            } else {
                pipe.read();
            }
        }
    }

    /// The first segment of the pipe has met a cut.
    fn stall(&mut self, index: usize, now: Duration) {
        let pipe = &mut self.pipes[index];
        if now < *pipe.stalled_since.get_or_insert(now) + SILENCE_MAX {
            let due = now + self.rng.up_to(RETRANSMIT_MAX);
            pipe.travelling[0].0 = due;
            return self.timers.add(due, Task::Deliver { pipe: index });
        }
        self.coverage.note(Reached::BrokenConnection);
        for pipe in [index, opposite(index)] {
            self.pipes[pipe].lose_after(0);
            self.sever(pipe, now);
        }
    }
}
