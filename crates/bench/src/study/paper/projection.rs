//! Throughput on more cores than there are, from a model of one replica's time per command.

use super::SCHEDULER_CPU;
use super::claims::line;
use super::plan::THREADS;
use crate::options::System;
use crate::study::findings::{Axis, Findings, Point, Repeat, Section, Setup, Spacing};
use crate::study::metric::Metric;

const PROJECTED_THREADS: [usize; 7] = [1, 2, 4, 8, 16, 32, 64];

const CAVEAT: &str = "The dashed lines are no measurements. Each is fitted by least squares to the \
    marked points, which had a core for every thread. With fewer than two of those, sP-SMR is as \
    fast as the slower of its scheduler and its threads, by their processor time. The models know \
    nothing of the network, of ordering or of the memory's bandwidth, and a small error in a few \
    points grows large at 64.";

/// The time of a command on k threads is `fixed + varying * term(k)`, and neither is negative.
struct Model {
    term: fn(f64) -> f64,
    formula: &'static str,
    meaning: &'static str,
}

/// For the plans of `scalability`, in their order.
const MODELS: [Model; 2] = [
    Model {
        term: |threads| 1.0 / threads,
        formula: "/ k",
        meaning: "On k threads a command takes a + b / k, by Amdahl's law.",
    },
    Model {
        term: |threads| threads - 1.0,
        formula: "× (k − 1)",
        meaning: "On k threads a command takes a + b × (k − 1): one runs it, and waits for the rest.",
    },
];

/// A projection of each of the `measured` sections.
pub(super) fn of(measured: &[Section], findings: &mut Findings) -> Vec<Section> {
    let project = |(section, model): (&Section, &Model)| {
        let mut points = Vec::new();
        for system in [System::Psmr, System::PaperMerge, System::Smr, System::SpSmr] {
            let (crowded, basis): (Vec<_>, Vec<_>) =
                line(section, system).partition(|point| point.is_crowded());
            // SMR has one thread however many cores there are.
            let is_enough = basis.len() > usize::from(system != System::Smr);
            let modelled = if is_enough {
                Some(model.fit(&basis))
            } else {
                crowded.first().and_then(bottleneck)
            };
            if let Some(modelled) = modelled {
                points.extend(basis.into_iter().cloned().chain(modelled));
            } else if line(section, system).next().is_some() {
                let what = format!("The projection of {}", system.title());
                findings.skip(what, "too few of its points had a core for every thread");
            }
        }
        Section {
            note: format!("{} {CAVEAT}", model.meaning),
            axis: Some(Axis { spacing: Spacing::Logarithmic, ..THREADS }),
            plotted: vec![Metric::THROUGHPUT],
            ..Section::new(&section.name, &section.title, Setup::Projection, points)
        }
    };
    measured.iter().zip(&MODELS).map(project).collect()
}

impl Model {
    /// The `basis` has at least one point.
    fn fit(&self, basis: &[&Point]) -> Vec<Point> {
        let times = basis.iter().filter_map(|point| {
            Some(((self.term)(point.x), 1e9 / point.spread(Metric::THROUGHPUT)?.median))
        });
        let (a, b) = least_squares(&Vec::from_iter(times));
        let how = format!("{a:.1} ns + {b:.1} ns {}", self.formula);
        draw(basis[0], &how, |threads| a + b * (self.term)(threads))
    }
}

/// The slower of a scheduler and its threads, by their processor time. That of a `crowded` point is
/// all work, since threads that share a core do not spin.
fn bottleneck(crowded: &&Point) -> Option<Vec<Point>> {
    let median = |metric| Some(crowded.spread(metric)?.median);
    let cost = |metric| Some(1e9 * median(metric)? / median(Metric::THROUGHPUT)?);
    let scheduler = cost(SCHEDULER_CPU)?;
    let pool = (cost(Metric::SERVER_CPU)? - scheduler).max(0.0);
    let how = format!("the greater of {scheduler:.1} ns and {pool:.1} ns / k");
    Some(draw(crowded, &how, |threads| scheduler.max(pool / threads)))
}

