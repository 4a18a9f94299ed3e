//! Which requests the clients make.

use std::sync::atomic::{AtomicU64, Ordering};

use super::history::{
    ABSENT, Action, FAMILY_KEYS, Family, Keys, Outcome, Record, Request, Value, Values,
};

/// How many families are in use at a time. As a rule a client has one request in flight for each, so
/// few of a family's requests overlap.
const LANES: usize = 16;

/// The exception: so many requests on one family, whose order then shows.
const PIPELINE_MAX: usize = 4;

/// After so many requests a family gives way to a new one. The search for an order takes memory that
/// grows with the square of this.
const FAMILY_REQUESTS: u64 = 256;

/// A value in decimal is its client's number plus one, then a serial number.
const VALUES_PER_CLIENT: u64 = 1_000_000_000_000;

/// One round's families, which all clients share.
#[derive(Debug)]
pub(super) struct Families {
    first: Family,
    /// How many requests each lane has had.
    requests: [AtomicU64; LANES],
}

impl Families {
    /// In decimal, a family starts with its round.
    pub(super) fn of_round(round: u32) -> Families {
        Families { first: u64::from(round) * 1_000_000, requests: Default::default() }
    }

    fn take(&self, lane: usize) -> Family {
        let generation = self.requests[lane].fetch_add(1, Ordering::Relaxed) / FAMILY_REQUESTS;
        self.first + generation * LANES as u64 + lane as u64
    }
}

/// One client's requests.
#[derive(Debug)]
pub(super) struct Workload {
    random: fastrand::Rng,
    last_value: Value,
    /// What this client last knew of each lane's family.
    known: [(Family, Values); LANES],
}

impl Workload {
    pub(super) fn new(seed: u64, client: usize) -> Workload {
        let last_value = (client as u64 + 1) * VALUES_PER_CLIENT;
        let random = fastrand::Rng::with_seed(seed ^ last_value);
        Workload { random, last_value, known: Default::default() }
    }

    /// Requests to have in flight together. Often there is one, whose times are then exact.
    pub(super) fn draw(&mut self, families: &Families) -> Vec<Request> {
        if self.random.u8(..4) == 0 {
            let (lane, count) = (self.random.usize(..LANES), self.random.usize(2..=PIPELINE_MAX));
            return (0..count).map(|_| self.request(families.take(lane))).collect();
        }
        let count = if self.random.bool() { 1 } else { self.random.usize(2..=LANES) };
        let lanes = self.random.choose_multiple(0..LANES, count);
        lanes.into_iter().map(|lane| self.request(families.take(lane))).collect()
    }

    fn request(&mut self, family: Family) -> Request {
        let keys = match self.random.u8(..3) {
            0 => Keys(self.random.u8(1..=Keys::ALL.0)),
            _ => Keys(1 << self.random.usize(..FAMILY_KEYS)),
        };
        self.last_value += 1;
        let value = self.last_value;
        let action = match self.random.u8(..10) {
            0..3 => Action::Read,
            3..5 => Action::Write(value),
            5..8 => Action::Swap(value),
            _ => Action::Replace { expected: *self.known(family), value },
        };
        Request { family, keys, action }
    }

    /// Takes in an outcome, so that later replacements have a chance to succeed.
    pub(super) fn learn(&mut self, Record { request, outcome, .. }: &Record) {
        let known = self.known(request.family);
        match outcome {
            Outcome::Found(values) => request.keys.iter().for_each(|key| known[key] = values[key]),
            Outcome::Written => {}
            Outcome::NotDone | Outcome::Unknown | Outcome::Nonsense(_) => return,
        }
        *known = request.apply(*known);
    }

    fn known(&mut self, family: Family) -> &mut Values {
        let entry = &mut self.known[family as usize % LANES];
        if entry.0 != family {
            *entry = (family, [ABSENT; FAMILY_KEYS]);
        }
        &mut entry.1
    }
}
