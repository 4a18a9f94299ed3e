//! `psmr init`: the cluster file and the certificates of a new cluster.

mod authority;
pub(crate) mod cert;
mod new_files;
mod revoke;
mod template;

use std::path::PathBuf;

use psmr_kvstore::KvStore;
use psmr_runtime::{Cluster, Service};
use ring::rand::{self, SystemRandom};

use self::authority::Lifetime;
use self::new_files::{NewFiles, Secrecy};
use self::template::Host;
use crate::failure::Failure;
use crate::target::TargetOptions;
use crate::{output, services};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The servers, each as HOST or HOST:PORT. Their nodes are named a, b, c and so on, unless
    /// written as NAME=HOST
    #[arg(long, required = true, value_delimiter = ',', value_name = "H1,H2,H3")]
    hosts: Vec<Host>,
    /// The folder to write to. It is made if need be, and nothing in it is overwritten
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// The folder on each server that gets the node's data folder; /var/lib/psmr for the Debian
    /// package [default: data, beside the cluster file]
    #[arg(long, value_name = "DIR")]
    data: Option<String>,
    /// The service to replicate
    #[arg(long, default_value = KvStore::NAME, value_parser = services::NAMES, ignore_case = true)]
    service: String,
    /// Workers on each node, which cannot be changed later
    #[arg(long, default_value_t = Cluster::default().workers)]
    workers: usize,
    /// Also serve Redis clients, with TLS and a random password
    #[arg(long)]
    redis: bool,
    #[command(flatten)]
    lifetime: Lifetime,
}

pub(crate) fn run(arguments: &Arguments, target: &TargetOptions) -> Result<(), Failure> {
    if target.config.is_some() {
        let cause = "`psmr init` writes its own cluster file; for yours, use `psmr cert init`";
        return Err(Failure::usage(cause));
    }
    if arguments.redis && !arguments.service.eq_ignore_ascii_case(KvStore::NAME) {
        return Err(Failure::usage("--redis needs --service kv"));
    }
    let text = template::cluster_file(arguments);
    let cluster =
        Cluster::parse(&text, &arguments.out).map_err(|error| Failure::usage(error.cause()))?;
    let file = arguments.out.join("cluster.toml");

    let mut new_files = NewFiles::default();
    new_files.add(file.clone(), text, Secrecy::Public);
    cert::add_all(&cluster, arguments.lifetime, &mut new_files)?;
    if let Some(path) = &cluster.redis_password_file {
        new_files.add(path.clone(), random_password()? + "\n", Secrecy::Secret);
    }
    let listing = new_files.write()?;
    output::print(format!(
        "{listing}\nGive each server cluster.toml, ca.pem{} and its own node's file, in the\n\
         same layout. Keep ca.key and admin.pem off the servers.\n\n\
         On each server:  psmr node --config cluster.toml --name NAME\n\
         Then here:       psmr status --config {}\n",
        if arguments.redis { ", redis-password" } else { "" },
        output::printable_path(&file),
    ))
}

fn random_password() -> Result<String, Failure> {
    let random = rand::generate::<[u8; 16]>(&SystemRandom::new());
    let random = random.map_err(|_| Failure::unavailable("the system gives no random numbers"))?;
    Ok(hex(&random.expose()))
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
