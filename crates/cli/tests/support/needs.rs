//! What a test needs of the machine. Without it the test is skipped and says so, but in CI it fails.

use std::env;
use std::ffi::OsStr;
use std::io::{self, Write};
use std::process::Command;

pub(crate) fn skip(wanted: &str) {
    assert!(env::var("CI").as_deref() != Ok("true"), "CI needs {wanted} for this test");
    // Unlike `eprintln!`, this is not captured by the test harness.
    let _ = writeln!(io::stderr(), "skipped, for want of {wanted}");
}

/// Passes `present` on, and skips without it.
pub(crate) fn has(wanted: &str, present: bool) -> bool {
    if !present {
        skip(wanted);
    }
    present
}

pub(crate) fn installed(program: impl AsRef<OsStr>) -> Option<Command> {
    let runs = Command::new(&program).arg("--version").output().is_ok();
    has(&program.as_ref().to_string_lossy(), runs).then(|| Command::new(program))
}

/// Whether the test may make network namespaces and veth pairs.
pub(crate) fn can_make_networks() -> bool {
    let probe = Command::new("unshare").args("--net ip link add type veth".split(' ')).output();
    has("root and iproute2", probe.is_ok_and(|probe| probe.status.success()))
}
