//! `psmr import` and `psmr export`. Both go by way of a backup, which is one cut and is restored whole or not at all.

use std::env;
use std::fmt::Display;
use std::fs::{self, File, Permissions};
use std::io::{BufReader, BufWriter, ErrorKind, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use indicatif::HumanBytes;
use psmr_kvstore::rdb::{self, ImportError};
use psmr_kvstore::{Command, KvStore, Reply};
use psmr_runtime::admin::{self, Contents};
use psmr_runtime::{Cluster, Error, Reason};
use tempfile::TempDir;

use crate::backup::{TIMEOUT, is_stream, progress, stdin, stdout};
use crate::failure::{Failure, unexpected_reply};
use crate::limit::parse_size;
use crate::output::{self, printable_path};
use crate::signals;
use crate::target::TargetOptions;

#[derive(clap::Args)]
#[command(after_help = "\
The cluster must hold no keys. The whole file is checked before any of it is sent. This takes as much
memory as a replica will, and room for a backup in $TMPDIR.")]
pub(crate) struct Import {
    /// An RDB file of Redis 6 or later, or of Valkey; or - for standard input
    file: PathBuf,
    /// The store's memory limit from then on, such as 16GiB [default: the one that it has]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    limit: Option<u64>,
}

#[derive(clap::Args)]
#[command(after_help = "\
The file holds every command that was acknowledged before this began. The cluster serves meanwhile.
This takes as much memory as a replica does, and room for a backup beside the file.")]
pub(crate) struct Export {
    /// The RDB file to write, which must not exist; or - for standard output
    file: PathBuf,
}

pub(crate) fn import(
    Import { file, limit }: &Import,
    target: &TargetOptions,
) -> Result<(), Failure> {
    let (cluster, store) = target.load_for(KvStore::new)?;
    let because = |cause: &dyn Display| format!("cannot import {}: {cause}", printable_path(file));
    let source: Box<dyn Read> = match is_stream(file) {
        true => Box::new(stdin()?),
        false => Box::new(File::open(file).map_err(|error| Failure::usage(because(&error)))?),
    };
    let mut contents = Contents::new(&cluster, &store);
    let limit = limit.or(limit_of_empty(&cluster, &store, target)?);
    let bar = progress("read");
    let imported =
        rdb::import(&store, &mut contents.state(), limit, BufReader::new(bar.wrap_read(source)));
    bar.finish_and_clear();
    let count = imported.map_err(|error| match error {
        ImportError::Unreadable(_) => Failure::usage(because(&error)),
        ImportError::Refused(_) => Failure::refused(because(&error)),
    })?;

    let advice = || "the cluster may refuse commands until `psmr import` has been run again";
    let (scratch, bar) = (scratch_in(&env::temp_dir(), advice)?, progress("sent"));
    let (backup, timeout) = (scratch.path().join("backup"), target.timeout.unwrap_or(TIMEOUT));
    contents.write(&backup)?;
    let restored = admin::restore(&cluster, &backup, timeout, |bytes| bar.set_position(bytes));
    bar.finish_and_clear();
    restored?;
    output::print(format!("imported {count} keys from {}\n", printable_path(file)))
}

/// The memory limit of a store that holds nothing. One whose import was interrupted does not tell it.
fn limit_of_empty(
    cluster: &Cluster,
    store: &KvStore,
    target: &TargetOptions,
) -> Result<Option<u64>, Failure> {
    match target.connect(cluster, store.clone())?.call(Command::Usage) {
        Err(Error::NotDone(Reason::Restoring)) => Ok(None),
        reply => match reply? {
            Ok(Reply::Usage { used: 0, limit }) => Ok(Some(limit)),
            Ok(Reply::Usage { .. }) => Err(Failure::refused(
                "the cluster holds keys; a file is imported into one that holds none",
            )),
            _ => Err(unexpected_reply()),
        },
    }
}

pub(crate) fn export(Export { file }: &Export, target: &TargetOptions) -> Result<(), Failure> {
    let (cluster, store) = target.load_for(KvStore::new)?;
    if is_stream(file) {
        return export_to_stdout(&cluster, &store, target);
    } else if file.symlink_metadata().is_ok() {
        return Err(Failure::usage(format!("{} exists already", printable_path(file))));
    }
    let folder = file.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let whole = file.clone();
    let advice = move || {
        if whole.exists() { "the file exists, and is whole" } else { "no file was written" }
    };
    let scratch = scratch_in(folder, advice)?;
    let mut contents = fetch(&cluster, &store, &scratch, target)?;

    let mut write = || {
        let draft = tempfile::NamedTempFile::new_in(&scratch)?;
        let count = rdb::export(&store, &mut contents.state(), BufWriter::new(draft.as_file()))?;
        draft.as_file().sync_all()?;
        let bytes = draft.persist_noclobber(file)?.metadata()?.len();
        File::open(folder)?.sync_all().map(|()| (count, bytes))
    };
    let (count, bytes) = write().map_err(|error| {
        Failure::usage(format!("cannot write {}: {error}", printable_path(file)))
    })?;
    output::print(format!(
        "wrote {count} keys in {} to {}\n",
        HumanBytes(bytes),
        printable_path(file)
    ))
}

fn export_to_stdout(
    cluster: &Cluster,
    store: &KvStore,
    target: &TargetOptions,
) -> Result<(), Failure> {
    let stdout = BufWriter::new(stdout()?);
    let scratch = scratch_in(&env::temp_dir(), || "what was written is no whole file")?;
    let count =
        rdb::export(store, &mut fetch(cluster, store, &scratch, target)?.state(), stdout)
            .map_err(|error| Failure::usage(format!("cannot write to standard output: {error}")))?;
    output::remark(&format!("wrote {count} keys to standard output"));
    Ok(())
}

fn fetch(
    cluster: &Cluster,
    store: &KvStore,
    scratch: &TempDir,
    target: &TargetOptions,
) -> Result<Contents<KvStore>, Failure> {
    let (backup, bar) = (scratch.path().join("backup"), progress("received"));
    let timeout = target.timeout.unwrap_or(TIMEOUT);
    let received = admin::backup(cluster, &backup, timeout, |bytes| bar.set_position(bytes));
    bar.finish_and_clear();
    received?;
    let contents = Contents::read(cluster, store, &backup)?;
    // This only makes room early.
    let _ = fs::remove_file(&backup);
    Ok(contents)
}

/// A folder that only this user can enter. It goes also at a signal, after which the program says `advice`.
fn scratch_in(
    parent: &Path,
    advice: impl Fn() -> &'static str + Send + 'static,
) -> Result<TempDir, Failure> {
    let private = Permissions::from_mode(0o700);
    let scratch = tempfile::Builder::new().prefix(".psmr-").permissions(private).tempdir_in(parent);
    // The error's own text would name the new folder, which the user knows nothing of.
    let scratch = scratch.map_err(|error| match (error.kind(), printable_path(parent)) {
        (ErrorKind::NotFound, parent) => Failure::usage(format!("there is no folder {parent}")),
        (kind, parent) => Failure::usage(format!("cannot write in {parent}: {kind}")),
    })?;
    let path = scratch.path().to_owned();
    signals::before_dying(move || {
        let _ = fs::remove_dir_all(&path);
        advice()
    });
    Ok(scratch)
}
