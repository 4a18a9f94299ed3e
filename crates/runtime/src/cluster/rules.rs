//! What must hold of a cluster, whether it came from a file or was built in code.

use std::time::Duration;

use psmr_transport::Io;

use super::error::{FileKey, Mistake};
use super::{Cluster, WorkerConfig, check_certificate_name, listeners};
use crate::limits::{NODES_MAX, PARTITIONS_MAX, WORKERS_MAX};

const NAME_BYTES_MAX: usize = 64;
const LOG_BYTES_MIN: usize = 64 << 10;
const LOG_BYTES_MAX: usize = 1 << 40;
const INTERFACE_BYTES_MAX: usize = 15;
const BUSY_POLL_MAX: Duration = Duration::from_millis(10);

pub(super) fn check_settings(cluster: &Cluster) -> Result<(), Mistake> {
    let &Cluster { workers, partitions, log_bytes, .. } = cluster;
    let mistake = |key, cause: String| Err(Mistake::new(FileKey::Top(key), cause));
    for (key, name) in [
        ("name", &cluster.name),
        ("service", &cluster.service),
        ("redis_master_name", &cluster.redis_master_name),
    ] {
        check_name(name).or_else(|cause| mistake(key, cause))?;
    }
    if !(1..=WORKERS_MAX).contains(&workers) {
        return mistake("workers", format!("`workers` must be 1 to {WORKERS_MAX}, not {workers}"));
    }
    if !partitions.is_power_of_two() || !(workers..=PARTITIONS_MAX).contains(&partitions) {
        let bounds = format!("from the number of workers ({workers}) to {PARTITIONS_MAX}");
        let cause = format!("`partitions` must be a power of two {bounds}, not {partitions}");
        return mistake("partitions", cause);
    }
    if !(LOG_BYTES_MIN..=LOG_BYTES_MAX).contains(&log_bytes) {
        let bounds =
            format!("at least {}KiB and at most {}GiB", LOG_BYTES_MIN >> 10, LOG_BYTES_MAX >> 30);
        let cause = format!("`log_bytes` must be {bounds}, not {log_bytes} bytes");
        return mistake("log_bytes", cause);
    }
    if cluster.busy_poll > BUSY_POLL_MAX {
        let cause = format!("`busy_poll_us` must be at most {}", BUSY_POLL_MAX.as_micros());
        return mistake("busy_poll_us", cause);
    }
    Ok(())
}

pub(super) fn check_nodes(cluster: &Cluster) -> Result<(), Mistake> {
    if cluster.nodes.is_empty() {
        let cause = "there is no node; add a [[node]] table with a name and an address";
        return Err(Mistake::new(FileKey::Top("node"), cause));
    }
    if cluster.nodes.len() > NODES_MAX {
        let cause = format!("a cluster has at most {NODES_MAX} nodes");
        return Err(Mistake::new(FileKey::Node(NODES_MAX, "name"), cause));
    }
    (0..cluster.nodes.len()).try_for_each(|index| check_node(cluster, index))?;
    if !cluster.nodes.iter().any(|node| node.replica) {
        let cause = r#"there is no replica: every node has role = "acceptor""#;
        return Err(Mistake::new(FileKey::Node(0, "role"), cause));
    }
    listeners::check(cluster)
}

fn check_node(cluster: &Cluster, index: usize) -> Result<(), Mistake> {
    let (earlier, node) = (&cluster.nodes[..index], &cluster.nodes[index]);
    let name = &node.name;
    let mistake = |key, cause: String| Err(Mistake::new(FileKey::Node(index, key), cause));
    check_name(name).or_else(|cause| mistake("name", cause))?;
    if let (Some(_), Err(cause)) = (&cluster.tls, check_certificate_name(name)) {
        return mistake("name", cause);
    }
    if earlier.iter().any(|other| other.name.eq_ignore_ascii_case(name)) {
        return mistake("name", format!("duplicate name: an earlier node is also called `{name}`"));
    }
    // One that listens elsewhere is likely in a container, with folders of its own.
    let same_folder = earlier.iter().filter(|_| node.listen.is_none()).find(|other| {
        other.listen.is_none() && other.dir == node.dir && listeners::same_machine(other, node)
    });
    if let Some(other) = same_folder {
        let (other, dir) = (&other.name, node.dir.display());
        return mistake("dir", format!("nodes `{other}` and `{name}` share the folder {dir}"));
    }
    if ![0, cluster.workers].contains(&node.workers.len()) {
        let counts =
            format!("`{name}` has {} for workers = {}", node.workers.len(), cluster.workers);
        return mistake("worker", format!("give a [[node.worker]] for each worker, but {counts}"));
    }
    (0..cluster.workers).try_for_each(|worker| check_worker(cluster, index, worker))
}

