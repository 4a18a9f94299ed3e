//! The key-value store on nodes that bypass the kernel: alone, mixed, and under faults.

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, thread};

use psmr_local::{Context as _, Error, LocalCluster, Logs, Network, interrupt, threads};
use psmr_transport::Io::{self, Uring, Xdp};

use super::findings::{Findings, Point, Repeat, Section, Setup};
use super::metric::Metric;
use super::{Context, Study, StudyOptions};
use crate::options::Parameters;
use crate::subject::Subject;
use crate::{scratch, usage};

pub(super) const STUDY: Study = Study { name: "xdp", title: "Nodes on AF_XDP", steps, run };

const NODES: [&str; 3] = ["a", "b", "c"];
const WORKERS: usize = 2;
const READY_TIMEOUT: Duration = Duration::from_secs(120);

const ON_XDP: Metric = Metric::number("kernel_segments_xdp", "Kernel's segments, AF_XDP nodes");
const ON_URING: Metric =
    Metric::number("kernel_segments_uring", "Kernel's segments, io_uring nodes");

const NOTE: &str = "Three nodes in memory, each in a network namespace, with two workers on the two \
    queues of a veth interface. A client sends updates through the kernel. The segments are all \
    that the kernel's TCP has sent for the nodes since they first started, except for resets. A \
    veth copies every packet for AF_XDP, and passes 64 KiB at once between kernel sockets, so these \
    rates say nothing of a NIC.";

struct Case {
    name: &'static str,
    nodes: [Io; 3],
    loss_percent: u8,
    /// Whether the first node is killed and restarted in each repeat.
    kills: bool,
}

const MIXED: [Io; 3] = [Xdp, Xdp, Uring];
const CASES: [Case; 6] = [
    Case { name: "io_uring", nodes: [Uring; 3], loss_percent: 0, kills: false },
    Case { name: "AF_XDP", nodes: [Xdp; 3], loss_percent: 0, kills: false },
    Case { name: "Mixed", nodes: MIXED, loss_percent: 0, kills: false },
    Case { name: "io_uring, 1% loss", nodes: [Uring; 3], loss_percent: 1, kills: false },
    Case { name: "AF_XDP, 1% loss", nodes: [Xdp; 3], loss_percent: 1, kills: false },
    Case { name: "Mixed, 1% loss, a kill", nodes: MIXED, loss_percent: 1, kills: true },
];

fn steps(_: &StudyOptions) -> usize {
    CASES.len()
}

fn run(context: &mut Context, findings: &mut Findings) -> Result<(), Error> {
    findings.notes.push(NOTE.to_owned());
    let cores = Vec::from_iter(usage::allowed_cores().into_iter().cycle().take(WORKERS));
    let mut points = Vec::new();
    for case in &CASES {
        context.progress.step(case.name)?;
        match case.network(&cores).map(|network| case.measure(context, &network, &cores)) {
            Ok(Ok(point)) => points.push(point),
            Ok(Err(error)) => findings.fail_unless_interrupted(case.name, error)?,
            Err(error) => findings.skip(case.name, error),
        }
    }
    findings.sections.extend((!points.is_empty()).then(|| Section {
        plotted: vec![Metric::THROUGHPUT],
        ..Section::new("updates", "Updates", Setup::Namespaces, points)
    }));
    Ok(())
}

impl Case {
    fn network(&self, cores: &[usize]) -> Result<Arc<Network>, Error> {
        let network = Network::with_links(NODES.len(), 1, WORKERS)?;
        network.steer(cores)?;
        if self.loss_percent > 0 {
            network.lose(self.loss_percent)?;
        }
        Ok(Arc::new(network))
    }

    fn cluster_file(&self, cores: &[usize]) -> String {
        let mut text = format!("workers = {WORKERS}\nstorage = 'memory'\ninsecure = true\n");
        for (node, (name, io)) in NODES.iter().zip(self.nodes).enumerate() {
            let (ip, interface) = (Network::address_on(0, node), Network::interface(0));
            text += &format!("[[node]]\nname = '{name}'\naddress = '{ip}:7400'\nio = '{io}'\n");
            for (queue, core) in cores.iter().enumerate() {
                text += &format!("[[node.worker]]\ncore = {core}\ninterface = '{interface}'\n");
                text += &format!("queue = {queue}\n");
            }
        }
        text
    }

    fn measure(
        &self,
        context: &Context,
        network: &Arc<Network>,
        cores: &[usize],
    ) -> Result<Point, Error> {
        let StudyOptions { binary, dir, load, .. } = context.options;
        let dir = scratch::folder(dir.as_deref())?;
        let config = dir.path().join("cluster.toml");
        fs::write(&config, self.cluster_file(cores)).trying_to("write a cluster file")?;
        let mut local = LocalCluster::launch(binary, &config, Logs::Files, Some(network.clone()))?;
        let report = network.hub().run(|| {
            local.wait_ready(READY_TIMEOUT)?;
            let mut subject = Subject::reach(local.cluster().clone(), load)?;
            subject.load_keys(load)?;
            (0..load.repeats).try_for_each(|_| self.round(&mut subject, &mut local, load))?;
            Ok(subject.report(load.clone()))
        });
        let rounds = local.check_running().and(report)?.rounds;
        if let Some(error) = rounds.iter().find_map(|round| round.first_error.as_ref()) {
            return Err(Error::Unavailable(format!("a command failed: {error}")));
        }
        let (xdp, uring) = (self.segments(network, Xdp)?, self.segments(network, Uring)?);
        let repeat =
            |round| Repeat::of(round, load.seconds).with(ON_XDP, xdp).with(ON_URING, uring);
        let [a, b, c] = self.nodes;
        Ok(Point {
            system: self.name.to_owned(),
            busy_threads: NODES.len() * WORKERS + load.threads,
            cores: context.cores,
            how: format!("nodes on {a}, {b} and {c}; {}% of packets lost", self.loss_percent),
            repeats: rounds.iter().map(repeat).collect(),
            ..Point::default()
        })
    }

    fn round(
        &self,
        subject: &mut Subject,
        local: &mut LocalCluster,
        load: &Parameters,
    ) -> Result<(), Error> {
        let delay = Duration::from_secs_f64(load.warm_up_seconds + load.seconds / 4.0);
        let kill = || {
            interrupt::sleep_until(Instant::now() + delay)?;
            local.kill(NODES[0])?;
            local.restart(NODES[0])?;
            local.wait_caught_up(READY_TIMEOUT)
        };
        thread::scope(|scope| {
            let killer = self.kills.then(|| scope.spawn(kill));
            let measured = subject.round(load).map(drop);
            killer.map_or(Ok(()), threads::join).and(measured)
        })
    }

    /// What the kernel has sent for the nodes on `io`, if there are any. Its resets
    /// answer the packets for a node that is down.
    fn segments(&self, network: &Network, io: Io) -> Result<Option<f64>, Error> {
        let mut total = None;
        for node in (0..NODES.len()).filter(|&node| self.nodes[node] == io) {
            let count = |name| network.node(node).kernel_tcp(name);
            *total.get_or_insert(0) += count("OutSegs")?.saturating_sub(count("OutRsts")?);
        }
        Ok(total.map(|total| total as f64))
    }
}
