//! What outlasts a run of a node: its address, its disk, and the harm that it has taken.

use fastrand::Rng;
use psmr_paxos::NodeId;
use psmr_runtime::NodeConfig;
use psmr_storage::{Disk, MemoryDisk};

use super::budget::Condition;
use super::{Context, Node};
use crate::action::DiskFault;
use crate::coverage::Reached;
use crate::layout::Site;
use crate::setup::Setup;
use crate::workload::Workload;

pub(super) struct Machine<W: Workload> {
    pub(super) site: Site,
    pub(super) replica: bool,
    pub(super) disk: Option<MemoryDisk>,
    /// The disk as it once was, with the same incarnation.
    pub(super) snapshot: Option<MemoryDisk>,
    /// Absent while it is down.
    pub(super) node: Option<Node<W>>,
    /// That of its storage, once a node has run on that.
    pub(super) incarnation: Option<NodeId>,
    pub(super) condition: Condition,
    /// Its folder is a copy, and its node has not recovered since. It may count as lost as well.
    pub(super) is_put_back: bool,
    /// What its disk has been told to do.
    pub(super) fault: Option<DiskFault>,
    /// What its node runs when it next starts.
    pub(super) has_earlier_program: bool,
    /// How many clusters had formed when it first ran the later program.
    pub(super) later_from_cluster: Option<usize>,
    /// How far its wall clock is ahead, if it has ever been set.
    pub(super) clock_error_ms: Option<i64>,
}

impl<W: Workload> Machine<W> {
    pub(super) fn new(node: usize, replica: bool, setup: &Setup, rng: &mut Rng) -> Self {
        Self {
            site: Site::first(node),
            replica,
            disk: setup.has_disks().then(|| MemoryDisk::new(rng.u64(..))),
            snapshot: None,
            node: None,
            incarnation: None,
            condition: Condition::Sound,
            is_put_back: false,
            fault: None,
            has_earlier_program: false,
            later_from_cluster: None,
            clock_error_ms: None,
        }
    }

    pub(super) fn config(&self) -> NodeConfig {
        self.site.config(self.replica)
    }

    /// Harm is over once the node says that it takes its full part, and its disk knows that too.
    pub(super) fn note_recovery(&mut self, context: &mut Context<W>) {
        let recovered = self.node.as_ref().is_some_and(|node| node.is_member() && node.is_synced());
        if recovered && self.fault.is_none() {
            if self.condition == Condition::Lost {
                context.observer.note(self.site.node, Reached::Refilled, context.now);
            }
            (self.condition, self.is_put_back) = (Condition::Sound, false);
        }
    }

    /// Ends the process, which gets no chance to tidy its folder up.
    pub(super) fn kill(&mut self) {
        self.disk.iter().for_each(|disk| disk.stop_after(Some(0)));
        self.node = None;
        self.disk.iter().for_each(|disk| disk.stop_after(None));
    }

    pub(super) fn take_snapshot(&mut self, rng: &mut Rng) {
        self.snapshot = self.disk.as_ref().map(|disk| disk.duplicate(rng.u64(..), true));
    }

    /// Puts the snapshot back, as such or by copying its files. Returns whether there was one; if not,
    /// the folder is only moved.
    pub(super) fn put_back(&mut self, as_snapshot: bool, rng: &mut Rng) -> bool {
        let source = self.snapshot.as_ref().or(self.disk.as_ref());
        self.disk = source.map(|source| source.duplicate(rng.u64(..), as_snapshot));
        (self.fault, self.is_put_back) = (None, true);
        self.snapshot.is_some()
    }

    pub(super) fn is_writing_checkpoint(&self) -> bool {
        self.disk.as_ref().is_some_and(|disk| files(disk).any(|name| name == "checkpoint.tmp"))
    }

    pub(super) fn fail_disk(&mut self, fault: DiskFault) {
        let Some(disk) = &self.disk else { return };
        disk.mend();
        self.fault = Some(fault);
        match fault {
            DiskFault::Sync => disk.fail_next_sync(),
            DiskFault::Write => disk.fail_next_write(),
            DiskFault::Full => disk.set_capacity(Some(0)),
            DiskFault::PowerCutAfter(operations) => disk.stop_after(Some(operations)),
            DiskFault::PowerCutInCheckpoint => {}
        }
    }

    pub(super) fn mend_disk(&mut self) {
        self.fault = None;
        self.disk.iter().for_each(MemoryDisk::mend);
    }

    /// Flips a bit in one of the files whose names start with `prefix`, and says where.
    pub(super) fn flip_bit(&self, prefix: &str, rng: &mut Rng) -> Option<(String, usize)> {
        let (disk, name, offset) = self.any_byte(prefix, rng)?;
        disk.flip_bit(&name, 8 * offset as u64 + rng.u64(..8)).then_some((name, offset))
    }

    /// The same for a page that fails to be read.
    pub(super) fn make_unreadable(&self, prefix: &str, rng: &mut Rng) -> Option<(String, usize)> {
        let (disk, name, offset) = self.any_byte(prefix, rng)?;
        disk.make_unreadable(&name, offset).then_some((name, offset))
    }

    /// Most of a file may be padding, so it takes a byte that is not zero.
    fn any_byte(&self, prefix: &str, rng: &mut Rng) -> Option<(&MemoryDisk, String, usize)> {
        let disk = self.disk.as_ref()?;
        let names: Vec<_> = files(disk).filter(|name| name.starts_with(prefix)).collect();
        let name = rng.choice(names)?;
        let bytes = disk.copy_file(&name)?;
        let used: Vec<_> = (0..bytes.len()).filter(|&offset| bytes[offset] != 0).collect();
        Some((disk, name, rng.choice(used)?))
    }
}

fn files(disk: &MemoryDisk) -> impl Iterator<Item = String> {
    disk.list().unwrap_or_default().into_iter()
}
