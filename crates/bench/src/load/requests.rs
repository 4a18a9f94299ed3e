//! Which commands the clients send, and what they accept as replies.

use std::collections::VecDeque;

use psmr_kvstore::{Bytes, Command, Error, Operation, Reply, Transaction};
use smallvec::{SmallVec, smallvec};

use super::keys::Keys;
use crate::options::{Parameters, Shares, Sizes, Workload};

const MULTI_PUT_KEYS: usize = 10;

/// One command, with what it takes to check the reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Request {
    pub(super) kind: Kind,
    pub(super) key: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// An insert before the measurement, which may find its key left by an earlier run.
    Load,
    Read,
    Update,
    Insert,
    Delete,
    /// Its `key` is the number of loaded keys, from which it draws its own.
    MultiPut,
}

impl Request {
    /// `salt` is the random half of any value that the command writes.
    #[inline]
    pub(super) fn command(self, sizes: Sizes, salt: u32) -> Command {
        let (key, value) = (sized_key(self.key, sizes), || sized_value(self.key, sizes, salt));
        match self.kind {
            Kind::Load | Kind::Insert => Command::insert(key, value()),
            Kind::Read => Command::read(key),
            Kind::Update => Command::update(key, value()),
            Kind::Delete => Command::delete(key),
            Kind::MultiPut => multi_put(self.key, sizes, salt),
        }
    }

    /// Whether a sound store could have given `reply`.
    #[inline]
    pub(super) fn accepts(self, reply: &Result<Reply, Error>) -> bool {
        match (self.kind, reply) {
            (Kind::Read, Ok(Reply::Value(bytes))) => is_value_of(self.key, bytes),
            (Kind::MultiPut, Ok(Reply::Transaction { held, reads })) => *held && reads.is_empty(),
            (Kind::Read | Kind::MultiPut, _) => false,
            (_, Ok(Reply::Done)) | (Kind::Load, Err(Error::Exists)) => true,
            _ => false,
        }
    }

    /// Describes a reply that was not accepted.
    pub(super) fn complaint(self, reply: &impl super::driver::Answer) -> String {
        match reply.refusal() {
            None => format!("a command on key {:#018x} got a wrong reply", self.key),
            Some(cause) => format!("a command on key {:#018x} was refused: {cause}", self.key),
        }
    }
}

fn multi_put(loaded: u64, sizes: Sizes, salt: u32) -> Command {
    let mut random = fastrand::Rng::with_seed(salt.into());
    let put = |_| {
        let key = loaded_key(random.u64(..loaded));
        Operation::Put { key: sized_key(key, sizes), value: sized_value(key, sizes, salt) }
    };
    let puts = (0..MULTI_PUT_KEYS).map(put).collect();
    Command::Transaction(Box::new(Transaction::new(Vec::new(), puts, Vec::new())))
}

/// Loaded keys have a lower half of zero. That leaves room for inserts all over the tree, with no
/// need to delete a key that a read expects.
pub(super) fn loaded_key(number: u64) -> u64 {
    number << 32
}

pub(super) fn loaded_number(key: u64) -> u64 {
    key >> 32
}

/// Four random bytes, then four of a hash of those and the key: it does not compress, and it fits
/// no other key.
pub(super) fn value(key: u64, salt: u32) -> [u8; 8] {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let salt = u64::from(salt);
    let mixed = (key ^ salt).wrapping_mul(ODD);
    let seal = (mixed ^ mixed >> 32).wrapping_mul(ODD) >> 32;
    (salt << 32 | seal).to_be_bytes()
}

/// Holds ordinary sizes without an allocation.
type Scratch = SmallVec<[u8; 128]>;

/// All keys share what precedes their last eight bytes.
#[inline]
fn sized_key(key: u64, Sizes { key_bytes, .. }: Sizes) -> Bytes {
    if key_bytes == 8 {
        return key.to_be_bytes().into();
    }
    let mut bytes: Scratch = smallvec![b'k'; key_bytes];
    bytes[key_bytes - 8..].copy_from_slice(&key.to_be_bytes());
    bytes[..].into()
}

