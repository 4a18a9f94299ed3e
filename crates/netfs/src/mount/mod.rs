//! The FUSE client: one proxy for all the programs on its host.
//!
//! One thread reads the kernel's requests. It answers those that the cache can, and submits the commands of
//! the others, which the proxy's thread answers as the replies come. So any number are in flight. A third
//! thread keeps the lease, and a pool makes the calls into the kernel that may block.
//! `docs/netfs-caching.md` explains the protocol.

// What the mount knows.
mod cache;
mod held_locks;
mod listeners;
mod node;
mod session;

// What it does, as tasks that share a `Remote`.
mod changes;
mod handles;
mod lease;
mod locking;
mod pages;
mod reads;
mod recalls;
mod remote;
mod task;

// How it talks with the kernel.
mod answer;
mod arguments;
mod filesystem;
mod frontend;
mod tell;
mod watchdog;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use fuser::{Config, MountOption, SessionACL, SessionUnmounter};
use psmr_runtime::{Client, ClientOptions, Cluster, Reason};

use crate::coherence::Request;
use crate::{Command, NetFs};
use frontend::Frontend;
use remote::Remote;
use session::{Session, random_number};
use watchdog::Watchdog;

const DEVICE: &str = "/dev/fuse";

/// How long an unmount waits to give its locks and claims back. Otherwise its lease runs out.
const UNMOUNT_WAIT_MAX: Duration = Duration::from_secs(1);

/// How a mount behaves.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct MountOptions {
    /// How long a command is sent again before its call fails with `EIO`.
    pub timeout: Duration,
    /// Lets other users in than the one who mounts, as far as each file's permissions do.
    pub allow_other: bool,
}

impl MountOptions {
    /// The same with another [`timeout`](Self::timeout).
    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// The same with another [`allow_other`](Self::allow_other).
    #[must_use]
    pub fn with_allow_other(self, allow_other: bool) -> Self {
        Self { allow_other, ..self }
    }
}

impl Default for MountOptions {
    fn default() -> Self {
        Self { timeout: ClientOptions::default().timeout, allow_other: false }
    }
}

