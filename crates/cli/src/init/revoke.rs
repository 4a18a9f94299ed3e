//! `psmr cert revoke` and `psmr cert reinstate`.

use std::time::Duration;

use psmr_runtime::admin::{self, Revoked};
use psmr_runtime::security::{Identity, Role};

use super::cert::files;
use crate::failure::Failure;
use crate::output::printable_path;
use crate::signals;
use crate::target::TargetOptions;

const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub(crate) struct Holder {
    /// node, client, admin or backup
    role: Role,
    /// The holder's name; that of client.pem, admin.pem and backup.pem is `default`
    name: String,
}

#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    holder: Holder,
    /// Spare the certificate in the holder's file here, and revoke only those from before it
    #[arg(long)]
    older: bool,
    /// Go ahead although no file here has that holder's name
    #[arg(long, conflicts_with = "older")]
    no_file: bool,
}

impl Holder {
    fn identity(&self) -> Result<Identity<'_>, Failure> {
        Identity::new(self.role, &self.name).map_err(Failure::usage)
    }
}

pub(super) fn revoke(arguments: &Arguments, target: &TargetOptions) -> Result<String, Failure> {
    let (cluster, holder) = (target.load()?, arguments.holder.identity()?);
    let file = files(&cluster)?.file_of(holder);
    // With a misspelt name the operator would believe a key revoked that is not.
    if !arguments.older && !arguments.no_file && !file.exists() {
        let file = printable_path(&file);
        let cause = format!("there is no {file}, so check the name; if it is right, add --no-file");
        return Err(Failure::usage(cause));
    }
    signals::outcome_is_unknown();
    let revoked = if arguments.older { Revoked::Older } else { Revoked::All };
    admin::revoke(&cluster, holder, revoked, target.timeout.unwrap_or(TIMEOUT))?;
    Ok(match arguments.older {
        true => {
            format!("revoked every certificate of {holder} from before {}\n", printable_path(&file))
        }
        false => format!("revoked every certificate that {holder} has been issued so far\n"),
    })
}

pub(super) fn reinstate(holder: &Holder, target: &TargetOptions) -> Result<String, Failure> {
    let (cluster, holder) = (target.load()?, holder.identity()?);
    signals::outcome_is_unknown();
    match admin::revoke(&cluster, holder, Revoked::None, target.timeout.unwrap_or(TIMEOUT))? {
        true => Ok(format!("no certificate of {holder} is revoked any more\n")),
        false => Err(Failure::refused(format!("no certificate of {holder} is revoked"))),
    }
}
