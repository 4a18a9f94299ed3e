//! Keeps state in memory that is local to its worker.
//!
//! Linux places a page on the NUMA node of the core that first touches it. That serves for all that a
//! pinned worker allocates. But a checkpoint or a snapshot is decoded on another thread, which
//! therefore visits each partition's node.

use std::path::Path;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// By worker: the cores of its NUMA node. Empty if the process has only one.
#[derive(Clone, Default)]
pub(crate) struct Numa(Vec<CpuSet>);

impl Numa {
    /// For workers on `cores`, in a process that may use the `allowed` ones.
    pub(crate) fn new(
        cores: &[usize],
        allowed: &[usize],
        node_of: impl Fn(usize) -> Option<usize>,
    ) -> Self {
        let nodes: Vec<_> = allowed.iter().map(|&core| (core, node_of(core))).collect();
        if nodes.windows(2).all(|pair| pair[0].1 == pair[1].1) {
            return Self::default();
        }
        let neighbours = |&core: &usize| {
            let (home, mut set) = (node_of(core), CpuSet::new());
            for (neighbour, _) in nodes.iter().filter(|(_, node)| *node == home) {
                let _ = set.set(*neighbour);
            }
            set
        };
        Self(cores.iter().map(neighbours).collect())
    }

    /// Runs `work` on the node of `worker`. If the thread cannot go there, only speed is lost.
    pub(crate) fn visit<R>(&self, worker: usize, work: impl FnOnce() -> R) -> R {
        let before = self.0.get(worker).and_then(|cores| {
            let before = sched_getaffinity(THIS_THREAD).ok()?;
            sched_setaffinity(THIS_THREAD, cores).ok().map(|()| before)
        });
        let result = work();
        if let Some(before) = before {
            let _ = sched_setaffinity(THIS_THREAD, &before);
        }
        result
    }
}

/// The NUMA node of `core`, on a kernel that has them.
pub(crate) fn node_of(core: usize) -> Option<usize> {
    let folder = Path::new("/sys/devices/system/cpu").join(format!("cpu{core}"));
    let mut entries = folder.read_dir().ok()?.flatten();
    entries.find_map(|entry| entry.file_name().to_str()?.strip_prefix("node")?.parse().ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cores_of_this_thread() -> Vec<usize> {
        core_affinity::get_core_ids().unwrap().iter().map(|core| core.id).collect()
    }

    #[test]
    fn a_visit_runs_on_the_workers_node_and_comes_back() {
        let allowed = cores_of_this_thread();
        let last = *allowed.last().unwrap();
        let node_of = |core| Some(usize::from(core == last));
        let numa = Numa::new(&[allowed[0], last], &allowed, node_of);
        assert_eq!(numa.visit(1, cores_of_this_thread), [last]);
        assert_eq!(cores_of_this_thread(), allowed);
        let flat = Numa::new(&[last], &allowed, |_| Some(0));
        assert_eq!(flat.visit(0, cores_of_this_thread), allowed);
    }
}
