//! `psmr backup` and `psmr restore`.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::time::Duration;

use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use psmr_kvstore::KvStore;
use psmr_netfs::NetFs;
use psmr_runtime::admin::BackupSummary;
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
#[command(
    subcommand_negates_reqs = true,
    disable_help_subcommand = true,
    after_help = "\
The backup holds every command that was acknowledged before it began. The cluster serves meanwhile."
)]
pub(crate) struct Backup {
    #[command(subcommand)]
    instead: Option<Instead>,
    /// The file to write, which must not exist; or - for standard output
    #[arg(required = true)]
    file: Option<PathBuf>,
    /// Read a stopped replica's data folder instead: the way out when a quorum is lost for good.
    /// The latest commands may be missing
    #[arg(long, requires = "name")]
    offline: bool,
    /// The replica whose folder --offline reads
    #[arg(long, requires = "offline")]
    name: Option<String>,
}

#[derive(clap::Subcommand)]
enum Instead {
    /// Check that a backup is whole and undamaged. It needs no cluster
    Verify {
        /// A file that `psmr backup` wrote, or - for standard input
        file: PathBuf,
    },
}

#[derive(clap::Args)]
#[command(after_help = "\
The nodes must run, and must hold no data. They and their workers may differ from
those that the backup came from; its service, the service's table and `partitions` may not.")]
pub(crate) struct Restore {
    /// A file that `psmr backup` wrote, or - for standard input
    file: PathBuf,
}

pub(crate) fn backup(arguments: &Backup, target: &TargetOptions) -> Result<(), Failure> {
    match arguments {
        Backup { instead: Some(Instead::Verify { file }), file: None, name: None, .. } => {
            verify(file)
        }
        Backup { instead: None, file: Some(file), name: None, .. } if is_stream(file) => {
            backup_to_stdout(target)
        }
        Backup { instead: None, file: Some(file), name, .. } => {
            backup_to_file(file, name.as_deref(), target)
        }
        _ => Err(Failure::usage("`psmr backup verify` takes one file, and nothing else")),
    }
}

fn backup_to_stdout(target: &TargetOptions) -> Result<(), Failure> {
    let stdout = stdout()?;
    let (cluster, timeout) = (target.load_checked()?, target.timeout.unwrap_or(TIMEOUT));
    signals::before_dying(|| "what was written is no whole backup");
    let bytes = admin::backup_to(&cluster, stdout, timeout, |_| {})?;
    output::remark(&format!("wrote {} to standard output", HumanBytes(bytes)));
    Ok(())
}

fn verify(file: &Path) -> Result<(), Failure> {
    let unreadable =
        |error| Failure::usage(format!("cannot read {}: {error}", printable_path(file)));
    let BackupSummary { service, version, partitions, bytes, .. } = match is_stream(file) {
        true => admin::verify_backup(stdin()?)?,
        false => admin::verify_backup(File::open(file).map_err(unreadable)?)?,
    };
    let size = HumanBytes(bytes);
    output::print(format!(
        "sound: {size} of `{service}`, {version}, with {partitions} partitions\n"
    ))
}

/// With the name of a stopped replica, it is taken from that one's folder.
fn backup_to_file(file: &Path, name: Option<&str>, target: &TargetOptions) -> Result<(), Failure> {
    let progress = progress("received");
    let (bar, whole) = (progress.clone(), file.to_owned());
    signals::before_dying(move || {
        bar.finish_and_clear();
        process::remove_draft(&whole)
    });
    let bytes = match name {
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
    let show = |bytes| progress.set_position(bytes);
    let (restored, source) = match is_stream(file) {
        true => (admin::restore_from(&cluster, stdin()?, timeout, show), "standard input".into()),
        false => (admin::restore(&cluster, file, timeout, show), printable_path(file)),
    };
    progress.finish_and_clear();
    restored?;
    output::print(format!("restored {source}\n"))
}

pub(crate) fn is_stream(file: &Path) -> bool {
    file.as_os_str() == "-"
}

pub(crate) fn stdout() -> Result<io::Stdout, Failure> {
    let cause = "the output is not text: send it to a pipe or a file";
    Some(io::stdout()).filter(|it| !it.is_terminal()).ok_or_else(|| Failure::usage(cause))
}

pub(crate) fn stdin() -> Result<io::Stdin, Failure> {
    let cause = "standard input is a terminal: give it the data through a pipe or a file";
    Some(io::stdin()).filter(|it| !it.is_terminal()).ok_or_else(|| Failure::usage(cause))
}

/// A count of bytes on standard error, if that is a terminal.
pub(crate) fn progress(verb: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {bytes} {msg}, {bytes_per_sec}");
    ProgressBar::no_length().with_style(style.expect("the template is sound")).with_message(verb)
}
