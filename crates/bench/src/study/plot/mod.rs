//! Plots as SVG.
//!
//! They are drawn here because plotters has no hatching, no tooltips and no legend outside the
//! axes, and measures text only with a font library.

mod canvas;
mod charts;
mod scale;

use super::findings::{Axis, Point, Section, Spread};
use super::metric::Metric;

const LATENCY: Metric = Metric::time("latency_us", "Latency distribution");

/// One metric of one section.
#[derive(Debug)]
pub(super) struct Plot<'a> {
    /// That of its files.
    pub(super) name: String,
    pub(super) section: &'a Section,
    pub(super) metric: Metric,
    pub(super) values: Vec<Value<'a>>,
    shape: Shape,
    /// The study's, whose order gives each its colour.
    systems: &'a [&'a str],
}

/// One bar, or one place on a line.
#[derive(Clone, Copy, Debug)]
pub(super) struct Value<'a> {
    pub(super) point: &'a Point,
    /// On the section's axis; in a distribution, the percentile.
    pub(super) place: f64,
    pub(super) spread: Spread,
}

#[derive(Clone, Copy, Debug)]
enum Shape {
    Bars,
    Lines(Axis),
    Distribution,
}

/// Those plots of a section that have something to show.
pub(super) fn all<'a>(study: &str, section: &'a Section, systems: &'a [&str]) -> Vec<Plot<'a>> {
    let plot = |metric: Metric, shape, values| {
        let name = format!("{study}-{}-{}-{}", section.setup.name(), section.name, metric.column);
        Plot { name, section, metric, values, shape, systems }
    };
    let of_metric = |&metric: &Metric| {
        let value = |point: &'a Point| {
            point.spread(metric).map(|spread| Value { point, place: point.x, spread })
        };
        let shape = section.axis.map_or(Shape::Bars, Shape::Lines);
        plot(metric, shape, section.points.iter().filter_map(value).collect())
    };
    let plots = section.plotted.iter().map(of_metric);
    let plots = plots.chain([plot(LATENCY, Shape::Distribution, distributions(section))]);
    plots.filter(|plot| !plot.values.is_empty()).collect()
}

/// Those of all bars, or else of each line's last point: more would be a tangle.
fn distributions(section: &Section) -> Vec<Value<'_>> {
    let is_last = |point: &&Point| {
        section.points.iter().all(|other| other.system != point.system || other.x <= point.x)
    };
    let values = section.points.iter().filter(is_last).flat_map(|point| {
        point.distribution().into_iter().map(move |(place, spread)| Value { point, place, spread })
    });
    values.collect()
}

impl Plot<'_> {
    pub(super) fn svg(&self) -> String {
        match self.shape {
            Shape::Bars => charts::bars(self),
            Shape::Lines(axis) => charts::lines(self, axis),
            Shape::Distribution => charts::distribution(self),
        }
    }

    /// The heading for the values' places. Bars have none.
    pub(super) fn place_column(&self) -> Option<&'static str> {
        match self.shape {
            Shape::Bars => None,
            Shape::Lines(axis) => Some(axis.metric.column),
            Shape::Distribution => Some("percentile"),
        }
    }
}
