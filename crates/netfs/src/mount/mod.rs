//! The FUSE client: one proxy for all the programs on its host.
//!
//! One thread reads the kernel's requests and submits their commands, and the proxy's thread answers
//! them as the replies come. So any number are in flight. A third thread renews the lease.

mod answer;
mod arguments;
mod filesystem;
mod handles;
mod remote;
mod task;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;
use std::{fs, io, thread};

use fuser::{Config, MountOption, Session, SessionACL, SessionUnmounter};
use psmr_runtime::{Client, ClientOptions, Cluster};

use crate::{Command, NetFs};
use filesystem::Frontend;
use remote::Remote;

/// A few in a row may be late without harm.
const RENEWALS_PER_LEASE: u32 = 6;

/// How long an unmount waits to give its handles back. Otherwise its lease runs out.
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
    /// The kernel or `fusermount3` refused the mount, or it broke.
    #[error("FUSE failed: {0}; it needs /dev/fuse, and either root or the program fusermount3")]
    Fuse(io::Error),
    /// A thread or a transport could not be set up.
    #[error(transparent)]
    System(#[from] io::Error),
    /// The cluster does not answer, or refuses this client.
    #[error(transparent)]
    Cluster(#[from] psmr_runtime::Error),
    /// The file system has all the mounts that it takes.
    #[error("the cluster takes no further mount: {0}")]
    Refused(#[from] crate::Error),
}

/// A mount whose cluster has answered, and whose folder is still as it was.
pub struct Prepared {
    remote: Arc<Remote>,
    folder: PathBuf,
    config: Config,
    lease: Duration,
}

impl Prepared {
    /// Mounts.
    ///
    /// # Errors
    ///
    /// If FUSE is not to be had.
    pub fn start(self) -> Result<Mount, MountError> {
        let Self { remote, folder, config, lease } = self;
        let session = Session::new(Frontend(remote.clone()), folder, &config);
        let mut session = session.map_err(MountError::Fuse)?;
        let ((end, ended), (finish, finishing)) = (mpsc::channel(), mpsc::channel());
        let (done, finished) = mpsc::channel();
        let mount = Mount { unmounter: session.unmount_callable(), end, ended, finish, finished };
        thread::Builder::new().name("psmr-lease".into()).spawn(move || {
            keep_lease(remote, lease / RENEWALS_PER_LEASE, &finishing);
            done.send(())
        })?;
        let end = mount.end.clone();
        thread::Builder::new().name("psmr-mount".into()).spawn(move || end.send(session.run()))?;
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
        check_folder(folder)?;
        let lease = service.settings.lease();
        let client_options = ClientOptions::default().with_timeout(options.timeout);
        let remote = Arc::new(Remote::new(Client::connect(cluster, service, client_options)?));
        remote.client.call(Command::Renew { mount: remote.handles.mount })??;
        Ok(Prepared { remote, folder: folder.into(), config: fuse_config(cluster, options), lease })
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

fn check_folder(folder: &Path) -> Result<(), MountError> {
    let path = fs::read_dir(folder).and_then(|_| folder.canonicalize());
    let path = path.map_err(|cause| match cause.kind() {
        io::ErrorKind::NotConnected => MountError::Abandoned(folder.into()),
        _ => MountError::Folder { folder: folder.into(), cause },
    })?;
    // A second mount would hide the first, whose program then unmounts the wrong one.
    if is_fuse_mount(&path) { Err(MountError::Mounted(folder.into())) } else { Ok(()) }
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

fn keep_lease(remote: Arc<Remote>, period: Duration, finishing: &Receiver<()>) {
    let mut lease = None;
    loop {
        // A failure has been logged, and the next round makes up for it.
        let _ = remote.renew(&mut lease);
        if finishing.recv_timeout(period) != Err(RecvTimeoutError::Timeout) {
            break;
        }
    }
    let _ = remote.client.call(Command::Unmount { mount: remote.handles.mount });
}
