//! What the paper's text says of an experiment, and where to find our figure for it.

use crate::options::System;
use crate::study::findings::{Point, Section};
use crate::study::metric::Metric;
use crate::study::verdict;

pub(super) struct Claim {
    pub(super) what: &'static str,
    /// Empty if its text says nothing of it.
    pub(super) paper: &'static str,
    /// It gets a section for each of the experiment's plans, in their order.
    pub(super) ours: fn(&[Section]) -> Option<String>,
}

pub(super) fn line(section: &Section, system: System) -> impl Iterator<Item = &Point> {
    section.points.iter().filter(move |point| point.system == system.title())
}

pub(super) fn at(section: &Section, system: System, x: f64) -> Option<&Point> {
    line(section, system).find(|point| point.x == x)
}

/// The point with the highest throughput.
pub(super) fn best(section: &Section, system: System) -> Option<&Point> {
    let rate = |point: &Point| point.spread(Metric::THROUGHPUT).map_or(0.0, |rate| rate.median);
    line(section, system).max_by(|a, b| rate(a).total_cmp(&rate(b)))
}

/// Both at their best.
pub(super) fn lead(section: &Section, ours: System, baseline: System) -> Option<String> {
    verdict::ratio(best(section, ours)?, best(section, baseline)?)
}

/// At its best.
pub(super) fn rate(section: &Section, system: System) -> Option<String> {
    verdict::figure(best(section, system)?, Metric::THROUGHPUT)
}

/// A line's last point against its first.
pub(super) fn growth(section: &Section, system: System) -> Option<String> {
    let (first, last) = (line(section, system).next()?, line(section, system).skip(1).last()?);
    let mark = verdict::mark(last, first, false);
    let ratio = verdict::ratios(last, first)?.median;
    Some(format!("{ratio:.2}× from {} to {} threads{mark}", first.x, last.x))
}
