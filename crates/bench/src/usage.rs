//! The processor time and the memory that processes take, and the cores that they may use.

use std::time::Duration;
use std::{fs, io};

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use nix::unistd::{self, SysconfVar};

/// The processor time of all this process's threads.
pub(crate) fn own_cpu_time() -> io::Result<Duration> {
    let usage = getrusage(UsageWho::RUSAGE_SELF)?;
    Ok(Duration::from_micros((usage.user_time() + usage.system_time()).num_microseconds() as u64))
}

/// The most memory that a running process has held, as the kernel has recorded it.
pub(crate) fn resident_bytes_peak(pid: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(peak.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}

/// The processor time of a running process and of the children that it has waited for, to a tick.
pub(crate) fn cpu_seconds(pid: u32) -> Option<f64> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    // The program's name may hold spaces. The four times are fields 14 to 17.
    let times = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(4);
    let ticks: f64 = times.map(|time| time.parse::<f64>().ok()).sum::<Option<_>>()?;
    Some(ticks / unistd::sysconf(SysconfVar::CLK_TCK).ok()?? as f64)
}

/// The cores that this thread may use.
pub(crate) fn allowed_cores() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().iter().map(|core| core.id).collect()
}
