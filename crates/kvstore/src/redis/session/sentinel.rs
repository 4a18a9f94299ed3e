//! `SENTINEL`, `ROLE` and `WAIT`.

use psmr_runtime::DoorStanding;

use super::Session;
use super::local::LocalResult;
use super::topology::{NO_MASTER, Topology, epoch, node_id, serves};
use crate::Bytes;
use crate::redis_commands::integer;
use crate::redis_commands::pops::timeout_in_milliseconds;
use crate::redis_commands::value::Value;

pub(super) fn masters(session: &mut Session, _: &[Bytes]) -> LocalResult {
    let name = session.server.cluster.redis_master_name.as_str().into();
    master(session, &[name]).map(|master| Value::Array(vec![master]))
}

pub(super) fn master(session: &mut Session, words: &[Bytes]) -> LocalResult {
    answer(session, &words[0], |topology, master| {
        let others = (topology.doors.len() - 1).to_string();
        let name = session.server.cluster.redis_master_name.clone();
        let fields = [
            ("role-reported", "master".into()),
            ("config-epoch", epoch(master).to_string()),
            ("num-slaves", others.clone()),
            ("num-other-sentinels", others),
            ("quorum", topology.quorum.to_string()),
        ];
        describe(session, (name, "master"), master, fields)
    })
}

pub(super) fn master_address(session: &mut Session, words: &[Bytes]) -> LocalResult {
    if *words[0] != *session.server.cluster.redis_master_name.as_bytes() {
        return Ok(Value::NullArray);
    }
    answer(session, &words[0], |_, DoorStanding { address, .. }| {
        Value::Array(vec![address.host().into(), address.port().to_string().as_str().into()])
    })
}

pub(super) fn replicas(session: &mut Session, words: &[Bytes]) -> LocalResult {
    answer(session, &words[0], |topology, master| {
        let replica = |door: &DoorStanding| {
            let fields = [
                ("master-link-status", if serves(door) { "ok" } else { "err" }.into()),
                ("master-host", master.address.host().into()),
                ("master-port", master.address.port().to_string()),
            ];
            describe(session, (door.address.to_string(), "slave"), door, fields)
        };
        Value::Array(topology.all_but(master).map(replica).collect())
    })
}

pub(super) fn sentinels(session: &mut Session, words: &[Bytes]) -> LocalResult {
    answer(session, &words[0], |topology, _| {
        let sentinel = |door: &DoorStanding| {
            describe(session, (node_id(&session.server.cluster, &door.node), "sentinel"), door, [])
        };
        Value::Array(topology.doors[1..].iter().map(sentinel).collect())
    })
}

pub(super) fn check_quorum(session: &mut Session, words: &[Bytes]) -> LocalResult {
    answer(session, &words[0], |topology, _| {
        let usable = topology.doors.iter().filter(|door| serves(door)).count();
        let text = "usable Sentinels. Quorum and failover authorization can be reached";
        Value::Encoded(format!("+OK {usable} {text}\r\n").into())
    })
}

/// Every node takes writes, and a standalone client must not be told otherwise.
pub(super) fn role(_: &mut Session, _: &[Bytes]) -> LocalResult {
    Ok(Value::Array(vec!["master".into(), Value::Integer(0), Value::Array(Vec::new())]))
}

/// No write is acknowledged before a quorum has it, so there is nothing to wait for.
pub(super) fn wait(session: &mut Session, words: &[Bytes]) -> LocalResult {
    integer(&words[0])?;
    timeout_in_milliseconds(&words[1])?;
    Ok(session.door.topology.borrow().quorum.saturating_sub(1).into())
}

/// Without a master there is an error. A master that is shown as down would keep some libraries from
/// asking the next node.
fn answer(
    session: &Session,
    name: &[u8],
    reply: impl FnOnce(&Topology, &DoorStanding) -> Value,
) -> LocalResult {
    if name != session.server.cluster.redis_master_name.as_bytes() {
        return Err(Value::error("No such master with that name"));
    }
    let topology = session.door.topology.borrow();
    let master = topology.consult().ok_or_else(|| Value::error(NO_MASTER))?;
    Ok(reply(&topology, master))
}

fn describe<const N: usize>(
    session: &Session,
    (name, kind): (String, &str),
    door: &DoorStanding,
    more: [(&str, String); N],
) -> Value {
    let common = [
        ("name", name),
        ("ip", door.address.host().into()),
        ("port", door.address.port().to_string()),
        ("runid", node_id(&session.server.cluster, &door.node)),
        ("flags", if serves(door) { kind.into() } else { format!("s_down,{kind},disconnected") }),
    ];
    let fields = common.into_iter().chain(more);
    Value::Map(fields.map(|(field, text)| (field.into(), text.as_str().into())).collect())
}