/// A line for the system of the `measured` point, given the nanoseconds of a command.
fn draw(measured: &Point, how: &str, time: impl Fn(f64) -> f64) -> Vec<Point> {
    let point = |threads: usize| Point {
        system: measured.system.clone(),
        detail: "modelled".into(),
        x: threads as f64,
        busy_threads: threads,
        cores: threads,
        modelled: true,
        how: how.into(),
        repeats: vec![Repeat::default().with(Metric::THROUGHPUT, 1e9 / time(threads as f64))],
    };
    PROJECTED_THREADS.map(point).into()
}

/// The line through pairs of x and y by least squares: its y at 0, and its slope. Neither is negative.
fn least_squares(pairs: &[(f64, f64)]) -> (f64, f64) {
    let mean = |of: fn(f64, f64) -> f64| {
        pairs.iter().map(|&(x, y)| of(x, y)).sum::<f64>() / pairs.len() as f64
    };
    let [x, y, xx, xy] = [mean(|x, _| x), mean(|_, y| y), mean(|x, _| x * x), mean(|x, y| x * y)];
    let slope = if pairs.len() > 1 { ((xy - x * y) / (xx - x * x)).max(0.0) } else { 0.0 };
    if y >= slope * x { (y - slope * x, slope) } else { (0.0, xy / xx) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at_64(rates: &[(f64, f64)]) -> (Option<f64>, Findings) {
        let point = |&(x, rate): &(f64, f64)| Point {
            system: System::Psmr.title().into(),
            x,
            busy_threads: x as usize,
            cores: 4,
            repeats: vec![Repeat::default().with(Metric::THROUGHPUT, rate)],
            ..Point::default()
        };
        let section =
            Section::new("reads", "Reads", Setup::Alone, rates.iter().map(point).collect());
        let mut findings = Findings::default();
        let last = of(&[section], &mut findings).remove(0).points.pop();
        assert!(last.as_ref().is_none_or(|point| point.modelled && point.x == 64.0));
        (last.map(|point| point.spread(Metric::THROUGHPUT).unwrap().median.round()), findings)
    }

    #[test]
    fn amdahls_law_is_found_again_whatever_the_crowded_points_say() {
        let law = |threads: f64| (threads, 1000.0 / (0.1 + 0.9 / threads));
        assert_eq!(at_64(&[law(1.0), law(2.0), law(4.0), (8.0, 1.0)]).0, Some(law(64.0).1.round()));
    }

    #[test]
    fn noise_makes_no_line_fall_or_outgrow_its_threads() {
        assert_eq!(at_64(&[(1.0, 1000.0), (2.0, 250.0)]).0, Some(400.0));
        assert!((64_000.0..=70_400.0).contains(&at_64(&[(1.0, 1000.0), (2.0, 2200.0)]).0.unwrap()));
    }

    #[test]
    fn a_scheduler_caps_its_threads() {
        let repeat = Repeat::default().with(Metric::THROUGHPUT, 1e6).with(Metric::SERVER_CPU, 2.0);
        let point = Point { repeats: vec![repeat.with(SCHEDULER_CPU, 0.5)], ..Point::default() };
        let rate = |point: &Point| (point.spread(Metric::THROUGHPUT).unwrap().median / 1e3).round();
        let rates = Vec::from_iter(bottleneck(&&point).unwrap().iter().map(rate));
        assert_eq!(rates, [667.0, 1333.0, 2000.0, 2000.0, 2000.0, 2000.0, 2000.0]);
    }

    #[test]
    fn one_point_is_no_basis() {
        let (rate, findings) = at_64(&[(1.0, 1000.0), (8.0, 3000.0)]);
        assert_eq!(rate, None);
        assert_eq!(findings.omissions[0].what, "The projection of P-SMR");
    }
}
