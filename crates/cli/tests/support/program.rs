//! Runs the program, apart from other tests and from the user's own clusters.

use std::ffi::OsStr;
use std::io::{Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Child, Command, Output, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::{fs, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

use super::PATIENCE;

pub(crate) const PROGRAM: &str = env!("CARGO_BIN_EXE_psmr");

/// A temporary folder that stands in for a user's home.
pub(crate) struct Home(TempDir);

impl Home {
    pub(crate) fn new() -> Home {
        Home(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self) -> &Path {
        self.0.path()
    }

    /// The program, with the arguments that `words` lists between spaces.
    pub(crate) fn psmr(&self, words: &str) -> Command {
        let mut command = Command::new(PROGRAM);
        command.args(words.split_whitespace()).current_dir(self.path());
        command.env_clear().env("HOME", self.path());
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub(crate) fn write(&self, name: &str, text: &str) {
        fs::write(self.path().join(name), text).unwrap();
    }
}

/// Runs a command to its end, and checks how it ended.
pub(crate) trait Run {
    fn bytes(&mut self, argument: &[u8]) -> &mut Self;
    fn input(&mut self, bytes: &[u8]) -> &mut Self;
    fn exits(&mut self, status: i32) -> Output;

    /// The standard output of a command that must succeed.
    #[track_caller]
    fn succeeds(&mut self) -> String {
        String::from_utf8(self.exits(0).stdout).unwrap()
    }

    #[track_caller]
    fn json(&mut self) -> Value {
        serde_json::from_str(&self.succeeds()).unwrap()
    }

    /// The message of a command that must fail with `status` and name `cause`.
    #[track_caller]
    fn fails(&mut self, status: i32, cause: &str) -> String {
        let message = String::from_utf8(self.exits(status).stderr).unwrap();
        assert!(message.contains(cause), "`{cause}` is not in: {message}");
        message
    }
}

impl Run for Command {
    fn bytes(&mut self, argument: &[u8]) -> &mut Command {
        self.arg(OsStr::from_bytes(argument))
    }

    fn input(&mut self, bytes: &[u8]) -> &mut Command {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(bytes).and_then(|()| file.rewind()).unwrap();
        self.stdin(file)
    }

    #[track_caller]
    fn exits(&mut self, status: i32) -> Output {
        let output =
            output_or_kill(self.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
        let [results, messages] =
            [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        assert_eq!(output.status.code(), Some(status), "{self:?}\n{results:.2000}\n{messages}");
        output
    }
}

/// A node that should have refused to start would otherwise hold its test up for ever.
fn output_or_kill(child: Child) -> Output {
    let (pid, (_running, ended)) = (Pid::from_raw(child.id().cast_signed()), mpsc::channel::<()>());
    thread::spawn(move || {
        if ended.recv_timeout(2 * PATIENCE) == Err(RecvTimeoutError::Timeout) {
            let _ = kill(pid, Signal::SIGKILL);
        }
    });
    child.wait_with_output().unwrap()
}
