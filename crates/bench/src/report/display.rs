//! A report as text for people.

use std::fmt;

use super::{Measurement, NodeReport, Rates, Recovery, RedisReport, Report, TwinReport};
use crate::options::{Parameters, Recover, Sizes, Workload};
use crate::spread::median;
use crate::text::{self, count, list, mebibytes, time};

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let overall = &self.overall;
        let mut rows = vec![
            ("load", self.load()),
            ("cluster", self.cluster()),
            ("throughput", overall.throughput(&self.rounds)),
            ("latency", overall.latency()),
            ("longest gap", time(overall.longest_gap_us)),
            ("errors", overall.failures()),
            ("elections", overall.elections.to_string()),
            ("CPU time", overall.cpu()),
            ("memory", list(self.nodes.iter().map(NodeReport::memory))),
        ];
        rows.extend(self.local_rows());
        rows.extend(self.peer_rows());
        formatter.write_str(&text::rows(rows))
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
        let skew = self.parameters.zipf.map(|exponent| format!(" (Zipf, exponent {exponent})"));
        let Sizes { key_bytes, value_bytes } = self.parameters.sizes;
        let sizes = (self.parameters.sizes != Sizes::LEAST)
            .then(|| format!(" of {key_bytes} B with values of {value_bytes} B"));
        let keys = count(keys as f64) + &sizes.unwrap_or_default() + &skew.unwrap_or_default();
        format!(
            "{commands}; keys {keys}, clients {clients}, window {window}; {pace} for {seconds} s"
        )
    }

    fn cluster(&self) -> String {
        let (Report { workers, storage, layout, io, .. }, nodes) = (self, self.nodes.len());
        let layout = layout.as_ref().map_or(String::new(), |layout| format!(", layout {layout}"));
        let tls = if self.tls { ", TLS" } else { "" };
        format!("nodes {nodes}, workers {workers}, storage {storage}{layout}, io {io}{tls}")
    }

    /// What is known only of local nodes.
    fn local_rows(&self) -> Vec<(&str, String)> {
        let Some(checkpoints) = self.overall.checkpoints else { return Vec::new() };
        let mut rows = vec![("peak memory", list(self.nodes.iter().map(NodeReport::peak_memory)))];
        if self.nodes.iter().any(|node| node.disk_bytes_peak > Some(0)) {
            rows.push(("peak disk", list(self.nodes.iter().map(NodeReport::peak_disk))));
            rows.push(("checkpoints", checkpoints.to_string()));
        }
        if let Some(Recovery { kind, node, .. }) = &self.overall.recovery {
            let times = self.rounds.iter().flat_map(|round| &round.recovery).map(Recovery::time);
            let label = if *kind == Recover::Wipe { "refill" } else { "restart" };
            rows.push((label, format!("node {node} in {}", list(times))));
        }
        rows
    }

    fn peer_rows(&self) -> Vec<(&str, String)> {
        let mut rows = Vec::new();
        for (label, twin) in [("in memory", &self.memory), ("without TLS", &self.plain)] {
            let Some(TwinReport { ratio, overall, rounds, .. }) = twin else { continue };
            let (throughput, failures) = (overall.throughput(rounds), overall.failures());
            rows.push((label, format!("{throughput}; errors {failures}")));
            rows.push(("ratio", format!("{ratio:.2} times the rate {label}")));
        }
        if let Some(redis) = &self.redis {
            rows.push(("Redis", redis.throughput()));
            rows.push(("ratio", format!("{:.2} times Redis's rate", redis.ratio)));
        }
        rows
    }
}

impl Recovery {
    fn time(&self) -> String {
        let remark = if self.under_load { "" } else { " (the load ended first)" };
        format!("{:.2} s{remark}", self.seconds)
    }
}

impl Measurement {
    fn throughput(&self, rounds: &[Measurement]) -> String {
        throughput(
            &Vec::from_iter(rounds.iter().map(|round| round.commands_per_second)),
            self.p99_us,
        )
    }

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
        let Measurement {
            server_cpu_seconds: nodes,
            client_cpu_seconds: clients,
            busiest_node_us,
            ..
        } = self;
        format!(
            "nodes {nodes:.2} s, clients {clients:.2} s; {busiest_node_us:.2} µs a command on the busiest node"
        )
    }
}

impl NodeReport {
    fn memory(&self) -> String {
        let [start, end] = [self.resident_bytes_start, self.resident_bytes_end].map(size);
        format!("{} {start} -> {end}", self.name)
    }

    fn peak_memory(&self) -> String {
        let per_key = self.resident_bytes_peak_per_key;
        let per_key = per_key.map_or(String::new(), |bytes| format!(", {} B a key", count(bytes)));
        format!("{} {}{per_key}", self.name, size(self.resident_bytes_peak))
    }

    fn peak_disk(&self) -> String {
        format!("{} {}", self.name, size(self.disk_bytes_peak))
    }
}

fn size(bytes: Option<u64>) -> String {
    bytes.map_or("down".into(), mebibytes)
}

impl RedisReport {
    fn throughput(&self) -> String {
        let RedisReport { rates, server_arguments, arguments, .. } = self;
        let (Rates { server, busiest_node_us, .. }, rate) =
            (rates, throughput(&rates.rounds, rates.p99_us));
        format!(
            "{rate}; {busiest_node_us:.2} µs a command; {server} {server_arguments}; {arguments}"
        )
    }
}

fn throughput(rates: &[f64], p99_us: f64) -> String {
    let rates = rates.iter().copied();
    let text = format!("{} commands/s at p99 {}", count(median(rates.clone())), time(p99_us));
    if rates.len() > 1 { format!("{text} (median of {})", list(rates.map(count))) } else { text }
}
