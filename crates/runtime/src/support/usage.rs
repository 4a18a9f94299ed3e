//! The processor time and the memory that this process uses.

use std::time::Duration;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Usage {
    pub(crate) cpu_seconds: f64,
    pub(crate) resident_bytes: u64,
}

impl Usage {
    pub(crate) fn of_this_process() -> Option<Self> {
        let cpu = nix::time::ClockId::CLOCK_PROCESS_CPUTIME_ID.now().ok()?;
        let status = std::fs::read_to_string("/proc/self/status").ok()?;
        let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
        let kibibytes: u64 = resident.split_whitespace().next()?.parse().ok()?;
        let cpu_seconds = Duration::from(cpu).as_secs_f64();
        Some(Self { cpu_seconds, resident_bytes: kibibytes << 10 })
    }
}
