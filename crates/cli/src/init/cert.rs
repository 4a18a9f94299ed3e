//! `psmr cert`: issues, renews, lists and revokes certificates.

use std::collections::BTreeSet;
use std::fs;
use std::io::Write;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use psmr_runtime::security::{Credentials, Identity, Role, TlsFiles};
use psmr_runtime::{Address, Cluster, NodeConfig};
use tempfile::NamedTempFile;

use super::authority::{Authority, Lifetime};
use super::new_files::{NewFiles, Secrecy, unwritable, wrote};
use super::revoke;
use crate::failure::Failure;
use crate::target::TargetOptions;
use crate::{output, signals};

#[derive(clap::Subcommand)]
pub(crate) enum Arguments {
    /// Make a CA and all certificates for a cluster file that has a [tls] table
    #[allow(rustdoc::broken_intra_doc_links, reason = "this is the help text")]
    Init(All),
    /// Make the certificate of a further node, client, administrator or taker of backups
    Issue(One),
    /// Replace a certificate and its key. A running holder takes the new file on by itself
    Renew(One),
    /// Show the certificates here, and when they expire
    List,
    /// Have the running cluster refuse every certificate that a holder has been issued so far
    ///
    /// Open connections end within seconds. A certificate that is issued later is valid. The caller's
    /// own, and one that a member shows, are not revoked: renew those first, and then give --older.
    Revoke(revoke::Arguments),
    /// Take back all revocations of a holder's certificates
    Reinstate(revoke::Holder),
}

#[derive(clap::Args)]
pub(crate) struct All {
    #[command(flatten)]
    lifetime: Lifetime,
}

#[derive(clap::Args)]
pub(crate) struct One {
    /// node, client, admin or backup
    role: Role,
    /// A node's name in the cluster file, or any name for another role [default: that of client.pem,
    /// admin.pem or backup.pem]
    name: Option<String>,
    /// A further name or address by which Redis clients reach this node; may be repeated
    #[arg(long, value_parser = parse_host)]
    host: Vec<String>,
    #[command(flatten)]
    lifetime: Lifetime,
}

pub(crate) fn run(arguments: &Arguments, target: &TargetOptions) -> Result<(), Failure> {
    let file = target.named_file().ok_or_else(|| {
        Failure::usage("certificates belong to a cluster file: give --config FILE")
    })?;
    let cluster = Cluster::load(file)?;
    let write = |work: &dyn Fn() -> Result<String, Failure>| {
        signals::uninterrupted(|| output::print(work()?))
    };
    match arguments {
        Arguments::Init(All { lifetime }) => write(&|| {
            let mut new_files = NewFiles::default();
            add_all(&cluster, *lifetime, &mut new_files)?;
            new_files.write()
        }),
        Arguments::Issue(one) => write(&|| one.issue(&cluster, false)),
        Arguments::Renew(one) => write(&|| one.issue(&cluster, true)),
        Arguments::List => output::print(list(files(&cluster)?)?),
        Arguments::Revoke(arguments) => output::print(revoke::revoke(arguments, target)?),
        Arguments::Reinstate(holder) => output::print(revoke::reinstate(holder, target)?),
    }
}

/// Adds a new CA, and a certificate for each node, for a client and for an administrator.
pub(super) fn add_all(
    cluster: &Cluster,
    lifetime: Lifetime,
    new_files: &mut NewFiles,
) -> Result<(), Failure> {
    let (files, authority) = (files(cluster)?, Authority::generate()?);
    new_files.add(authority_key(files), authority.key_pem(), Secrecy::Secret);
    new_files.add(files.authorities(), authority.certificate_pem()?, Secrecy::Public);
    let nodes = cluster.nodes.iter().map(|node| (Role::Node, &*node.name, hosts_of(node)));
    let callers = [Role::Admin, Role::Client].map(|role| (role, Identity::DEFAULT_NAME, vec![]));
    for (role, name, hosts) in nodes.chain(callers) {
        let identity = Identity::new(role, name).map_err(Failure::usage)?;
        let text = authority.issue(identity, &hosts, lifetime)?;
        new_files.add(files.file_of(identity), text, Secrecy::Secret);
    }
    Ok(())
}

