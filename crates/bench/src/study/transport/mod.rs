//! The transport on its own: echoes over each back end, and over Tokio's TCP.

mod baseline;
mod echo;
mod link;
mod ours;

use std::time::Duration;

use psmr_local::Error;
use psmr_transport::Io;

use self::echo::{Client, Figures, Load};
use self::link::Link;
use self::ours::Wait;
use super::findings::{Findings, Point, Repeat, Section, Setup};
use super::metric::Metric;
use super::{Context, Study, StudyOptions};

pub(super) const STUDY: Study =
    Study { name: "transport", title: "The transport on its own", steps, run };

const MESSAGES: Metric = Metric::number("messages_per_second", "Messages a second");
const EFFICIENCY: Metric = Metric::number("messages_per_cpu_second", "Messages per CPU-second");
const TIMES_TOKIO: Metric = Metric::number("times_tokio", "Times Tokio's messages per CPU-second");

const NOTE: &str = "A client and a server, each one pinned thread, exchange messages that the \
    server sends back. A round trip counts as two messages, and the CPU time is that of both \
    threads, the kernel's work included. Tokio has the same connections, window and framing, and \
    also answers all that one read brings with one write. The systems take turns in each repeat. \
    The link is a virtual device, so these figures say nothing of a NIC's interrupts or zero copy.";

const LOADS: [Load; 5] = [
    Load { connections: 1, window: 1, message_bytes: 64 },
    Load { connections: 1, window: 1, message_bytes: 8 << 10 },
    Load { connections: 64, window: 1, message_bytes: 64 },
    Load { connections: 64, window: 32, message_bytes: 64 },
    Load { connections: 64, window: 4, message_bytes: 8 << 10 },
];

/// Each with its back end, but for the baseline, which comes first.
const SYSTEMS: [System; 7] = [
    ("Tokio", None),
    ("epoll", Some((Io::Epoll, Wait::Sleep))),
    ("io_uring", Some((Io::Uring, Wait::Sleep))),
    ("AF_XDP", Some((Io::Xdp, Wait::Sleep))),
    ("io_uring, NAPI busy polling", Some((Io::Uring, Wait::Napi))),
    ("io_uring, never sleeping", Some((Io::Uring, Wait::Spin))),
    ("AF_XDP, never sleeping", Some((Io::Xdp, Wait::Spin))),
];

type System = (&'static str, Option<(Io, Wait)>);

fn steps(options: &StudyOptions) -> usize {
    LOADS.len() * options.load.repeats
}

fn run(context: &mut Context, findings: &mut Findings) -> Result<(), Error> {
    findings.notes.push(NOTE.to_owned());
    let setup = match Link::veth() {
        Ok(_) => Setup::Namespaces,
        Err(error) => {
            findings.skip("A link between two namespaces, for which loopback stands in", error);
            Setup::Host
        }
    };
    let mut usable = Vec::new();
    for system @ (name, _) in SYSTEMS {
        match link_for(system, setup, context.cores) {
            Ok(link) => usable.push((system, link)),
            Err(error) => findings.skip(name, error),
        }
    }
    for load in LOADS {
        // Polling trades CPU time for latency, which is what a lone message shows.
        let sleeps = |(_, ours): System| ours.is_none_or(|(_, wait)| wait == Wait::Sleep);
        let chosen = usable.iter().filter(|(system, _)| load.connections == 1 || sleeps(*system));
        let points = measure(context, load, &Vec::from_iter(chosen))?;
        findings.sections.push(section(load, setup, points));
    }
    Ok(())
}

/// A link of the system's own, since AF_XDP and NAPI change how a veth works.
fn link_for((_, ours): System, setup: Setup, cores: usize) -> Result<Link, Error> {
    let link = if setup == Setup::Host { Link::loopback()? } else { Link::veth()? };
    let Some((io, wait)) = ours else { return Ok(link) };
    if wait != Wait::Sleep && cores < 2 {
        return Err(Error::Unavailable("polling takes a core for each side".to_owned()));
    }
    if wait == Wait::Napi {
        link.use_napi()?;
    }
    ours::check(&link, io, wait).map(|()| link)
}

fn measure(
    context: &mut Context,
    load: Load,
    systems: &[&(System, Link)],
) -> Result<Vec<Point>, Error> {
    let point = |((name, _), _): &&(System, Link)| Point {
        system: (*name).to_owned(),
        busy_threads: 2,
        cores: context.cores,
        how: load.to_string(),
        ..Point::default()
    };
    let mut points = Vec::from_iter(systems.iter().map(point));
    let length = Duration::from_secs_f64(context.options.load.seconds);
    for _ in 0..context.options.load.repeats {
        context.progress.step(load)?;
        let mut tokio = None;
        for (((_, ours), link), point) in systems.iter().zip(&mut points) {
            let client = Client::new(load, length);
            let figures = match *ours {
                None => *tokio.insert(baseline::run(link, client)?),
                Some((io, wait)) => ours::run(link, io, wait, client)?,
            };
            point.repeats.push(repeat(figures, tokio));
        }
    }
    Ok(points)
}

fn repeat(figures: Figures, tokio: Option<Figures>) -> Repeat {
    let times_tokio =
        tokio.map(|tokio| figures.messages_per_cpu_second / tokio.messages_per_cpu_second);
    Repeat::default()
        .with(Metric::P50, figures.p50_us)
        .with(Metric::P99, figures.p99_us)
        .with(MESSAGES, figures.messages_per_second)
        .with(EFFICIENCY, figures.messages_per_cpu_second)
        .with(TIMES_TOKIO, times_tokio)
}

fn section(load: Load, setup: Setup, points: Vec<Point>) -> Section {
    let Load { connections, window, message_bytes } = load;
    let name = format!("{message_bytes}-bytes-{connections}x{window}");
    Section {
        plotted: if connections == 1 { vec![Metric::P50, EFFICIENCY] } else { vec![EFFICIENCY] },
        ..Section::new(&name, &load.to_string(), setup, points)
    }
}
