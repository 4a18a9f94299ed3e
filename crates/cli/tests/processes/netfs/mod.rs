//! NetFS on real mounts.

mod faults;
mod programs;
mod sharing;
mod sizes;

use std::fs::{self, File, OpenOptions};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use psmr_runtime::Storage;

use crate::support::{Home, PROGRAM, Run, Running, has, installed, wait_until};

/// Whether this machine can mount, and has `programs`.
pub(crate) fn can_run(programs: &[&str]) -> bool {
    has("/dev/fuse", OpenOptions::new().read(true).write(true).open("/dev/fuse").is_ok())
        && programs.iter().chain(&["fusermount3"]).all(|name| installed(name).is_some())
}

/// Runs a script in `home`, which stops at the first command that fails.
fn shell(home: &Home, script: &str) -> Command {
    let mut command = Command::new("bash");
    command.args(["-euxo", "pipefail", "-c", script]).current_dir(home.path());
    command.env_clear().env("HOME", home.path()).env("PATH", std::env::var_os("PATH").unwrap());
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

impl Running {
    fn netfs(storage: Storage, settings: &str) -> Running {
        Running::start_with(|options| {
            options.storage = storage;
            options.extra_lines = vec!["service = 'netfs'".into(), settings.into()];
        })
    }

    pub(crate) fn mount(&self, name: &str) -> Mounted {
        Mounted::start(&self.home, name, "--config cluster.toml --timeout 60")
    }
}

/// A `psmr mount` that has said it is ready. Drop it before the [`Home`] that it is in.
pub(crate) struct Mounted {
    child: Child,
    folder: PathBuf,
    transcript: PathBuf,
}

impl Mounted {
    fn start(home: &Home, name: &str, flags: &str) -> Mounted {
        let folder = home.path().join(name);
        let transcript = folder.with_extension("log");
        fs::create_dir_all(&folder).unwrap();
        let file = File::create(&transcript).unwrap();
        let mut command = home.psmr(&format!("mount {name} {flags}"));
        let child = command.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap();
        let mut mounted = Mounted { child, folder, transcript };
        wait_until("it is mounted", || {
            assert_eq!(mounted.child.try_wait().unwrap(), None, "{}", mounted.said());
            mounted.said().lines().any(|line| line.starts_with("ready"))
        });
        mounted
    }

    fn join(&self, path: impl AsRef<Path>) -> PathBuf {
        self.folder.join(path)
    }

    fn said(&self) -> String {
        fs::read_to_string(&self.transcript).unwrap()
    }

    fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id().cast_signed()), signal).unwrap();
    }

    fn used_bytes(&self) -> u64 {
        let space = nix::sys::statvfs::statvfs(&self.folder).unwrap();
        (space.blocks() - space.blocks_free()) * space.fragment_size()
    }

    fn is_mounted(&self) -> bool {
        let folder = fs::read_link(&self.folder)
            .map_or(self.folder.clone(), |target| self.folder.with_file_name(target));
        let folder = format!(" {} ", folder.display().to_string().replace(' ', r"\040"));
        fs::read_to_string("/proc/self/mounts").unwrap().contains(&folder)
    }

    fn assert_ends_cleanly(mut self) {
        wait_until("it has ended", || self.child.try_wait().unwrap().is_some());
        assert_eq!(self.child.wait().unwrap().code(), Some(0), "{}", self.said());
        assert!(!self.is_mounted());
        assert!(!self.said().contains("Not Implemented"), "{}", self.said());
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if self.is_mounted() {
            let _ = Command::new("fusermount3").arg("-uz").arg(&self.folder).status();
        }
    }
}

#[test]
fn mistakes_are_named_and_leave_nothing_mounted() {
    let mut running = Running::netfs(Storage::Memory, "");
    fs::create_dir(running.home.path().join("folder")).unwrap();
    running.home.psmr("mount folder").fails(3, "psmr dev --service netfs");
    running.psmr("mount nowhere").fails(2, "cannot mount on nowhere: No such file");
    running.psmr("mount cluster.toml").fails(2, "Not a directory");
    running.psmr("bench run --config cluster.toml").fails(2, "this needs `kv`");
    running.psmr("kv read key").fails(2, "the service is `netfs`, but this needs `kv`");

    let file = running.file();
    for (wrong, cause) in [
        (file.replace("'netfs'", "'kv'"), "this needs `netfs`"),
        (format!("{file}[netfs]\nsize_limt = 1\n"), "did you mean `size_limit`?"),
        (format!("{file}[netfs]\nlease_seconds = 0\n"), "nonzero"),
        (format!("{file}[netfs]\nsize_limit = '1MiB'\n"), "size_limit = 1048576"),
    ] {
        running.home.write("wrong.toml", &wrong);
        running.home.psmr("mount folder --config wrong.toml").fails(2, cause);
    }
    running.home.psmr("status --config wrong.toml").fails(2, "size_limit = 1048576");
    ["a", "b"].into_iter().for_each(|name| running.local.kill(name).unwrap());
    running.psmr("mount folder --timeout 1").fails(3, "no answer");
}

#[test]
fn a_folder_that_is_mounted_is_not_mounted_again() {
    if !can_run(&[]) {
        return;
    }
    let running = Running::netfs(Storage::Memory, "");
    // The kernel's list of mounts spells the space otherwise.
    fs::create_dir(running.home.path().join("two words")).unwrap();
    std::os::unix::fs::symlink("two words", running.home.path().join("link")).unwrap();
    let mounted = running.mount("link");
    running.psmr("mount").arg("two words/").fails(2, "two words/ is mounted already");
    fs::write(mounted.join("file"), "still served").unwrap();
    mounted.signal(Signal::SIGTERM);
    mounted.assert_ends_cleanly();
}

#[test]
fn a_device_that_cannot_be_opened_is_named() {
    if !can_run(&["unshare"]) || !has("root", nix::unistd::geteuid().is_root()) {
        return;
    }
    let running = Running::netfs(Storage::Memory, "");
    let hidden = "mount -t tmpfs none /dev && exec $PSMR mount . --config cluster.toml";
    let mut mount = shell(&running.home, &format!("unshare --mount sh -c '{hidden}'"));
    mount.env("PSMR", PROGRAM).fails(2, "cannot open /dev/fuse: No such file");
}
