//! A log on a simulated disk, beside a model of what it was given.

use std::sync::Arc;
use std::thread;

use fastrand::Rng;
use psmr_storage::{Disk, Error, Log, LogMaintainer, LogOptions, MemoryDisk, Recovery};

pub(crate) const NAME: &str = "stream";
pub(crate) const STATE_FILE: &str = "stream.state";
pub(crate) const OWNER: u64 = 7;
pub(crate) const PAGE: usize = 4096;
pub(crate) const SMALL: LogOptions = LogOptions { segment_bytes: 32 << 10 };

pub(crate) type Record = (u64, Vec<u8>);

pub(crate) fn for_seeds(count: u64, test: impl Fn(&mut Rng)) {
    struct Seed(u64);
    impl Drop for Seed {
        fn drop(&mut self) {
            if thread::panicking() {
                eprintln!("the seed was {}", self.0);
            }
        }
    }
    (0..count).map(Seed).for_each(|seed| test(&mut Rng::with_seed(seed.0)));
}

pub(crate) fn bytes(random: &mut Rng, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    random.fill(&mut bytes);
    bytes
}

pub(crate) fn new_disk(seed: u64) -> (MemoryDisk, Arc<dyn Disk>) {
    let memory = MemoryDisk::new(seed);
    (memory.clone(), Arc::new(memory))
}

pub(crate) fn read(disk: &Arc<dyn Disk>) -> Result<(Vec<Record>, Recovery), Error> {
    let mut records = Vec::new();
    let recovery = Log::read(disk, NAME, OWNER, |slot, bytes| records.push((slot, bytes.into())))?;
    Ok((records, recovery))
}

pub(crate) struct Open {
    pub(crate) log: Log,
    pub(crate) maintainer: LogMaintainer,
}

impl Open {
    pub(crate) fn new(disk: &Arc<dyn Disk>, options: LogOptions) -> Open {
        Log::create(disk, NAME, OWNER, options).unwrap();
        let (log, maintainer) = read(disk).unwrap().1.resume(&[], options).unwrap();
        Open { log, maintainer }
    }

    /// Returns whether there was anything to write.
    pub(crate) fn write_once(&mut self) -> Result<bool, Error> {
        let Some(write) = self.log.poll_write() else { return Ok(false) };
        assert!(self.log.poll_write().is_none(), "two writes are in flight");
        let result = write.perform();
        self.log.handle_written(write.buffer, result).map(|()| true)
    }

    pub(crate) fn settle(&mut self) -> Result<(), Error> {
        while self.write_once()? || self.log.wants_maintainer() {
            self.maintainer.work()?;
        }
        assert_eq!(self.log.synced(), self.log.appended());
        Ok(())
    }
}

enum Call {
    Append(Record),
    SetState(Vec<u8>),
}

/// One log through many starts.
pub(crate) struct Model {
    pub(crate) memory: MemoryDisk,
    pub(crate) disk: Arc<dyn Disk>,
    options: LogOptions,
    calls: Vec<Call>,
    /// How many of `calls` came before this start.
    inherited: usize,
    /// How many must survive.
    synced: usize,
    next_slot: u64,
    trim_slot: u64,
}

impl Model {
    pub(crate) fn new(random: &mut Rng) -> (Model, Open) {
        let (memory, disk) = new_disk(random.u64(..));
        let options = LogOptions { segment_bytes: 16 << random.u32(10..15) };
        let open = Open::new(&disk, options);
        let calls = vec![Call::SetState(Vec::new())];
        let model = Model {
            memory,
            disk,
            options,
            calls,
            inherited: 1,
            synced: 1,
            next_slot: 0,
            trim_slot: 0,
        };
        (model, open)
    }

    pub(crate) fn run(
        &mut self,
        open: &mut Open,
        steps: u32,
        random: &mut Rng,
    ) -> Result<(), Error> {
        for _ in 0..steps {
            match random.u8(..40) {
                0..14 => self.append(&mut open.log, random),
                14..16 => {
                    let state = unique(random, &[0, 100, 5000]);
                    open.log.set_state(&state);
                    self.calls.push(Call::SetState(state));
                }
                16 => {
                    self.trim_slot = random.u64(self.trim_slot..=self.next_slot);
                    open.log.trim(self.trim_slot);
                }
                17 => open.log.note_high_water(),
                18..22 => open.maintainer.work()?,
                _ => drop(open.write_once()?),
            }
            self.synced = self.inherited + open.log.synced() as usize;
        }
        Ok(())
    }

    pub(crate) fn settle(&mut self, open: &mut Open) {
        open.settle().unwrap();
        self.synced = self.calls.len();
    }

    fn append(&mut self, log: &mut Log, random: &mut Rng) {
        self.next_slot += 1;
        let back = if random.u8(..8) == 0 { random.u64(..20) } else { 0 };
        let slot = self.next_slot.saturating_sub(back);
        let record = unique(random, &[0, 0, 100, 100, 4025, 4025, 9000, 40_000]);
        let (first, second) = record.split_at(random.usize(..=record.len()));
        log.append(slot, &[first, second]);
        self.calls.push(Call::Append((slot, record)));
    }

    /// Whether this is what some prefix of the calls leaves, with all synced ones in it, less old
    /// records that were free to go.
    pub(crate) fn explains(&self, records: &[Record], state: &[u8]) -> bool {
        (self.synced..=self.calls.len()).any(|count| {
            let (mut expected, mut expected_state) = (Vec::new(), &[][..]);
            for call in &self.calls[..count] {
                match call {
                    Call::Append(record) => expected.push(record),
                    Call::SetState(state) => expected_state = state,
                }
            }
            let (gone, kept) = expected.split_at(expected.len().saturating_sub(records.len()));
            state == expected_state
                && kept.iter().copied().eq(records)
                && gone.iter().all(|(slot, _)| *slot < self.trim_slot)
        })
    }

    /// Resumes with a new state. Once that has worked, whatever was read has to stay.
    pub(crate) fn resume(
        &mut self,
        (records, recovery): (Vec<Record>, Recovery),
        state: &[u8],
    ) -> Result<Open, Error> {
        let (log, maintainer) = recovery.resume(state, self.options)?;
        self.calls = records.into_iter().map(Call::Append).collect();
        self.calls.push(Call::SetState(state.into()));
        (self.inherited, self.synced) = (self.calls.len(), self.calls.len());
        Ok(Open { log, maintainer })
    }
}

/// Random bytes, a few more than one of `lengths`.
fn unique(random: &mut Rng, lengths: &[usize]) -> Vec<u8> {
    let length = random.choice(lengths).unwrap() + random.usize(8..32);
    bytes(random, length)
}
