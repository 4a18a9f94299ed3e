//! What stands for several measurements of one figure.

/// One figure over several rounds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Spread {
    pub(crate) median: f64,
    pub(crate) least: f64,
    pub(crate) most: f64,
}

impl Spread {
    pub(crate) fn of(figures: impl Iterator<Item = f64> + Clone) -> Option<Spread> {
        let least = figures.clone().reduce(f64::min)?;
        Some(Spread { least, most: figures.clone().fold(least, f64::max), median: median(figures) })
    }
}

/// The middle figure, or the mean of the two in the middle. There has to be at least one.
pub(crate) fn median(figures: impl Iterator<Item = f64>) -> f64 {
    let mut sorted: Vec<f64> = figures.collect();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_ignores_an_outlier() {
        assert_eq!(median([7.0].into_iter()), 7.0);
        assert_eq!(median([900.0, 1.0, 2.0].into_iter()), 2.0);
        assert_eq!(median([900.0, 1.0, 2.0, 4.0].into_iter()), 3.0);
    }
}
