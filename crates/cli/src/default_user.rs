//! `psmr reset-default-user`: the way back in when no Redis client can change the users any more.

use psmr_kvstore::{KvStore, redis};

use crate::failure::{Failure, unexpected_reply};
use crate::target::{TargetOptions, prefer_administrator};
use crate::{output, signals};

pub(crate) fn run(target: &TargetOptions) -> Result<(), Failure> {
    let (mut cluster, store) = target.load_for(KvStore::new)?;
    prefer_administrator(&mut cluster)?;
    let client = target.connect(&cluster, store)?;
    signals::outcome_is_unknown();
    client.call(redis::reset_default_user())?.map_err(|_| unexpected_reply())?;
    let login = match cluster.redis_password_file {
        Some(_) => "with the password in `redis_password_file`",
        None => "without a password",
    };
    output::print(format!("the user default may do everything, {login}\n"))
}