/// A [`value`] that also seals the length, and then its first byte again and again.
#[inline]
fn sized_value(key: u64, Sizes { value_bytes, .. }: Sizes, salt: u32) -> Bytes {
    let word = value(key ^ (value_bytes as u64 - 8), salt);
    if value_bytes == 8 {
        return word.into();
    }
    let mut bytes: Scratch = smallvec![word[0]; value_bytes];
    bytes[..8].copy_from_slice(&word);
    bytes[..].into()
}

#[inline]
fn is_value_of(key: u64, bytes: &[u8]) -> bool {
    bytes.split_first_chunk().is_some_and(|(&word, rest): (&[u8; 8], _)| {
        let [a, b, c, d, ..] = word;
        word == value(key ^ rest.len() as u64, u32::from_be_bytes([a, b, c, d]))
            && rest.iter().fold(true, |all, &byte| all & (byte == a))
    })
}

/// The endless stream of one thread's requests. Each of them has exactly one right kind of reply.
#[derive(Debug)]
pub(super) struct Requests {
    random: fastrand::Rng,
    keys: Keys,
    shares: Shares,
    /// The one request, if the workload is multi-put.
    multi_put: Option<Request>,
    /// With `serial`, this keeps inserted keys apart from loaded ones and from each other.
    thread_mark: u64,
    /// Starts at random, to miss the keys that an interrupted run has left.
    serial: u32,
    /// Keys whose insert was confirmed and whose delete is still to come, oldest first.
    inserted: VecDeque<u64>,
    delete_next: bool,
}

impl Requests {
    pub(super) fn new(parameters: &Parameters, thread: usize) -> Requests {
        Requests {
            random: fastrand::Rng::new(),
            keys: Keys::new(parameters.keys, parameters.zipf),
            shares: parameters.workload_shares(),
            multi_put: (parameters.workload == Workload::MultiPut)
                .then_some(Request { kind: Kind::MultiPut, key: parameters.keys }),
            thread_mark: (thread as u64 + 1) << 24,
            serial: fastrand::u32(..),
            // Inserts get ahead of deletes only while all of the surplus is in flight.
            inserted: VecDeque::with_capacity(parameters.in_flight(thread) + 1),
            delete_next: false,
        }
    }

    #[inline]
    pub(super) fn draw(&mut self) -> Request {
        if let Some(request) = self.multi_put {
            return request;
        }
        let key = loaded_key(self.keys.draw(&mut self.random));
        let percentile = self.random.f64() * 100.0;
        if percentile < self.shares.read {
            Request { kind: Kind::Read, key }
        } else if percentile < self.shares.read + self.shares.update {
            Request { kind: Kind::Update, key }
        } else {
            self.insert_or_delete(key)
        }
    }

    fn insert_or_delete(&mut self, neighbour: u64) -> Request {
        if self.delete_next
            && let Some(key) = self.inserted.pop_front()
        {
            self.delete_next = false;
            return Request { kind: Kind::Delete, key };
        }
        self.delete_next = true;
        self.serial = self.serial.wrapping_add(1) & 0xff_ffff;
        Request { kind: Kind::Insert, key: neighbour | self.thread_mark | u64::from(self.serial) }
    }

    /// Notes that `request` got a right reply.
    #[inline]
    pub(super) fn confirm(&mut self, request: Request) {
        if request.kind == Kind::Insert {
            self.inserted.push_back(request.key);
        }
    }

