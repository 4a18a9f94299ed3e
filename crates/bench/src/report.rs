//! What a run found, for people and as JSON.

use std::fmt;

use serde::Serialize;

use crate::options::{Parameters, Workload};

/// The result of [`run`](crate::run).
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// All rounds together: the median of each rate and typical latency, the greatest of each
    /// maximum, and the sum of each count and CPU time. In JSON its fields are the report's own.
    #[serde(flatten)]
    pub overall: Measurement,
    /// The back end that the nodes ran on; a list with commas if they differ.
    pub io: String,
    /// Workers on each node.
    pub workers: usize,
    /// The store's layout.
    pub layout: String,
    /// Each node's memory.
    pub nodes: Vec<NodeReport>,
    /// Each round by itself.
    pub rounds: Vec<Measurement>,
    /// The peer, if it was asked for.
    pub redis: Option<RedisReport>,
    /// The load that was asked for.
    pub parameters: Parameters,
}

/// What was measured over some time.
///
/// A latency runs from when the command was due until its client had checked the reply. Commands
/// that failed, or that were still unanswered or unsent at the end, have their latencies counted.
#[derive(Clone, Debug, Serialize)]
pub struct Measurement {
    /// The rate of `commands`.
    pub commands_per_second: f64,
    /// Commands whose reply came in the measured time, and was right.
    pub commands: u64,
    /// The mean latency.
    pub mean_us: f64,
    /// The median latency.
    pub p50_us: f64,
    /// The latency that 99% of commands kept to.
    pub p99_us: f64,
    /// The latency that 99.9% of commands kept to.
    pub p999_us: f64,
    /// The longest latency.
    pub max_us: f64,
    /// The longest time in which a load thread got no right reply. A failover shows here.
    pub longest_gap_us: f64,
    /// Commands that were not done, had an unknown outcome or got a wrong reply, also in a warm-up.
    pub errors: u64,
    /// Those of the `errors` that got a wrong reply.
    pub wrong_replies: u64,
    /// What went wrong first.
    pub first_error: Option<String>,
    /// Commands of a fixed rate that were due but never sent, because every window was full.
    pub unsent: u64,
    /// Elections, in all streams together.
    pub elections: u64,
    /// The CPU time of the nodes that were up at both ends of the measured time.
    pub server_cpu_seconds: f64,
    /// The CPU time of the load generator.
    pub client_cpu_seconds: f64,
}

/// One node's memory. A figure is missing if the node did not answer.
#[derive(Clone, Debug, Serialize)]
pub struct NodeReport {
    /// The node's name.
    pub name: String,
    /// After the keys were loaded and the first warm-up was over.
    pub resident_bytes_start: Option<u64>,
    /// At the end of the last round.
    pub resident_bytes_end: Option<u64>,
}

/// One unreplicated Redis without a disk, at the better of two ways to keep 2,500 commands in
/// flight. Its figures are medians over the rounds.
#[derive(Clone, Debug, Serialize)]
pub struct RedisReport {
    /// Our `commands_per_second` divided by Redis's.
    pub ratio: f64,
    /// Redis's rate.
    pub commands_per_second: f64,
    /// Its median latency.
    pub p50_us: f64,
    /// The latency that 99% of its commands kept to.
    pub p99_us: f64,
    /// What `redis-benchmark` was given.
    pub arguments: String,
    /// Its rate in each round.
    pub rounds: Vec<f64>,
}

impl Measurement {
    /// See [`Report::overall`].
    pub(crate) fn overall(rounds: &[Measurement]) -> Measurement {
        let each = |figure: fn(&Measurement) -> f64| rounds.iter().map(figure);
        let total = |count: fn(&Measurement) -> u64| rounds.iter().map(count).sum();
        Measurement {
            commands_per_second: median(each(|round| round.commands_per_second)),
            commands: total(|round| round.commands),
            mean_us: median(each(|round| round.mean_us)),
            p50_us: median(each(|round| round.p50_us)),
            p99_us: median(each(|round| round.p99_us)),
            p999_us: median(each(|round| round.p999_us)),
            max_us: each(|round| round.max_us).fold(0.0, f64::max),
            longest_gap_us: each(|round| round.longest_gap_us).fold(0.0, f64::max),
            errors: total(|round| round.errors),
            wrong_replies: total(|round| round.wrong_replies),
            first_error: rounds.iter().find_map(|round| round.first_error.clone()),
            unsent: total(|round| round.unsent),
            elections: total(|round| round.elections),
            server_cpu_seconds: each(|round| round.server_cpu_seconds).sum(),
            client_cpu_seconds: each(|round| round.client_cpu_seconds).sum(),
        }
    }
}

