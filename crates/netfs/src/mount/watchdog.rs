//! Ends the kernel's connection if this process is killed.
//!
//! The kernel does that by itself once the process is gone. But a thread that has it drop pages or names
//! waits, past any signal, for requests that only the other threads would have answered. So the process would
//! never be gone, and all programs on the mount would hang.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rustix::fs::{AtFlags, CWD, Mode, OFlags, StatxFlags, openat, statx};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};
use rustix::process::{Signal, set_parent_process_death_signal};

/// Its output is the connection's `abort` file.
const SCRIPT: &str = "trap '' HUP INT TERM; trap 'echo 1; exit' ALRM; read -r _";

pub(super) struct Watchdog(Child);

impl Watchdog {
    /// Guards the mount on `folder` against the death of the calling thread.
    pub(super) fn start(folder: &Path) -> io::Result<Self> {
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", SCRIPT]).current_dir("/").process_group(0);
        shell.stdin(Stdio::piped()).stdout(open_abort_file(folder)?).stderr(Stdio::null());
        #[allow(unsafe_code)]
        // SAFETY: between `fork` and `exec`, this makes one system call and allocates nothing.
        unsafe {
            shell.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::ALARM))?));
        }
        shell.spawn().map(Self)
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn open_abort_file(folder: &Path) -> io::Result<OwnedFd> {
    // Asking for no attribute sends no request, which nobody would answer yet.
    let connection =
        statx(CWD, folder, AtFlags::STATX_DONT_SYNC, StatxFlags::empty())?.stx_dev_minor;
    let (file, flags) = (format!("{connection}/abort"), OFlags::WRONLY | OFlags::CLOEXEC);
    let usual = openat(CWD, format!("/sys/fs/fuse/connections/{file}"), flags, Mode::empty());
    // A container seldom has that folder, but its root can mount it for itself alone.
    Ok(usual.or_else(|_| {
        let control = fsopen("fusectl", FsOpenFlags::FSOPEN_CLOEXEC)?;
        fsconfig_create(&control)?;
        let root = fsmount(control, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
        openat(root, file, flags, Mode::empty())
    })?)
}
