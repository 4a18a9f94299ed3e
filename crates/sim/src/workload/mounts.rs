//! What NetFS's mounts ask: claims, answers to recalls, locks. They keep no rule, and the service must.

use fastrand::Rng;
use psmr_netfs::coherence::{Level, Lock, LockMode, LockOwner, Request, Stat, Ticket};
use psmr_netfs::{Command, Error, InodeId, NetFs, Packed, Reply};
use psmr_runtime::Standalone;

use crate::Reached;
use crate::random::RngExt;

/// They are numbered from 0.
pub(super) const MOUNTS: u64 = 4;

/// Any request about `inodes` but a call.
pub(super) fn draw_request(rng: &mut Rng, id: u64, inodes: [InodeId; 2]) -> Request {
    let inode = inodes[0];
    let lower = rng.pick(&[Level::None, Level::Kept, Level::Followed]);
    let ticket = Ticket { inodes: inodes.into(), number: rng.u64(..=id) };
    match rng.u32(..24) {
        0..=2 => {
            Request::Claim { inodes: inodes.into(), level: Level::None, wants_grants: rng.bool() }
        }
        3..=4 => Request::Claim { inodes: vec![inode], level: lower, wants_grants: rng.bool() },
        5..=7 => {
            let level = rng.pick(&[Level::Cached, Level::Mapped]);
            Request::Claim { inodes: vec![inode], level, wants_grants: false }
        }
        8..=11 => {
            Request::Release { inode, level: lower, answers: rng.bool().then(|| rng.u64(..=id)) }
        }
        12 => Request::WriteBack { inode, offset: 0, data: Packed::new(id.to_string().as_bytes()) },
        13..=15 => Request::Lock(inode, draw_lock(rng)),
        16 => Request::JoinLock(inode, draw_lock(rng)),
        17 => Request::TestLock(inode, draw_lock(rng)),
        18..=19 => Request::Mail { after: rng.u64(..4) },
        20 => Request::Await(ticket),
        21 => Request::Revoke(ticket),
        22 => Request::Renew,
        _ => Request::Resume,
    }
}

fn draw_lock(rng: &mut Rng) -> Lock {
    let owner = LockOwner { mount: 0, number: rng.u64(..2), is_flock: rng.one_in(4) };
    let mode = rng.pick(&[LockMode::None, LockMode::Shared, LockMode::Exclusive]);
    let first = rng.u64(..4);
    Lock { owner, mode, first, last: first + rng.u64(..4), pid: 0 }
}

/// Whoever has just changed an inode, or may have mapped it, is the only one who may trust a grant on it.
pub(super) fn check_grants(
    caller: u64,
    reply: &Reply,
    model: &mut Standalone<NetFs>,
) -> Result<(), String> {
    let (stats, has_changed) = match reply {
        Reply::Changed(changed) => (changed.stats.clone(), true),
        Reply::Stats(stats) => (stats.iter().flatten().copied().collect(), false),
        _ => return Ok(()),
    };
    for inode in stats.iter().map(|stat| stat.attributes.inode) {
        let own = trusted_level(model, caller, inode);
        for other in (0..MOUNTS).filter(|&other| other != caller) {
            let level = trusted_level(model, other, inode);
            let clashes = own.min(level) >= Level::Cached && own.max(level) == Level::Mapped;
            if clashes || has_changed && level >= Level::Cached {
                return Err(format!(
                    "mount {other} has {level:?} on {inode:?}, and mount {caller} got {reply:?}"
                ));
            }
        }
    }
    Ok(())
}

/// A mount that is refused its mail soon trusts no grant.
fn trusted_level(model: &mut Standalone<NetFs>, mount: u64, inode: InodeId) -> Level {
    let mut read = |request| model.execute(Command::Mounted(mount, request)).ok()?.ok();
    let claim = Request::Claim { inodes: vec![inode], level: Level::None, wants_grants: false };
    let stats = read(Request::Mail { after: 0 }).and(read(claim));
    let stats: Option<Vec<Option<Stat>>> = stats.and_then(Reply::into_value);
    stats.and_then(|stats| stats[0]).map_or(Level::None, |stat| stat.level)
}

pub(super) fn reaches(reply: &Result<Reply, Error>) -> Option<Reached> {
    match reply {
        Ok(Reply::Stats(stats)) if stats.iter().flatten().any(|it| it.level >= Level::Cached) => {
            Some(Reached::Grant)
        }
        Ok(Reply::Recalled(_)) => Some(Reached::Recall),
        Ok(Reply::Conflict(Some(_))) => Some(Reached::LockConflict),
        Err(Error::Revoked) => Some(Reached::Revoked),
        _ => None,
    }
}
