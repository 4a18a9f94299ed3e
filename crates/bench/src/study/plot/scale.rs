//! Where a figure lies along an axis, and which figures the axis names.

use crate::study::findings::distinct;

#[derive(Debug)]
pub(super) struct Scale {
    least: f64,
    most: f64,
    logarithmic: bool,
    pub(super) ticks: Vec<f64>,
}

impl Scale {
    /// From zero to a round figure that is at least `most`.
    pub(super) fn from_zero(most: f64) -> Scale {
        let most = if most > 0.0 { most } else { 1.0 };
        let power = 10_f64.powf((most / 5.0).log10().floor());
        let mut steps = [1.0, 2.0, 5.0].map(|factor| factor * power).into_iter();
        let step = steps.find(|step| most / step <= 6.0).unwrap_or(10.0 * power);
        let count = (most / step).ceil();
        let ticks = (0..=count as u32).map(|tick| f64::from(tick) * step).collect();
        Scale { least: 0.0, most: count * step, logarithmic: false, ticks }
    }

    /// Logarithmic, over the whole powers of ten around two positive figures.
    pub(super) fn decades(least: f64, most: f64) -> Scale {
        let first = least.log10().floor() as i32;
        let last = (most.log10().ceil() as i32).max(first + 1);
        let ticks = (first..=last).map(|power| 10_f64.powi(power)).collect();
        Scale { least: 10_f64.powi(first), most: 10_f64.powi(last), logarithmic: true, ticks }
    }

    /// With a tick at each of the `figures`, of which there is at least one.
    pub(super) fn through(figures: impl Iterator<Item = f64>, logarithmic: bool) -> Scale {
        let mut ticks = distinct(figures);
        ticks.sort_by(f64::total_cmp);
        let (least, most) = (ticks[0], ticks[ticks.len() - 1]);
        Scale { least, most, logarithmic: logarithmic && least > 0.0, ticks }
    }

    /// The same, with room for half a step of one at each end.
    pub(super) fn around(figures: impl Iterator<Item = f64>) -> Scale {
        let scale = Scale::through(figures, false);
        Scale { least: scale.least - 0.5, most: scale.most + 0.5, ..scale }
    }

    /// From 0 at the axis's start to 1 at its end.
    pub(super) fn share(&self, figure: f64) -> f64 {
        let [least, figure, most] = [self.least, figure.clamp(self.least, self.most), self.most]
            .map(|figure| if self.logarithmic { figure.ln() } else { figure });
        if least == most { 0.5 } else { (figure - least) / (most - least) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_axis_has_a_few_round_ticks_that_cover_its_figures() {
        assert_eq!(Scale::from_zero(1_730_000.0).ticks, [0.0, 5e5, 1e6, 1.5e6, 2e6]);
        assert_eq!(Scale::from_zero(100.0).ticks, [0.0, 20.0, 40.0, 60.0, 80.0, 100.0]);
        assert_eq!(Scale::decades(250.0, 4000.0).ticks, [100.0, 1000.0, 10_000.0]);
        let share = Scale::through([8.0, 1.0, 2.0].into_iter(), true).share(2.0);
        assert!((share - 1.0 / 3.0).abs() < 1e-9);
    }

    #[test]
    fn an_axis_without_a_range_still_places_its_figures() {
        assert_eq!(Scale::from_zero(0.0).share(0.0), 0.0);
        assert_eq!(Scale::decades(10.0, 10.0).share(0.0), 0.0);
        assert_eq!(Scale::through([4.0].into_iter(), true).share(4.0), 0.5);
        assert_eq!(Scale::through([0.0, 4.0].into_iter(), true).share(1.0), 0.25);
    }
}
