//! Who a certificate says that its holder is.

use std::fmt;
use std::str::FromStr;

use crate::cluster::check_certificate_name;

/// Ends the one DNS name of a certificate that is an identity. No host has it.
const DOMAIN: &str = ".psmr";

/// What the holder of a certificate may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// Runs the service's commands, and asks for the status.
    Client,
    /// Also operates the cluster: members, revocations, limits, checks, backups, restores and rebalancing.
    Admin,
    /// A client that also takes part in the cluster, under its own name.
    Node,
    /// Only takes backups, and asks for the status.
    Backup,
}

impl Role {
    fn word(self) -> &'static str {
        match self {
            Self::Client => "client",
            Self::Admin => "admin",
            Self::Node => "node",
            Self::Backup => "backup",
        }
    }

    fn named(word: &str) -> Option<Self> {
        let mut roles = [Self::Node, Self::Client, Self::Admin, Self::Backup].into_iter();
        roles.find(|role| word.eq_ignore_ascii_case(role.word()))
    }
}

impl FromStr for Role {
    type Err = &'static str;

    fn from_str(word: &str) -> Result<Self, Self::Err> {
        Self::named(word).ok_or("the roles are node, client, admin and backup")
    }
}

/// A role and a name, which a certificate carries as the DNS name `NAME.ROLE.psmr`.
#[derive(Clone, Copy, Debug)]
pub struct Identity<'a> {
    pub(crate) role: Role,
    pub(crate) name: &'a str,
}

impl<'a> Identity<'a> {
    /// The name of the callers whose files are used unless others are named.
    pub const DEFAULT_NAME: &'static str = "default";

    /// Letter case does not matter in `name`.
    ///
    /// # Errors
    ///
    /// If `name` cannot be in a certificate.
    pub fn new(role: Role, name: &'a str) -> Result<Self, String> {
        check_certificate_name(name).map(|()| Self { role, name })
    }

    /// The identity among a certificate's DNS names, if there is exactly one.
    pub(crate) fn among(names: &'a [String]) -> Option<Self> {
        let mut ours = names.iter().filter_map(|name| name.strip_suffix(DOMAIN));
        let (name, role) = ours.next().filter(|_| ours.next().is_none())?.rsplit_once('.')?;
        Some(Self { role: Role::named(role)?, name })
    }

    /// What its holder may do.
    pub fn role(self) -> Role {
        self.role
    }

    /// How a certificate says it.
    pub fn dns_name(self) -> String {
        format!("{}.{}{DOMAIN}", self.name.to_ascii_lowercase(), self.role.word())
    }

    pub(super) fn file_name(self) -> String {
        match (self.role, self.name.to_ascii_lowercase()) {
            (role, name) if role != Role::Node && name == Self::DEFAULT_NAME => {
                format!("{}.pem", self.role.word())
            }
            (_, name) => format!("{}-{name}.pem", self.role.word()),
        }
    }

    pub(crate) fn is_node(self, name: &str) -> bool {
        self.role == Role::Node && self.name.eq_ignore_ascii_case(name)
    }
}

impl fmt::Display for Identity<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} {}", self.role.word(), self.name)
    }
}
