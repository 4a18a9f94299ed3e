//! Which of the loaded keys a command is for.

/// A distribution over the numbers of the keys.
#[derive(Clone, Copy, Debug)]
pub(super) enum Keys {
    Uniform(u64),
    Zipf(Zipf),
}

impl Keys {
    pub(super) fn new(count: u64, zipf: Option<f64>) -> Keys {
        zipf.map_or(Keys::Uniform(count), |exponent| Keys::Zipf(Zipf::new(count, exponent)))
    }

    #[inline]
    pub(super) fn draw(&self, random: &mut fastrand::Rng) -> u64 {
        match self {
            Keys::Uniform(count) => random.u64(..count),
            Keys::Zipf(zipf) => zipf.rank(random) - 1,
        }
    }
}

/// Draws rank r with a chance in proportion to r to the power of minus `exponent`.
///
/// It is Hörmann and Derflinger's rejection-inversion, which is exact and needs no table. Rank r has
/// the area under that curve from r - 0.5 to r + 0.5, less what that exceeds its weight by.
#[derive(Clone, Copy, Debug)]
pub(super) struct Zipf {
    ranks: f64,
    exponent: f64,
    /// Where the areas of all ranks begin, and where they end.
    areas: [f64; 2],
    /// A place that is at most this far below its rank is never in the excess.
    sure: f64,
}

impl Zipf {
    fn new(count: u64, exponent: f64) -> Zipf {
        let zipf = Zipf { ranks: count as f64, exponent, areas: [0.0; 2], sure: 0.0 };
        let areas = [zipf.area_from(1.0), zipf.area(zipf.ranks + 0.5)];
        Zipf { areas, sure: 2.0 - zipf.place(zipf.area_from(2.0)), ..zipf }
    }

    #[inline]
    fn rank(&self, random: &mut fastrand::Rng) -> u64 {
        let [first, last] = self.areas;
        loop {
            let area = first + random.f64() * (last - first);
            let place = self.place(area);
            let rank = place.round().clamp(1.0, self.ranks);
            if rank - place <= self.sure || area >= self.area_from(rank) {
                return rank as u64;
            }
        }
    }

    /// Where the area that counts for `rank` begins.
    fn area_from(&self, rank: f64) -> f64 {
        self.area(rank + 0.5) - rank.powf(-self.exponent)
    }

    /// The area under the curve from 1 to `place`.
    fn area(&self, place: f64) -> f64 {
        let power = 1.0 - self.exponent;
        if power == 0.0 { place.ln() } else { (power * place.ln()).exp_m1() / power }
    }

    /// The inverse of [`area`](Self::area).
    fn place(&self, area: f64) -> f64 {
        let power = 1.0 - self.exponent;
        if power == 0.0 { area.exp() } else { ((power * area).max(-1.0).ln_1p() / power).exp() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_key_is_drawn_as_often_as_its_rank_says() {
        const DRAWS: u32 = 200_000;
        let mut random = fastrand::Rng::with_seed(1);
        for (count, exponent) in [(1, 1.0), (10, 0.0), (10, 0.99), (50, 1.0), (5, 3.0)] {
            let keys = Keys::new(count, Some(exponent));
            let mut drawn = vec![0.0_f64; count as usize];
            (0..DRAWS).for_each(|_| drawn[keys.draw(&mut random) as usize] += 1.0);

            let weights = (1..=count).map(|rank| (rank as f64).powf(-exponent));
            let total: f64 = weights.clone().sum();
            for (drawn, weight) in drawn.into_iter().zip(weights) {
                let expected = f64::from(DRAWS) * weight / total;
                assert!((drawn - expected).abs() < 4.0 * expected.sqrt(), "{count}, {exponent}");
            }
        }
    }
}
