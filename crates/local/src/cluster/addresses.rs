//! Which ports a local cluster's nodes listen on.

use psmr_runtime::{Cluster, Storage};

use super::{LocalOptions, RedisPorts};
use crate::error::{Context, Error, check_range};
use crate::ports::{self, PortBlock};

/// Where Redis clients look unless told otherwise.
const REDIS_PORT: u16 = 6379;

impl LocalOptions {
    /// Each node's first port, and what holds the ports that were chosen here.
    pub(super) fn ports(&self) -> Result<(Vec<u16>, Vec<PortBlock>), Error> {
        let firsts: Vec<u16> = match (self.first_port, self.earlier_cluster()?) {
            (Some(first), _) => {
                let further = (self.nodes * self.workers - 1) as u16;
                check_range("the first port", first, 1, u16::MAX - further)?;
                (first..=first + further).step_by(self.workers).collect()
            }
            (None, Some(earlier)) => earlier.nodes.iter().map(|node| node.address.port()).collect(),
            (None, None) => {
                let blocks: Vec<_> =
                    (0..self.nodes).map(|_| PortBlock::reserve()).collect::<Result<_, _>>()?;
                return Ok((blocks.iter().map(PortBlock::first).collect(), blocks));
            }
        };
        // The nodes would find this out too, but by then an earlier cluster on these ports has lost
        // its file, and may have answered for the new one that it is ready.
        for port in firsts.iter().flat_map(|&first| (first..=u16::MAX).take(self.workers)) {
            ports::wait_free(port).trying_to(format_args!("listen on 127.0.0.1:{port}"))?;
        }
        let blocks = firsts.iter().flat_map(|&first| PortBlock::claim(first)).collect();
        Ok((firsts, blocks))
    }

    /// Each node's port for Redis clients, given its first port. What holds them is added to `held`.
    pub(super) fn redis_ports(
        &self,
        firsts: &[u16],
        held: &mut Vec<PortBlock>,
    ) -> Result<Vec<u16>, Error> {
        let Some(choice) = self.redis else { return Ok(Vec::new()) };
        let spare = PortBlock::reserve()?;
        let is_wanted = |port: &u16| {
            let is_workers = |&first: &u16| usize::from(port.wrapping_sub(first)) < self.workers;
            choice == RedisPorts::Customary && !firsts.iter().any(is_workers)
        };
        let mut ports = Vec::new();
        for index in 0..self.nodes as u16 {
            let wanted = Some(REDIS_PORT + index).filter(is_wanted);
            let claimed = wanted.and_then(|port| PortBlock::claim_range(port..=port).ok());
            ports.push(claimed.as_ref().map_or(spare.first() + index, PortBlock::first));
            held.extend(claimed);
        }
        held.push(spare);
        Ok(ports)
    }

    /// The cluster whose data is in `dir`, and which is about to come back.
    fn earlier_cluster(&self) -> Result<Option<Cluster>, Error> {
        let earlier = Cluster::load(self.config()).ok().filter(|earlier| {
            [earlier.storage, self.storage] == [Storage::Disk; 2]
                && earlier.nodes.iter().any(|node| node.dir.exists())
        });
        match earlier.as_ref().map(|earlier| (earlier.nodes.len(), earlier.workers)) {
            Some((nodes, workers)) if (nodes, workers) != (self.nodes, self.workers) => {
                Err(Error::Invalid(format!(
                    "{} holds the data of a cluster with nodes = {nodes} and workers = {workers}; \
                     ask for the same, choose another folder, or delete this one",
                    self.dir.display()
                )))
            }
            _ => Ok(earlier),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn a_cluster_with_data_keeps_its_ports_and_its_shape() {
        let dir = tempfile::TempDir::new().unwrap();
        let options = LocalOptions::new("psmr", dir.path());
        let (ports, _held) = options.ports().unwrap();
        std::fs::write(options.config(), options.cluster_file(&ports, &[], false)).unwrap();
        assert_ne!(options.ports().unwrap().0, ports);

        std::fs::create_dir_all(dir.path().join("data/b")).unwrap();
        assert_eq!(options.ports().unwrap().0, ports);
        let larger = LocalOptions { nodes: 5, ..options };
        assert!(larger.ports().unwrap_err().to_string().contains("with nodes = 3 and workers = 2"));
        assert_eq!(LocalOptions { storage: Storage::Memory, ..larger }.ports().unwrap().0.len(), 5);
    }

    #[test]
    fn given_ports_must_exist_and_be_free() {
        let block = PortBlock::reserve().unwrap();
        let first = block.first();
        let from = |port| LocalOptions {
            workers: 2,
            first_port: Some(port),
            ..LocalOptions::new("psmr", ".")
        };
        assert_eq!(from(first).ports().unwrap().0, [first, first + 2, first + 4]);
        assert!(matches!(from(0).ports(), Err(Error::Invalid(_))));
        assert!(matches!(from(65_531).ports(), Err(Error::Invalid(_))));

        let _taken = TcpListener::bind(("127.0.0.1", first + 5)).unwrap();
        let message = from(first).ports().unwrap_err().to_string();
        assert!(message.contains(&format!(":{}: Address already in use", first + 5)), "{message}");
    }
}
