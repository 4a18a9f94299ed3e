//! `psmr backup` and `psmr restore`.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use psmr_runtime::admin;

use crate::failure::Failure;
use crate::output::{self, printable_path};
use crate::services::AnyService;
use crate::signals;
use crate::target::{self, TargetOptions};

/// For each wait, not for the whole: a large state takes as long as it takes.
const TIMEOUT: Duration = Duration::from_secs(30);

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
    let (bar, draft, whole) = (progress.clone(), admin::backup_draft(file), file.clone());
    signals::before_dying(move || {
        bar.finish_and_clear();
        match fs::remove_file(&draft).is_err() && whole.exists() {
            true => "the file exists, and is whole",
            false => "no file was written",
        }
    });
    let bytes = match &arguments.name {
        Some(name) => backup_offline(file, name, target),
        None => {
            let (cluster, _) = target.load()?;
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
    let (cluster, service) = target::load(&target.named_file().ok_or(Failure::usage(cause))?)?;
    let salvage = match service {
        AnyService::Kv(store) => admin::backup_offline(&cluster, name, store, file)?,
        AnyService::NetFs(fs) => admin::backup_offline(&cluster, name, fs, file)?,
    };
    for warning in &salvage.warnings {
        output::remark(&format!("warning: {warning}"));
    }
    output::remark(&format!(
        "it covers {} slots; of several replicas' backups, restore the one with the most",
        salvage.slots
    ));
    Ok(salvage.bytes)
}

pub(crate) fn restore(Restore { file }: &Restore, target: &TargetOptions) -> Result<(), Failure> {
    let (cluster, _) = target.load()?;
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
fn progress(verb: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {bytes} {msg}, {bytes_per_sec}");
    ProgressBar::no_length().with_style(style.expect("the template is sound")).with_message(verb)
}
