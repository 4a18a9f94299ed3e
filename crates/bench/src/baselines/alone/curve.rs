//! Lone replicas over a rising share of dependent commands, as a table.

use std::fmt;
use std::path::Path;

use psmr_local::Error;
use serde::Serialize;

use super::{Alone, Replayed};
use crate::options::{Contender, LocalNodes, Parameters, Shares};
use crate::spread::Spread;
use crate::text::count;

/// What `psmr bench alone` finds.
#[derive(Debug, Serialize)]
pub struct Curve {
    points: Vec<Point>,
}

#[derive(Debug, Serialize)]
struct Point {
    dependent_percent: f64,
    /// Each has a replay for each contender.
    rounds: Vec<Vec<Replayed>>,
}

impl Curve {
    /// Measures `load` as often as it says: a mixed one at each of the `percents` of inserts and deletes
    /// among reads. It does so with recordings from clusters like `nodes`, in folders under `parent`.
    pub fn measure(
        nodes: &LocalNodes,
        contenders: &[Contender],
        percents: &[f64],
        load: &Parameters,
        parent: Option<&Path>,
    ) -> Result<Curve, Error> {
        let load_at = |percent| Parameters { shares: Shares::dependent(percent), ..load.clone() };
        percents.iter().try_for_each(|&percent| load_at(percent).check())?;
        let mut alone = Alone::start(nodes, contenders, load, parent)?;
        let point = |&dependent_percent| {
            let rounds = (0..load.repeats).map(|_| alone.round(&load_at(dependent_percent)));
            Ok(Point { dependent_percent, rounds: rounds.collect::<Result<_, Error>>()? })
        };
        Ok(Curve { points: percents.iter().map(point).collect::<Result<_, Error>>()? })
    }
}

impl Point {
    /// The row of the contender at this `index`: medians, and the range of its ratio to the first.
    fn row(&self, index: usize) -> [String; 6] {
        let spread = |figure: &dyn Fn(&[Replayed]) -> f64| {
            Spread::of(self.rounds.iter().map(|round| figure(round))).expect("a point has rounds")
        };
        let rate = |round: &[Replayed]| round[index].commands_per_second();
        let Spread { median: ratio, least, most } =
            spread(&|round| rate(round) / round[0].commands_per_second());
        let cores = spread(&|round| round[index].cpu_seconds / round[index].seconds).median;
        let per_barrier =
            spread(&|round| round[index].commands_per_barrier().unwrap_or(0.0)).median;
        [
            format!("{}%", self.dependent_percent),
            self.rounds[0][index].contender.to_string(),
            count(spread(&rate).median),
            format!("{ratio:.2} ({least:.2} to {most:.2})"),
            format!("{cores:.2}"),
            if per_barrier > 0.0 { count(per_barrier) } else { "-".into() },
        ]
    }
}

impl fmt::Display for Curve {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let head =
            ["dependent", "system", "commands/s", "ratio to the first", "cores", "per barrier"];
        let rows = self.points.iter().flat_map(|at| (0..at.rounds[0].len()).map(|it| at.row(it)));
        for [share, system, rate, ratio, cores, barrier] in
            [head.map(String::from)].into_iter().chain(rows)
        {
            writeln!(
                formatter,
                "{share:>9}  {system:<14}{rate:>12}  {ratio:<21}{cores:>6}{barrier:>13}"
            )?;
        }
        Ok(())
    }
}
