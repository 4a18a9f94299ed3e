//! `CLUSTER`. There is one shard with all slots, and no node ever redirects.

use crc::{CRC_16_XMODEM, Crc};
use psmr_runtime::DoorStanding;

use super::Session;
use super::local::LocalResult;
use super::server::Label;
use super::topology::{NO_MASTER, Topology, epoch, node_id, serves};
use crate::Bytes;
use crate::redis_commands::value::Value;
use crate::store::hash::tag;

const SLOTS: u16 = 16384;

/// These libraries try `CLUSTER` on any server. If it answered, they would refuse their programs other
/// databases, and commands on keys of several slots.
const PROBING_LIBRARIES: [&str; 3] = ["SE.Redis", "rueidis", "valkey"];

pub(super) fn slots(session: &mut Session, _: &[Bytes]) -> LocalResult {
    answer(session, |topology, master| {
        let place = |door: &DoorStanding| {
            let (host, port) = (door.address.host().into(), i64::from(door.address.port()).into());
            Value::Array(vec![host, port, id(session, door).as_str().into(), Value::map([])])
        };
        let doors = [master].into_iter().chain(topology.all_but(master).filter(|it| serves(it)));
        Value::Array(vec![Value::Array(all_slots().into_iter().chain(doors.map(place)).collect())])
    })
}

pub(super) fn shards(session: &mut Session, _: &[Bytes]) -> LocalResult {
    let port = if session.server.cluster.tls.is_some() { "tls-port" } else { "port" };
    answer(session, |topology, master| {
        let node = |door: &DoorStanding| {
            Value::map([
                ("id", id(session, door).as_str().into()),
                (port, i64::from(door.address.port()).into()),
                ("ip", door.address.host().into()),
                ("endpoint", door.address.host().into()),
                ("role", if door == master { "master" } else { "replica" }.into()),
                ("replication-offset", Value::Integer(0)),
                ("health", if serves(door) { "online" } else { "fail" }.into()),
            ])
        };
        let nodes = [master].into_iter().chain(topology.all_but(master)).map(node).collect();
        let shard = [("slots", Value::Array(all_slots().into())), ("nodes", Value::Array(nodes))];
        Value::Array(vec![Value::map(shard)])
    })
}

pub(super) fn nodes(session: &mut Session, _: &[Bytes]) -> LocalResult {
    answer(session, |topology, master| {
        let line = |door| line(session, topology, master, door) + "\n";
        Value::Text(topology.doors.iter().map(line).collect())
    })
}

pub(super) fn replicas(session: &mut Session, words: &[Bytes]) -> LocalResult {
    answer(session, |topology, master| {
        match topology.doors.iter().find(|door| *id(session, door).as_bytes() == *words[0]) {
            None => Value::error_about("Unknown node ", &words[0], ""),
            Some(door) if door != master => Value::error("The specified node is not a master"),
            Some(_) => {
                let line = |door| line(session, topology, master, door).as_str().into();
                Value::Array(topology.all_but(master).map(line).collect())
            }
        }
    })
}

pub(super) fn info(session: &mut Session, _: &[Bytes]) -> LocalResult {
    check_library(session)?;
    let topology = session.door.topology.borrow();
    let (state, ok) = if topology.master().is_some() { ("ok", SLOTS) } else { ("fail", 0) };
    let (failed, nodes, epoch) =
        (SLOTS - ok, topology.doors.len(), topology.master().map_or(0, epoch));
    Ok(Value::Text(format!(
        "cluster_state:{state}\r\ncluster_slots_assigned:{SLOTS}\r\ncluster_slots_ok:{ok}\r\n\
         cluster_slots_pfail:0\r\ncluster_slots_fail:{failed}\r\ncluster_known_nodes:{nodes}\r\n\
         cluster_size:1\r\ncluster_current_epoch:{epoch}\r\ncluster_my_epoch:{epoch}\r\n"
    )))
}

pub(super) fn my_id(session: &mut Session, _: &[Bytes]) -> LocalResult {
    let topology = session.door.topology.borrow();
    Ok(topology.doors.first().map(|own| Bytes::from(id(session, own))).into())
}

/// As Redis hashes it. The store's partitions go by another hash.
pub(super) fn key_slot(_: &mut Session, words: &[Bytes]) -> LocalResult {
    static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);
    let key = &*words[0];
    Ok(i64::from(CRC.checksum(tag(key).unwrap_or(key)) % SLOTS).into())
}

fn answer(session: &Session, reply: impl FnOnce(&Topology, &DoorStanding) -> Value) -> LocalResult {
    check_library(session)?;
    let topology = session.door.topology.borrow();
    let no_master = || Value::Error(format!("CLUSTERDOWN {NO_MASTER}").into());
    Ok(reply(&topology, topology.consult().ok_or_else(no_master)?))
}

fn check_library(session: &Session) -> Result<(), Value> {
    let library = &session.server.labels(session.id)[Label::Library as usize];
    // A framework may add its own name to the library's.
    if PROBING_LIBRARIES.contains(&library.split(['_', '(']).next().unwrap_or_default()) {
        return Err(Value::error("This instance has cluster support disabled"));
    }
    Ok(())
}

/// As `CLUSTER NODES` has it.
fn line(
    session: &Session,
    topology: &Topology,
    master: &DoorStanding,
    door: &DoorStanding,
) -> String {
    let own = if Some(door) == topology.doors.first() { "myself," } else { "" };
    let (fail, link) = if serves(door) { ("", "connected") } else { (",fail", "disconnected") };
    let (role, follows, slots) = match door == master {
        true => ("master", "-".into(), format!(" 0-{}", SLOTS - 1)),
        false => ("slave", id(session, master), String::new()),
    };
    let (id, host, port) = (id(session, door), door.address.host(), door.address.port());
    format!("{id} {host}:{port}@0 {own}{role}{fail} {follows} 0 0 {} {link}{slots}", epoch(master))
}

fn all_slots() -> [Value; 2] {
    [0, i64::from(SLOTS) - 1].map(Value::Integer)
}

fn id(session: &Session, door: &DoorStanding) -> String {
    node_id(&session.server.cluster, &door.node)
}
