//! `psmr backup` and `psmr restore`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use psmr_kvstore::KvStore;
use psmr_netfs::NetFs;
use psmr_runtime::process::{self, NodeProgram};
use psmr_runtime::{Cluster, admin};

use crate::failure::Failure;
use crate::output::{self, printable_path};
use crate::services::BuiltIn;
use crate::signals;
use crate::target::TargetOptions;

/// For each wait, not for the whole: a large state takes as long as it takes.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
#[command(after_help = "\
The backup holds every command that was acknowledged before it began. The cluster serves meanwhile.")]
pub(crate) struct Backup {
    /// The file to write, which must not exist
    file: PathBuf,
    /// Read a stopped replica's data folder instead: the way out when a quorum is lost for good.
    /// The latest commands may be missing
    #[arg(long, requires = "name")]
    offline: bool,
    /// The replica whose folder --offline reads
    #[arg(long, requires = "offline")]
    name: Option<String>,
}

#[derive(clap::Args)]
#[command(after_help = "\
The nodes must run, and must hold no data. They and their workers may differ from
those that the backup came from; its service, the service's table and `partitions` may not.")]
pub(crate) struct Restore {
    /// A file that `psmr backup` wrote
    file: PathBuf,
}

pub(crate) fn backup(arguments: &Backup, target: &TargetOptions) -> Result<(), Failure> {
    let file = &arguments.file;
    let progress = progress("received");
    let (bar, whole) = (progress.clone(), file.clone());
    signals::before_dying(move || {
        bar.finish_and_clear();
        process::remove_draft(&whole)
    });
    let bytes = match &arguments.name {
        Some(name) => backup_offline(file, name, target),
        None => {
            let cluster = target.load_checked()?;
            let timeout = target.timeout.unwrap_or(TIMEOUT);
            admin::backup(&cluster, file, timeout, |bytes| progress.set_position(bytes))
                .map_err(Failure::from)
        }
    };
    progress.finish_and_clear();
    output::print(format!("wrote {} to {}\n", HumanBytes(bytes?), printable_path(file)))
}

fn backup_offline(file: &Path, name: &str, target: &TargetOptions) -> Result<u64, Failure> {
    let cause = "an offline backup needs the node's cluster file: give --config FILE";
    let cluster = Cluster::load(target.named_file().ok_or(Failure::usage(cause))?)?;
    let instead = "only its own program can execute the log: run that with these arguments, or \
                   have it call `psmr_runtime::admin::backup_offline`";
    match BuiltIn::require(&cluster, instead)? {
        BuiltIn::Kv(_) => NodeProgram::new(KvStore::new).back_up(&cluster, name, file),
        BuiltIn::NetFs(_) => NodeProgram::new(NetFs::new).back_up(&cluster, name, file),
    }
}

pub(crate) fn restore(Restore { file }: &Restore, target: &TargetOptions) -> Result<(), Failure> {
    let cluster = target.load_checked()?;
    let (timeout, progress) = (target.timeout.unwrap_or(TIMEOUT), progress("sent"));
    let bar = progress.clone();
    signals::before_dying(move || {
        bar.finish_and_clear();
        "the cluster may refuse commands until `psmr restore` has been run again"
    });
    let restored = admin::restore(&cluster, file, timeout, |bytes| progress.set_position(bytes));
    progress.finish_and_clear();
    restored?;
    output::print(format!("restored {}\n", printable_path(file)))
}

/// A count of bytes on standard error, if that is a terminal.
pub(crate) fn progress(verb: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {bytes} {msg}, {bytes_per_sec}");
    ProgressBar::no_length().with_style(style.expect("the template is sound")).with_message(verb)
}