fn check_worker(cluster: &Cluster, node_index: usize, index: usize) -> Result<(), Mistake> {
    let node = &cluster.nodes[node_index];
    let (name, worker, is_xdp) = (&node.name, node.worker(index), cluster.io_of(node) == Io::Xdp);
    let mistake = |key, cause: &str| {
        let cause = format!("worker {index} of node `{name}` {cause}");
        Err(Mistake::new(FileKey::Worker(node_index, index, key), cause))
    };
    if index == 0 && node.worker_address(0) != node.address {
        return mistake("address", "listens on the node's own address, so the two must be equal");
    }
    let Some(interface) = &worker.interface else {
        return match (is_xdp, worker.queue) {
            (true, _) => {
                mistake("interface", "needs an `interface` in its [[node.worker]] for xdp")
            }
            (_, Some(_)) => mistake("queue", "has a `queue`, and so needs an `interface`"),
            _ => Ok(()),
        };
    };
    let is_allowed = |letter: char| letter.is_ascii_graphic() && !"/:".contains(letter);
    if !(1..=INTERFACE_BYTES_MAX).contains(&interface.len()) || !interface.chars().all(is_allowed) {
        return mistake("interface", "has an `interface` that Linux would not allow as a name");
    }
    let queue = worker.queue.unwrap_or(0);
    let shares = |other: &WorkerConfig| {
        other.interface == worker.interface && other.queue.unwrap_or(0) == queue
    };
    if is_xdp && node.workers[..index].iter().any(shares) {
        let cause = format!("shares queue {queue} of {interface}, but xdp needs one for each");
        return mistake("queue", &cause);
    }
    Ok(())
}

/// Names become folders and appear in logs and tables, so they keep to a plain alphabet.
pub(crate) fn check_name(name: &str) -> Result<(), String> {
    let plain = |letter: char| letter.is_ascii_alphanumeric() || "-_.".contains(letter);
    if name.is_empty() || name.len() > NAME_BYTES_MAX {
        Err(format!("a name must have 1 to {NAME_BYTES_MAX} characters"))
    } else if name.starts_with(['-', '.']) || !name.chars().all(plain) {
        Err(format!(
            "`{name}` cannot be a name: use ASCII letters, digits and `_`, and after the first \
             character also `-` and `.`"
        ))
    } else {
        Ok(())
    }
}

pub(super) fn check_streams(cluster: &Cluster) -> Result<(), Mistake> {
    let mistake = |cause: String| Mistake::new(FileKey::Top("stream"), cause);
    let (workers, streams) = (cluster.workers, cluster.acceptors.len());
    if streams != workers + 1 {
        let needed = format!("{workers} workers need {} streams", workers + 1);
        return Err(mistake(format!("{needed}, but there are acceptors for {streams}")));
    }
    for (stream, acceptors) in cluster.acceptors.iter().enumerate() {
        check_acceptors(cluster, &cluster.stream_name(stream), acceptors).map_err(mistake)?;
    }
    for (index, node) in cluster.nodes.iter().enumerate() {
        if !node.replica && !cluster.acceptors.iter().any(|stream| stream.contains(&index)) {
            let cause = format!(
                "node `{}` is only an acceptor, but of no stream; name it in a [[stream]] table",
                node.name
            );
            return Err(Mistake::new(FileKey::Node(index, "role"), cause));
        }
    }
    Ok(())
}

pub(super) fn check_acceptors(
    cluster: &Cluster,
    stream: &str,
    acceptors: &[usize],
) -> Result<(), String> {
    if acceptors.is_empty() {
        return Err(format!("stream `{stream}` has no acceptor"));
    }
    for (position, index) in acceptors.iter().enumerate() {
        let Some(node) = cluster.nodes.get(*index) else {
            return Err(format!("stream `{stream}` names node {index}, which does not exist"));
        };
        if acceptors[..position].contains(index) {
            return Err(format!("stream `{stream}` names the acceptor `{}` twice", node.name));
        }
    }
    Ok(())
}
