//! How doors read and change the [users](crate::store::users).

use psmr_runtime::Access;
use serde::{Deserialize, Serialize};

use crate::Bytes;
use crate::store::users::{Rule, RuleFault, Users};
use crate::store::{Failure, State};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum UsersRequest {
    Read,
    Set(Bytes, Vec<Rule>),
    Delete(Vec<Bytes>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum UsersResponse {
    All(Users),
    Set,
    /// With the place of the rule that is at fault.
    NotSet(usize, RuleFault),
    Deleted(usize),
}

impl UsersRequest {
    pub(super) fn access(&self) -> Access {
        if *self == Self::Read { Access::any().read_only() } else { Access::all() }
    }

    pub(super) fn execute(&self, state: &mut State<'_>) -> Result<UsersResponse, Failure> {
        Ok(match self {
            Self::Read => UsersResponse::All(state.shared().users.clone()),
            Self::Set(name, rules) => {
                let random = state.random()?;
                match state.shared_mut()?.users.set(name, rules, random) {
                    Ok(()) => UsersResponse::Set,
                    Err((place, fault)) => UsersResponse::NotSet(place, fault),
                }
            }
            Self::Delete(names) => {
                let random = state.random()?;
                UsersResponse::Deleted(state.shared_mut()?.users.delete(names, random))
            }
        })
    }
}
