//! The machine that measures.

use std::{fs, thread};

use serde::{Deserialize, Serialize};

use crate::text::mebibytes;

/// What a host says of itself.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Machine {
    /// Tells one running kernel from another, and so is the same in all its namespaces.
    pub(super) boot: String,
    pub(super) cores: usize,
    pub(super) description: String,
}

impl Machine {
    pub(super) fn this() -> Machine {
        let facts = describe().into_iter().map(|(label, fact)| format!("{label} {fact}"));
        Machine {
            boot: fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default(),
            cores: cores(),
            description: Vec::from_iter(facts).join("; "),
        }
    }
}

/// The cores that this process may use.
pub(super) fn cores() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}

/// Facts about this host, each with its label. What cannot be read is left out.
pub(super) fn describe() -> Vec<(&'static str, String)> {
    let memory = field("/proc/meminfo", "MemTotal")
        .and_then(|total| total.split(' ').next()?.parse::<u64>().ok())
        .map(|kibibytes| mebibytes(kibibytes << 10));
    let is_virtual = field("/proc/cpuinfo", "flags").is_some_and(|f| f.contains("hypervisor"));
    let kind = if is_virtual { ", in a virtual machine" } else { "" };
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").ok();
    let build = if cfg!(debug_assertions) { "debug build, which is slow" } else { "release build" };
    let facts = [
        ("Processor", field("/proc/cpuinfo", "model name")),
        ("Cores", Some(format!("{}{kind}", cores()))),
        ("Memory", memory),
        ("Kernel", kernel.map(|release| format!("Linux {}", release.trim()))),
        ("psmr", Some(format!("{}, {build}", env!("CARGO_PKG_VERSION")))),
    ];
    facts.into_iter().filter_map(|(label, fact)| Some((label, fact?))).collect()
}

/// The first value with this name in a file of `name: value` lines.
fn field(path: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(path).ok()?;
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    fields.find(|(key, _)| key.trim() == name).map(|(_, value)| value.trim().to_owned())
}