    /// The keys that were inserted and not deleted.
    pub(super) fn into_inserted(self) -> Vec<u64> {
        self.inserted.into()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn read_of(bytes: &[u8]) -> Result<Reply, Error> {
        Ok(Reply::Value(bytes.into()))
    }

    #[test]
    fn a_read_takes_only_a_value_written_for_its_key() {
        let read = Request { kind: Kind::Read, key: loaded_key(7) };
        let right = value(read.key, 0xdead_beef);
        assert!(read.accepts(&read_of(&right)));

        for other in (0..100_000).filter(|&number| number != 7) {
            assert!(!read.accepts(&read_of(&value(loaded_key(other), 0xdead_beef))), "{other}");
        }
        for bit in 0..64 {
            let flipped = u64::from_be_bytes(right) ^ 1 << bit;
            assert!(!read.accepts(&read_of(&flipped.to_be_bytes())), "bit {bit}");
        }
        let longer = [&right[..], &[0]].concat();
        for wrong in [&[][..], &right[..4], &longer, &[0; 8]] {
            assert!(!read.accepts(&read_of(wrong)), "{wrong:?}");
        }
        assert!(!read.accepts(&Ok(Reply::Done)));
        assert!(!read.accepts(&Err(Error::NotFound)));
    }

    #[test]
    fn a_long_value_is_checked_to_its_end() {
        let read = Request { kind: Kind::Read, key: loaded_key(7) };
        let sizes = Sizes { key_bytes: 40, value_bytes: 100 };
        let Command::Update { key, value } =
            Request { kind: Kind::Update, ..read }.command(sizes, 5)
        else {
            panic!("no update")
        };
        assert_eq!((key.len(), value.len()), (40, 100));
        assert!(read.accepts(&read_of(&value)) && !read.accepts(&read_of(&value[..99])));
        assert!(!read.accepts(&read_of(&[&value[..99], &[!value[99]]].concat())));
    }

    #[test]
    fn a_write_takes_only_done_but_a_loaded_key_may_exist() {
        for kind in [Kind::Load, Kind::Update, Kind::Insert, Kind::Delete] {
            let write = Request { kind, key: 7 };
            assert!(write.accepts(&Ok(Reply::Done)));
            assert!(!write.accepts(&read_of(&value(7, 1))));
            assert!(!write.accepts(&Err(Error::NotFound)));
            assert_eq!(write.accepts(&Err(Error::Exists)), kind == Kind::Load);
        }
    }

    #[test]
    fn a_multi_put_writes_loaded_keys_with_values_that_reads_accept() {
        let Command::Transaction(transaction) = multi_put(1000, Sizes::LEAST, 7) else {
            panic!("no transaction")
        };
        assert_eq!(transaction.then.len(), MULTI_PUT_KEYS);
        for operation in transaction.then {
            let Operation::Put { key, value } = operation else { panic!("{operation:?}") };
            let key = u64::from_be_bytes(*key.as_array().unwrap());
            assert!(key == loaded_key(loaded_number(key)) && loaded_number(key) < 1000);
            assert!(Request { kind: Kind::Read, key }.accepts(&read_of(&value)));
        }
    }

    #[test]
    fn a_mixed_stream_keeps_its_shares_and_suits_a_sound_store() {
        let parameters =
            Parameters { workload: Workload::Mixed, keys: 3, threads: 2, ..Parameters::default() };
        let loaded: BTreeSet<u64> = (0..3).map(loaded_key).collect();
        let mut store = loaded.clone();
        let mut threads = [0, 1].map(|thread| Requests::new(&parameters, thread));
        let mut counts = [0_u32; 5];
        for turn in 0..1000 {
            let requests = &mut threads[turn % 2];
            let window: Vec<_> = (0..100).map(|_| requests.draw()).collect();
            for request in window {
                assert!(match request.kind {
                    Kind::Load | Kind::Insert => store.insert(request.key),
                    Kind::Read | Kind::Update => loaded.contains(&request.key),
                    Kind::Delete => store.remove(&request.key),
                    Kind::MultiPut => false,
                });
                counts[request.kind as usize] += 1;
                requests.confirm(request);
            }
        }
        for (count, expected) in counts.into_iter().zip([0, 50_000, 40_000, 5_000, 5_000]) {
            assert!(count.abs_diff(expected) <= expected / 10, "{counts:?}");
        }

        for key in threads.into_iter().flat_map(Requests::into_inserted) {
            assert!(store.remove(&key));
        }
        assert_eq!(store, loaded);
    }
}
