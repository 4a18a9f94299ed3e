//! Names for the simulated threads, each of which has its own schedule and its own connections.

use std::fmt;
use std::ops::{BitOr, Not};

pub(crate) const WORKERS_MAX: usize = 8;
pub(crate) const NODES_MAX: usize = 8;
const THREADS_PER_NODE: usize = WORKERS_MAX + 3;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Thread {
    Worker { node: usize, index: usize },
    Control { node: usize },
    Snapshotter { node: usize },
    Maintainer { node: usize },
    Client { index: usize },
    Operator,
}

impl Thread {
    /// Every [`number`](Self::number) is below this.
    pub(crate) const COUNT: usize = u128::BITS as usize;

    pub(crate) fn number(self) -> usize {
        match self {
            Self::Worker { node, index } => node * THREADS_PER_NODE + index,
            Self::Control { node } => node * THREADS_PER_NODE + WORKERS_MAX,
            Self::Snapshotter { node } => node * THREADS_PER_NODE + WORKERS_MAX + 1,
            Self::Maintainer { node } => node * THREADS_PER_NODE + WORKERS_MAX + 2,
            Self::Operator => Self::COUNT - 1,
            Self::Client { index } => NODES_MAX * THREADS_PER_NODE + index,
        }
    }

    pub(crate) fn from_number(number: usize) -> Self {
        match (number / THREADS_PER_NODE, number % THREADS_PER_NODE) {
            _ if number == Self::COUNT - 1 => Self::Operator,
            (NODES_MAX.., _) => Self::Client { index: number - NODES_MAX * THREADS_PER_NODE },
            (node, index @ ..WORKERS_MAX) => Self::Worker { node, index },
            (node, WORKERS_MAX) => Self::Control { node },
            (node, place) if place == WORKERS_MAX + 1 => Self::Snapshotter { node },
            (node, _) => Self::Maintainer { node },
        }
    }

    pub(crate) fn node(self) -> Option<usize> {
        Some(self.number() / THREADS_PER_NODE).filter(|&node| node < NODES_MAX)
    }

    pub(crate) fn is_worker(self) -> bool {
        matches!(self, Self::Worker { .. })
    }
}

impl fmt::Debug for Thread {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Worker { node, index } => write!(formatter, "n{node}.w{index}"),
            Self::Control { node } => write!(formatter, "n{node}.control"),
            Self::Snapshotter { node } => write!(formatter, "n{node}.snapshotter"),
            Self::Maintainer { node } => write!(formatter, "n{node}.maintainer"),
            Self::Operator => write!(formatter, "operator"),
            Self::Client { index } => write!(formatter, "c{index}"),
        }
    }
}

/// A set of threads, for a fault to strike. `|` joins two, and `!` gives all the others.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Threads(u128);

impl Threads {
    pub(crate) const ALL: Self = Self(u128::MAX);
    /// Every client.
    pub const CLIENTS: Self = Self(u128::MAX << (NODES_MAX * THREADS_PER_NODE));

    /// Every thread of a node.
    pub fn of_node(node: usize) -> Self {
        Self(((1 << THREADS_PER_NODE) - 1) << (node * THREADS_PER_NODE))
    }

    /// One worker of a node.
    pub fn of_worker(node: usize, index: usize) -> Self {
        Thread::Worker { node, index }.into()
    }

    /// One client.
    pub fn of_client(index: usize) -> Self {
        Thread::Client { index }.into()
    }

    pub(crate) fn contains(self, thread: Thread) -> bool {
        self.0 >> thread.number() & 1 == 1
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = Thread> {
        (0..Thread::COUNT).map(Thread::from_number).filter(move |&thread| self.contains(thread))
    }
}

impl From<Thread> for Threads {
    fn from(thread: Thread) -> Self {
        Self(1 << thread.number())
    }
}

impl BitOr for Threads {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Not for Threads {
    type Output = Self;

    fn not(self) -> Self {
        Self(!self.0)
    }
}

/// Names whole nodes, and all clients, as one.
impl fmt::Debug for Threads {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.count_ones() > u128::BITS / 2 {
            return write!(formatter, "all but {:?}", !*self);
        }
        let nodes = (0..NODES_MAX).map(|node| (format!("n{node}"), Self::of_node(node)));
        let (mut list, mut rest) = (formatter.debug_list(), *self);
        for (name, whole) in nodes.chain([("clients".into(), Self::CLIENTS)]) {
            if *self | whole == *self {
                list.entry(&format_args!("{name}"));
                rest.0 &= !whole.0;
            }
        }
        list.entries(rest.iter()).finish()
    }
}