/// Why a mount did not start, or did not end well.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum MountError {
    /// The mount point is missing, unreadable or no folder.
    #[error("cannot mount on {}: {cause}", folder.display())]
    Folder {
        /// The mount point.
        folder: PathBuf,
        /// What is wrong with it.
        cause: io::Error,
    },
    /// The mount point holds a dead mount.
    #[error("{0} is still mounted by a program that has ended; run `fusermount3 -u {0}` first")]
    Abandoned(PathBuf),
    /// The mount point holds a live one.
    #[error("{0} is mounted already; `fusermount3 -u {0}` unmounts it")]
    Mounted(PathBuf),
    /// This process cannot open `/dev/fuse`.
    #[error("cannot open {DEVICE}: {0}; {advice}", advice = device_advice(.0))]
    Device(io::Error),
    /// The kernel or `fusermount3` refused the mount, or it broke.
    #[error("FUSE failed: {0}; it needs either root or the program fusermount3")]
    Fuse(io::Error),
    /// A thread or a transport could not be set up.
    #[error(transparent)]
    System(#[from] io::Error),
    /// The cluster does not answer, or refuses this client.
    #[error(transparent)]
    Cluster(#[from] psmr_runtime::Error),
    /// The cluster is at version 1, which has no locks.
    #[error("the cluster has not been upgraded to this release; run `psmr upgrade` first")]
    NotUpgraded,
    /// The file system has all the mounts that it takes.
    #[error("the cluster takes no further mount: {0}")]
    Refused(#[from] crate::Error),
}

/// A mount whose cluster has answered, and whose folder is still as it was.
pub struct Prepared {
    remote: Arc<Remote>,
    folder: PathBuf,
    config: Config,
}

impl Prepared {
    /// Mounts.
    ///
    /// # Errors
    ///
    /// If FUSE is not to be had.
    pub fn start(self) -> Result<Mount, MountError> {
        let Self { remote, folder, config } = self;
        // `fusermount3` would blame itself for this.
        fs::OpenOptions::new().read(true).write(true).open(DEVICE).map_err(MountError::Device)?;
        let session = fuser::Session::new(Frontend(remote.clone()), &folder, &config);
        let mut session = session.map_err(MountError::Fuse)?;
        remote.kernel.get_or_init(|| session.notifier());
        let ((end, ended), (finish, finishing)) = (mpsc::channel(), mpsc::channel());
        let (done, finished) = mpsc::channel();
        let mount = Mount { unmounter: session.unmount_callable(), end, ended, finish, finished };
        thread::Builder::new().name("psmr-lease".into()).spawn(move || {
            futures_lite::future::block_on(
                remote.keep_lease(blocking::unblock(move || finishing.recv())),
            );
            done.send(())
        })?;
        let end = mount.end.clone();
        thread::Builder::new().name("psmr-mount".into()).spawn(move || {
            let _watchdog = Watchdog::start(&folder).inspect_err(|error| {
                tracing::info!("no watchdog: {error}; if this process is killed, it may take `umount -f` to end it");
            });
            end.send(session.run())
        })?;
        Ok(mount)
    }
}

/// NetFS on a folder, until this is dropped or the folder is unmounted.
pub struct Mount {
    unmounter: SessionUnmounter,
    /// The kernel's session has ended, or is to.
    end: Sender<io::Result<()>>,
    ended: Receiver<io::Result<()>>,
    /// To the lease's thread, and back from it.
    finish: Sender<()>,
    finished: Receiver<()>,
}

impl Mount {
    /// Waits until `cluster` has answered. Until [`Prepared::start`], there is nothing to unmount.
    ///
    /// # Errors
    ///
    /// If `folder` is unfit, or the cluster does not answer.
    pub fn prepare(
        cluster: &Cluster,
        service: NetFs,
        folder: &Path,
        options: MountOptions,
    ) -> Result<Prepared, MountError> {
        let folder = check_folder(folder)?;
        let lease = service.settings.lease();
        let client_options = ClientOptions::default().with_timeout(options.timeout);
        let client = Client::connect(cluster, service, client_options)?;
        let (mount, started_at) = (random_number(), Instant::now());
        client.call(Command::Renew { mount })??;
        match client.call(Command::Mounted(mount, Request::Renew)) {
            Err(psmr_runtime::Error::NotDone(Reason::VersionNotActive | Reason::Malformed)) => {
                return Err(MountError::NotUpgraded);
            }
            // A lease that has ended already is taken again.
            result => drop(result?),
        }
        let remote =
            Remote::new(client, Session::new(mount, lease, started_at), options.timeout).into();
        Ok(Prepared { remote, folder, config: fuse_config(cluster, options) })
    }

    /// A function that makes [`wait`](Self::wait) return, from any thread.
    pub fn stopper(&self) -> impl Fn() + Send + use<> {
        let end = self.end.clone();
        move || drop(end.send(Ok(())))
    }

    /// Waits until the folder is unmounted, or else for a [stopper](Self::stopper) and unmounts it.
    /// That needs no cluster, and works while files are open.
    ///
    /// # Errors
    ///
    /// If the connection to the kernel fails, or the kernel refuses to unmount.
    pub fn wait(mut self) -> Result<(), MountError> {
        let ended = self.ended.recv().expect("the mount holds a sender");
        Ok(ended.and(self.unmounter.unmount())?)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if let Err(error) = self.unmounter.unmount() {
            tracing::error!("cannot unmount: {error}");
        }
        let _ = self.finish.send(());
        let _ = self.finished.recv_timeout(UNMOUNT_WAIT_MAX);
    }
}

/// Returns its canonical path.
fn check_folder(folder: &Path) -> Result<PathBuf, MountError> {
    let path = fs::read_dir(folder).and_then(|_| folder.canonicalize());
    let path = path.map_err(|cause| match cause.kind() {
        io::ErrorKind::NotConnected => MountError::Abandoned(folder.into()),
        _ => MountError::Folder { folder: folder.into(), cause },
    })?;
    // A second mount would hide the first, whose program then unmounts the wrong one.
    if is_fuse_mount(&path) { Err(MountError::Mounted(folder.into())) } else { Ok(path) }
}

fn is_fuse_mount(path: &Path) -> bool {
    let as_listed = |&byte: &u8| match byte {
        b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
        _ => vec![byte],
    };
    let path: Vec<u8> = path.as_os_str().as_encoded_bytes().iter().flat_map(as_listed).collect();
    let entry = [b" ", &path[..], b" fuse"].concat();
    fs::read("/proc/self/mounts").is_ok_and(|list| list.windows(entry.len()).any(|it| it == entry))
}

fn fuse_config(cluster: &Cluster, options: MountOptions) -> Config {
    let mut config = Config::default();
    config.acl = if options.allow_other { SessionACL::All } else { SessionACL::Owner };
    config.mount_options = vec![
        MountOption::FSName(cluster.name.clone()),
        MountOption::Subtype("netfs".into()),
        // Only the kernel knows all of a caller's groups and capabilities.
        MountOption::DefaultPermissions,
        MountOption::NoAtime,
        // Whoever reaches the cluster can make any inode, and must not gain this host by it.
        MountOption::NoSuid,
        MountOption::NoDev,
    ];
    config
}

fn device_advice(cause: &io::Error) -> &'static str {
    match cause.raw_os_error() {
        Some(libc::EACCES) => "this user may not read and write it",
        _ => {
            "load the module with `modprobe fuse`, or start the container with `--device /dev/fuse`"
        }
    }
}