impl One {
    fn issue(&self, cluster: &Cluster, renewing: bool) -> Result<String, Failure> {
        let (files, (identity, hosts)) = (files(cluster)?, self.subject(cluster)?);
        let path = files.file_of(identity);
        let obstacle = match (path.symlink_metadata().is_ok(), renewing) {
            (true, false) => Some("exists already; `psmr cert renew` replaces it"),
            (false, true) => Some("does not exist; `psmr cert issue` makes it"),
            _ => None,
        };
        if let Some(obstacle) = obstacle {
            return Err(Failure::usage(format!("{} {obstacle}", path.display())));
        }
        if let Ok(old) = Credentials::read(files, &path) {
            // A revocation tells certificates apart by the second in which they were issued.
            let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            let wait = Duration::from_secs(old.issued_s() + 1).saturating_sub(now);
            std::thread::sleep(wait.min(Duration::from_secs(1)));
        }
        let key = authority_key(files);
        let text = Authority::read(&key)?.issue(identity, &hosts, self.lifetime)?;

        // Only its owner can read it, and it takes the old one's place only once it is known to work.
        let new = NamedTempFile::new_in(&files.dir).and_then(|mut new| {
            new.write_all(text.as_bytes()).and_then(|()| new.as_file().sync_all()).map(|()| new)
        });
        let new = new.map_err(|error| unwritable(&path, &error))?;
        if Credentials::read(files, new.path())?.verify().is_err() {
            let (key, authorities) = (key.display(), files.authorities());
            let authorities = authorities.display();
            let cause = format!("{key} is not the key of a CA that psmr made, in {authorities}");
            return Err(Failure::usage(cause));
        }
        let placed = if renewing { new.persist(&path) } else { new.persist_noclobber(&path) };
        placed.map_err(|failure| unwritable(&path, &failure.error))?;
        Ok(wrote(&path))
    }

    fn subject(&self, cluster: &Cluster) -> Result<(Identity<'_>, Vec<String>), Failure> {
        let hosts = match (self.role, &self.name) {
            (Role::Node, Some(name)) => {
                [hosts_of(&cluster.nodes[cluster.node(name)?]), self.host.clone()].concat()
            }
            (Role::Node, None) => return Err(Failure::usage("give the node's name")),
            _ if self.host.is_empty() => Vec::new(),
            _ => return Err(Failure::usage("--host is only for a node")),
        };
        let name = self.name.as_deref().unwrap_or(Identity::DEFAULT_NAME);
        Ok((Identity::new(self.role, name).map_err(Failure::usage)?, hosts))
    }
}

fn list(files: &TlsFiles) -> Result<String, Failure> {
    let paths = fs::read_dir(&files.dir)
        .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect())
        .map_err(|error| Failure::usage(format!("cannot read {}: {error}", files.dir.display())));
    let mut paths: BTreeSet<PathBuf> = paths?;
    paths.retain(|path| path.extension() == Some("pem".as_ref()) && *path != files.authorities());
    Ok(output::table(["FILE", "HOLDER", "STATE"], paths.iter().map(|path| row(files, path))))
}

fn row(files: &TlsFiles, path: &Path) -> [String; 3] {
    let described = Credentials::read(files, path).and_then(|credentials| {
        let days = credentials.days_left().unwrap_or(0);
        Ok([credentials.verify()?.to_string(), format!("days left: {days}")])
    });
    let [holder, state] = described.unwrap_or_else(|error| ["-".into(), error.to_string()]);
    [path.file_name().unwrap_or_default().to_string_lossy().into_owned(), holder, state]
}

pub(super) fn files(cluster: &Cluster) -> Result<&TlsFiles, Failure> {
    let missing = "the cluster file has no [tls] table; add one, which may be empty";
    cluster.tls.as_ref().ok_or_else(|| Failure::usage(missing))
}

fn authority_key(files: &TlsFiles) -> PathBuf {
    files.dir.join("ca.key")
}

/// The names and addresses by which Redis clients may know `node`.
fn hosts_of(node: &NodeConfig) -> Vec<String> {
    let addresses = [&node.address].into_iter().chain(&node.redis);
    let hosts = addresses.filter_map(|address| parse_host(address.host()).ok());
    Vec::from_iter(BTreeSet::from_iter(hosts))
}

fn parse_host(text: &str) -> Result<String, String> {
    let address = match text.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(ip) if ip.is_unspecified() => return Err("that is no host's address".into()),
        Ok(ip) => return Ok(ip.to_string()),
        Err(_) => format!("{text}:1").parse::<Address>(),
    };
    let address = address.map_err(|_| "expected a host name or an IP address, without a port")?;
    match address.host().trim_end_matches('.') {
        host if host.ends_with(".psmr") => Err("names under .psmr are identities".into()),
        host => Ok(host.to_owned()),
    }
}