/// The middle figure, or the mean of the two in the middle. There has to be at least one.
pub(crate) fn median(figures: impl Iterator<Item = f64>) -> f64 {
    let mut sorted: Vec<f64> = figures.collect();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let overall = &self.overall;
        let mut rows = vec![
            ("load", self.load()),
            ("cluster", self.cluster()),
            ("throughput", self.throughput()),
            ("latency", overall.latency()),
            ("longest gap", time(overall.longest_gap_us)),
            ("errors", overall.failures()),
            ("elections", overall.elections.to_string()),
            ("CPU time", overall.cpu()),
            ("memory", list(self.nodes.iter().map(NodeReport::memory))),
        ];
        if let Some(redis) = &self.redis {
            rows.push(("Redis", redis.throughput()));
            rows.push(("ratio", format!("{:.2} times Redis's rate", redis.ratio)));
        }
        let lines: Vec<_> = rows.iter().map(|(label, text)| format!("{label:<13}{text}")).collect();
        formatter.write_str(&lines.join("\n"))
    }
}

impl Report {
    fn load(&self) -> String {
        let Parameters { workload, shares, keys, clients, window, rate, seconds, .. } =
            self.parameters;
        let commands = match workload {
            Workload::Mixed => format!(
                "{}% read, {}% update, {}% insert-delete",
                shares.read, shares.update, shares.insert_delete
            ),
            _ => workload.to_string(),
        };
        let pace = rate.map_or("closed loop".into(), |rate| format!("{}/s", count(rate as f64)));
        let keys = count(keys as f64);
        format!(
            "{commands}; keys {keys}, clients {clients}, window {window}; {pace} for {seconds} s"
        )
    }

    fn cluster(&self) -> String {
        let Report { workers, layout, io, .. } = self;
        format!("nodes {}, workers {workers}, layout {layout}, io {io}", self.nodes.len())
    }

    fn throughput(&self) -> String {
        let rates: Vec<f64> = self.rounds.iter().map(|round| round.commands_per_second).collect();
        throughput(&rates, self.overall.p99_us)
    }
}

impl Measurement {
    fn latency(&self) -> String {
        let [mean, p50, p99, p999, max] =
            [self.mean_us, self.p50_us, self.p99_us, self.p999_us, self.max_us].map(time);
        format!("mean {mean}, p50 {p50}, p99 {p99}, p99.9 {p999}, max {max}")
    }

    fn failures(&self) -> String {
        let mut text = count(self.errors as f64);
        if let Some(first) = &self.first_error {
            text += &format!(" (wrong replies: {}; the first error: {first})", self.wrong_replies);
        }
        if self.unsent > 0 {
            text += &format!("; the rate was not kept, {} unsent", count(self.unsent as f64));
        }
        text
    }

    fn cpu(&self) -> String {
        format!("nodes {:.2} s, clients {:.2} s", self.server_cpu_seconds, self.client_cpu_seconds)
    }
}

impl NodeReport {
    fn memory(&self) -> String {
        let [start, end] = [self.resident_bytes_start, self.resident_bytes_end]
            .map(|bytes| bytes.map_or("down".into(), |bytes| format!("{} MiB", bytes >> 20)));
        format!("{} {start} -> {end}", self.name)
    }
}

impl RedisReport {
    fn throughput(&self) -> String {
        format!("{}; {}", throughput(&self.rounds, self.p99_us), self.arguments)
    }
}

fn throughput(rates: &[f64], p99_us: f64) -> String {
    let rates = rates.iter().copied();
    let text = format!("{} commands/s at p99 {}", count(median(rates.clone())), time(p99_us));
    if rates.len() > 1 { format!("{text} (median of {})", list(rates.map(count))) } else { text }
}

fn list(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(" | ")
}

fn count(number: f64) -> String {
    indicatif::HumanCount(number.round() as u64).to_string()
}

fn time(microseconds: f64) -> String {
    match microseconds {
        ..1e3 => format!("{microseconds:.0} µs"),
        ..1e6 => format!("{:.2} ms", microseconds / 1e3),
        _ => format!("{:.2} s", microseconds / 1e6),
    }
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
