//! `psmr member`: changes of the cluster's nodes.

use std::time::Duration;

use psmr_runtime::admin::{self, Change, ChangeMade};

use crate::failure::Failure;
use crate::target::TargetOptions;
use crate::{output, signals};

/// Long, because a new replica has to fetch the whole state.
const TIMEOUT: Duration = Duration::from_secs(120);

#[derive(clap::Subcommand)]
pub(crate) enum Arguments {
    /// Admit a new node, and wait until it has caught up
    ///
    /// First put the node in the cluster file, and start it with an empty data folder. The streams'
    /// acceptors become those of that file.
    Add {
        /// The node's name in the cluster file
        name: String,
    },
    /// Take a node out, whether it runs or not
    ///
    /// With TLS its certificates are revoked. Afterwards stop the node, and delete it from the cluster file. A change that would leave a
    /// stream without a running quorum, or the cluster without a running replica, is refused.
    Remove {
        /// The node's name in the cluster
        name: String,
    },
    /// Give a new node the place of an old one, and wait until it has caught up
    ///
    /// First put the new node in the cluster file, and start it with an empty data folder. A node
    /// that comes back empty at its old address, or with its folder at a new one, needs no command.
    Replace {
        /// The name of the node that leaves, whether it runs or not
        old: String,
        /// The new node's name in the cluster file [default: the same]
        new: Option<String>,
    },
    /// Give each stream the acceptors that it has in the cluster file
    ///
    /// Those are the ones of its `[[stream]]` table, or else the default: enough that any minority of
    /// the nodes may fail. The file must list exactly the members. No node needs a restart.
    Apply,
}

pub(crate) fn run(arguments: &Arguments, target: &TargetOptions) -> Result<(), Failure> {
    let cluster = target.load_checked()?;
    let change = match arguments {
        Arguments::Add { name } => Change::Add(name),
        Arguments::Apply => Change::Acceptors,
        Arguments::Remove { name } => Change::Remove(name),
        Arguments::Replace { old, new } => {
            Change::Replace { old, new: new.as_ref().unwrap_or(old) }
        }
    };
    signals::outcome_is_unknown();
    let ChangeMade { changed_members: changed, revoked } =
        admin::make_change(&cluster, change, target.timeout.unwrap_or(TIMEOUT))?;
    let said = match arguments {
        Arguments::Apply if changed => "the streams have the cluster file's acceptors\n".into(),
        Arguments::Apply => {
            "nothing was changed: the streams have those acceptors already\n".into()
        }
        Arguments::Add { name } if changed => format!("node {name} is a member\n"),
        Arguments::Remove { name } => format!("node {name} is removed, and can be stopped\n"),
        Arguments::Replace { old, new } if changed || revoked => {
            format!("node {} has the place of the old node {old}\n", new.as_ref().unwrap_or(old))
        }
        Arguments::Replace { old, new: Some(new) } if !old.eq_ignore_ascii_case(new) => {
            format!("nothing was changed: node {new} is a member already, and {old} is none\n")
        }
        Arguments::Add { name } | Arguments::Replace { old: name, .. } => {
            format!("nothing was changed: the running node {name} is a member already\n")
        }
    };
    output::print(said + if revoked { "the old node's certificates are revoked\n" } else { "" })
}
