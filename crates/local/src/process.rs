//! Child processes that never outlive their owner.

use std::io::{PipeReader, PipeWriter};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus};
use std::sync::mpsc;
use std::{fs, io, thread};

use nix::errno::Errno;
use nix::sys::prctl;
use nix::sys::signal::{self, Signal};
use nix::unistd::{self, Pid};

use crate::error::Error;

/// A child that is killed when this value is dropped, or when this process ends in any way.
#[derive(Debug)]
pub struct Process {
    child: Child,
    /// Keeps the thread that spawned `child` alive.
    _parent_thread: mpsc::Sender<()>,
}

impl Process {
    /// Starts the child.
    pub fn spawn(mut command: Command) -> io::Result<Process> {
        die_with_spawning_thread(&mut command);

        // The caller's thread may end before the child should, so each child gets a thread.
        let (deliver, spawned) = mpsc::channel();
        let (release, released) = mpsc::channel();
        thread::Builder::new().name("parent".into()).spawn(move || {
            let child = command.spawn();
            // It holds the child's ends of any pipes, which would not close when the child ends.
            drop(command);
            if deliver.send(child).is_ok() {
                let _ = released.recv();
            }
        })?;
        Ok(Process { child: spawned.recv().map_err(io::Error::other)??, _parent_thread: release })
    }

    /// Also gives the far ends of the child's standard input and output.
    pub fn spawn_piped(mut command: Command) -> io::Result<(Process, PipeWriter, PipeReader)> {
        let ((stdin, input), (output, stdout)) = (io::pipe()?, io::pipe()?);
        command.stdin(stdin).stdout(stdout);
        Ok((Process::spawn(command)?, input, output))
    }

    /// The child's id, unless it has exited, after which the id may be another process's.
    pub fn pid(&mut self) -> Option<u32> {
        self.exit_status().is_none().then(|| self.child.id())
    }

    /// How the child has ended, if it has.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().ok().flatten()
    }

    /// Fails with the end of its `log` if it has exited.
    pub fn check_running(&mut self, name: &str, log: &Path) -> Result<(), Error> {
        let Some(status) = self.exit_status() else { return Ok(()) };
        let log = fs::read(log).unwrap_or_default();
        Err(Error::node_exited(name.into(), status, &String::from_utf8_lossy(&log)))
    }

    /// Kills a child that leads a process group, with whatever it has forked.
    pub fn kill_group(&mut self) {
        if let Some(pid) = self.pid() {
            // It can fail only if they are all gone.
            let _ = signal::killpg(Pid::from_raw(pid.cast_signed()), Signal::SIGKILL);
        }
    }

    pub(crate) fn signal(&mut self, signal: Signal) -> nix::Result<()> {
        let pid = self.pid().ok_or(Errno::ESRCH)?;
        signal::kill(Pid::from_raw(pid.cast_signed()), signal)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.child.kill().is_ok() {
            let _ = self.child.wait();
        }
    }
}

#[expect(unsafe_code, reason = "only the child itself can ask for a parent-death signal")]
fn die_with_spawning_thread(command: &mut Command) {
    let parent = unistd::getpid();
    let arm = move || {
        prctl::set_pdeathsig(Signal::SIGKILL)?;
        // No signal comes for a parent that died before it was asked for.
        if unistd::getppid() == parent { Ok(()) } else { Err(Errno::ESRCH.into()) }
    };
    // SAFETY: between fork and exec, `arm` makes two system calls. It neither allocates nor locks.
    unsafe { command.pre_exec(arm) };
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};

    use super::*;

    fn cat() -> (Process, PipeWriter, PipeReader) {
        Process::spawn_piped(Command::new("cat")).unwrap()
    }

    #[test]
    fn a_child_outlives_the_thread_that_asked_for_it_but_not_its_owner() {
        let (process, mut input, mut output) = thread::spawn(cat).join().unwrap();
        input.write_all(b"?").unwrap();
        assert_eq!(output.read(&mut [0]).unwrap(), 1);

        drop(process);
        assert_eq!(output.read(&mut [0]).unwrap(), 0);
    }

    #[test]
    fn the_kernel_kills_a_child_whose_parent_thread_is_gone() {
        let (mut process, _input, mut output) = cat();
        process._parent_thread = mpsc::channel().0;
        assert_eq!(output.read(&mut [0]).unwrap(), 0);
    }
}
