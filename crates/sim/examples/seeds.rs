//! Runs a range of seeds, or replays one.

use std::process::ExitCode;

use psmr_sim::{Trace, simulate_builtin, sweep};

const USAGE: &str = "usage: seeds FIRST..END | seeds SEED [--trace | --trace-frames]";

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let passed = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [seeds] if seeds.contains("..") => run_range(seeds),
        [seed] => replay(seed, Trace::Off),
        [seed, "--trace"] => replay(seed, Trace::Events),
        [seed, "--trace-frames"] => replay(seed, Trace::Frames),
        _ => None,
    };
    match passed {
        Some(true) => ExitCode::SUCCESS,
        Some(false) => ExitCode::FAILURE,
        None => {
            eprintln!("{USAGE}");
            ExitCode::from(2)
        }
    }
}

/// Whether all of `seeds` pass, if they are a range with a seed in it.
fn run_range(seeds: &str) -> Option<bool> {
    let (first, end) = seeds.split_once("..")?;
    let seeds =
        Some(first.parse().ok()?..end.parse().ok()?).filter(|seeds| seeds.start < seeds.end);
    let summary = sweep(seeds?);
    println!("{summary}");
    Some(summary.failures.is_empty())
}

/// Whether `seed` passes, if it is a number.
fn replay(seed: &str, trace: Trace) -> Option<bool> {
    if trace > Trace::Off {
        // What the nodes log stands between the lines of the trace.
        tracing_subscriber::fmt().without_time().with_target(false).init();
    }
    let report = simulate_builtin(seed.parse().ok()?, trace);
    println!("{}{report}", report.coverage);
    Some(report.violations.is_empty())
}
