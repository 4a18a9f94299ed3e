//! `psmr kv`: the key-value store's commands.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read};
use std::os::unix::ffi::OsStringExt;

use psmr_kvstore::limits::VALUE_BYTES_MAX;
use psmr_kvstore::{Bytes, Command, Error, KvStore, Reply};
use psmr_runtime::Client;

use crate::failure::{Failure, unexpected_reply};
use crate::output::{self, escaped, printable};
use crate::signals;
use crate::target::TargetOptions;

/// Every group stands still while a page of a range is gathered, so pages are short.
const PAGE_ENTRIES: u32 = 1000;

#[derive(clap::Subcommand)]
pub(crate) enum Arguments {
    /// Add a key that does not exist yet
    Insert(Entry),
    /// Replace the value of a key that exists
    Update(Entry),
    /// Set a key's value, whether the key exists or not
    #[command(alias = "set")]
    Put(Entry),
    /// Print a key's value and a newline
    #[command(alias = "get")]
    Read {
        #[arg(allow_hyphen_values = true)]
        key: OsString,
        /// Print the value's bytes and nothing else, even on a terminal
        #[arg(long)]
        raw: bool,
    },
    /// Remove a key that exists
    Delete {
        #[arg(allow_hyphen_values = true)]
        key: OsString,
    },
    /// Print keys and values in order, with a tab between them
    Range {
        /// The least key to include
        #[arg(allow_hyphen_values = true)]
        from: OsString,
        /// The least key to leave out [default: none]
        #[arg(allow_hyphen_values = true)]
        to: Option<OsString>,
        /// Print at most this many
        #[arg(long)]
        limit: Option<u32>,
    },
}

#[derive(clap::Args)]
pub(crate) struct Entry {
    #[arg(allow_hyphen_values = true)]
    key: OsString,
    #[arg(allow_hyphen_values = true, required_unless_present = "stdin")]
    value: Option<OsString>,
    /// Take the value from standard input, byte for byte
    #[arg(long, conflicts_with = "value")]
    stdin: bool,
}

pub(crate) fn run(arguments: Arguments, target: &TargetOptions) -> Result<(), Failure> {
    let store = Store::connect(target)?;
    match arguments {
        Arguments::Insert(entry) => store.write(entry, Command::insert),
        Arguments::Update(entry) => store.write(entry, Command::update),
        Arguments::Put(entry) => store.write(entry, Command::put),
        Arguments::Read { key, raw } => store.read(&key.into_vec(), raw),
        Arguments::Delete { key } => {
            let key = key.into_vec();
            signals::outcome_is_unknown();
            store.call(&key, Command::delete(&*key)).map(drop)
        }
        Arguments::Range { from, to, limit } => {
            store.range(from.into_vec(), to.map(|to| to.into_vec().into()), limit)
        }
    }
}

struct Store(Client<KvStore>);

impl Store {
    fn connect(target: &TargetOptions) -> Result<Store, Failure> {
        let (cluster, service) = target.load_for(KvStore::new)?;
        target.connect(&cluster, service).map(Store)
    }

    fn call(&self, key: &[u8], command: Command) -> Result<Reply, Failure> {
        self.0.call(command)?.map_err(|error| match error {
            Error::NotFound => Failure::refused(format!("no such key: `{}`", printable(key))),
            Error::Exists => Failure::refused(format!("key exists: `{}`", printable(key))),
            Error::KeyTooLong { .. } | Error::ValueTooLong { .. } => Failure::usage(error),
            _ => Failure::refused(error),
        })
    }

    fn write(&self, entry: Entry, command: fn(Bytes, Bytes) -> Command) -> Result<(), Failure> {
        let key = entry.key.into_vec();
        let value = entry.value.map_or_else(value_from_stdin, |value| Ok(value.into_vec()))?;
        signals::outcome_is_unknown();
        self.call(&key, command(key.as_slice().into(), value.into())).map(drop)
    }

    fn read(&self, key: &[u8], raw: bool) -> Result<(), Failure> {
        let Reply::Value(value) = self.call(key, Command::read(key))? else {
            return Err(unexpected_reply());
        };
        if raw {
            output::print(value)
        } else if io::stdout().is_terminal() {
            let lines = value.split(|&byte| byte == b'\n').map(|line| printable(line) + "\n");
            output::print(lines.collect::<String>())
        } else {
            output::print([&value, b"\n".as_slice()].concat())
        }
    }

    fn range(
        &self,
        mut from: Vec<u8>,
        to: Option<Bytes>,
        mut wanted: Option<u32>,
    ) -> Result<(), Failure> {
        loop {
            let limit = wanted.map_or(PAGE_ENTRIES, |wanted| wanted.min(PAGE_ENTRIES));
            let command = Command::Range { from: from.as_slice().into(), to: to.clone(), limit };
            let (entries, more) = match self.0.call(command)? {
                Ok(Reply::Range { entries, more }) => (entries, more),
                Ok(_) => return Err(unexpected_reply()),
                Err(Error::RangeInterrupted { next }) => {
                    from = next.into_vec();
                    continue;
                }
                Err(error) => return Err(Failure::refused(error)),
            };
            let lines = entries
                .iter()
                .map(|(key, value)| format!("{}\t{}\n", escaped(key), escaped(value)));
            let is_read = output::print_if_read(lines.collect::<String>().as_bytes())?;
            wanted = wanted.map(|wanted| wanted.saturating_sub(entries.len() as u32));
            match entries.last() {
                Some((last, _)) if more && is_read && wanted != Some(0) => {
                    from = [last, [0].as_slice()].concat();
                }
                _ => return Ok(()),
            }
        }
    }
}

fn value_from_stdin() -> Result<Vec<u8>, Failure> {
    let mut value = Vec::new();
    match io::stdin().take(VALUE_BYTES_MAX as u64 + 1).read_to_end(&mut value) {
        Ok(..=VALUE_BYTES_MAX) => Ok(value),
        Ok(_) => Err(Failure::usage(format!(
            "the value is too large: the limit is {VALUE_BYTES_MAX} bytes"
        ))),
        Err(error) => Err(Failure::usage(format!("cannot read standard input: {error}"))),
    }
}
