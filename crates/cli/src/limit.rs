//! `psmr limit`: how much the service may store.

use indicatif::HumanBytes;
use psmr_kvstore::{KvStore, Reply};
use psmr_netfs::{NetFs, Space};
use psmr_runtime::Client;
use serde::de::value::StrDeserializer;

use crate::failure::{Failure, unexpected_reply};
use crate::services::BuiltIn;
use crate::target::{TargetOptions, prefer_administrator};
use crate::{output, signals};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The new limit, in bytes or with a unit, such as 16GiB. With TLS only an administrator sets it
    #[arg(value_parser = parse_size)]
    size: Option<u64>,
}

/// In bytes.
struct Usage {
    used: u64,
    limit: u64,
}

pub(crate) fn run(arguments: &Arguments, target: &TargetOptions) -> Result<(), Failure> {
    let mut cluster = target.load()?;
    let service = BuiltIn::require(
        &cluster,
        "keep a limit in its state, and set it by a command of its own",
    )?;
    if arguments.size.is_some() {
        prefer_administrator(&mut cluster)?;
        signals::outcome_is_unknown();
    }
    let (is_taken, Usage { used, limit }) = match service {
        BuiltIn::Kv(store) => of_store(&target.connect(&cluster, store)?, arguments.size)?,
        BuiltIn::NetFs(fs) => of_file_system(&target.connect(&cluster, fs)?, arguments.size)?,
    };
    let [used, limit] = [used, limit].map(|bytes| format!("{bytes} bytes ({})", HumanBytes(bytes)));
    if !is_taken {
        let cause = format!("{used} are in use, which is more than that; the limit stays {limit}");
        return Err(Failure::refused(cause));
    }
    output::print(format!("used  {used}\nlimit {limit}\n"))
}

/// Whether the `new` limit, if any, was taken, and the usage after that.
fn of_store(client: &Client<KvStore>, new: Option<u64>) -> Result<(bool, Usage), Failure> {
    use psmr_kvstore::Command::{SetMemoryLimit, Usage as AskUsage};
    let set = new.map(|bytes| client.call(SetMemoryLimit { bytes })).transpose()?;
    let Ok(Reply::Usage { used, limit }) = client.call(AskUsage)? else {
        return Err(unexpected_reply());
    };
    Ok((set.is_none_or(|reply| reply.is_ok()), Usage { used, limit }))
}

fn of_file_system(client: &Client<NetFs>, new: Option<u64>) -> Result<(bool, Usage), Failure> {
    use psmr_netfs::Command::{SetSizeLimit, Statfs};
    let set = new.map(|bytes| client.call(SetSizeLimit { bytes })).transpose()?;
    let space = client.call(Statfs)?.ok().and_then(|reply| reply.into_value::<Space>());
    let Space { total_bytes: limit, free_bytes, .. } = space.ok_or_else(unexpected_reply)?;
    Ok((
        set.is_none_or(|reply| reply.is_ok()),
        Usage { used: limit.saturating_sub(free_bytes), limit },
    ))
}

pub(crate) fn parse_size(text: &str) -> Result<u64, serde::de::value::Error> {
    psmr_runtime::deserialize_size(StrDeserializer::new(text))
}
