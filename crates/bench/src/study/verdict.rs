//! Comparisons of points, in words. None counts a win over a baseline that was short of cores.

use super::findings::Point;
use super::metric::{Metric, Unit};
use crate::spread::Spread;

/// The throughput of `ours` over that of `baseline`, repeat by repeat, since those took turns.
pub(super) fn ratios(ours: &Point, baseline: &Point) -> Option<Spread> {
    let pairs = ours.repeats.iter().zip(&baseline.repeats);
    let ratios =
        pairs.filter_map(|(a, b)| Some(a.get(Metric::THROUGHPUT)? / b.get(Metric::THROUGHPUT)?));
    Spread::of(ratios.filter(|ratio| ratio.is_finite()))
}

pub(super) fn ratio(ours: &Point, baseline: &Point) -> Option<String> {
    let ratios = ratios(ours, baseline)?;
    Some(ratios.show(Unit::Times) + mark(ours, baseline, ratios.median > 1.0))
}

/// What has to follow a comparison in which ours is ahead, or is not.
pub(super) fn mark(ours: &Point, baseline: &Point, is_ahead: bool) -> &'static str {
    match (ours.is_crowded(), baseline.is_crowded()) {
        (_, true) if is_ahead => " † not counted as a win",
        (false, false) => "",
        _ => " †",
    }
}

pub(super) fn figure(point: &Point, metric: Metric) -> Option<String> {
    Some(point.spread(metric)?.show(metric.unit) + if point.is_crowded() { " †" } else { "" })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::study::findings::Repeat;

    fn point(busy_threads: usize, rates: [f64; 3]) -> Point {
        let repeats = rates.map(|rate| Repeat::default().with(Metric::THROUGHPUT, rate)).into();
        Point { busy_threads, cores: 2, repeats, ..Point::default() }
    }

    #[test]
    fn a_drift_that_hits_both_sides_leaves_their_ratio() {
        let ratio = ratio(&point(2, [20.0, 6.0, 4.0]), &point(1, [10.0, 3.0, 1.0]));
        assert_eq!(ratio.unwrap(), "2× (2× to 4×)");
    }

    #[test]
    fn no_win_counts_over_a_crowded_baseline() {
        let [fast, slow] = [[4.0; 3], [2.0; 3]];
        assert_eq!(ratio(&point(2, fast), &point(3, slow)).unwrap(), "2× † not counted as a win");
        assert_eq!(ratio(&point(2, slow), &point(3, fast)).unwrap(), "0.5× †");
        assert_eq!(ratio(&point(3, fast), &point(2, slow)).unwrap(), "2× †");
    }
}
