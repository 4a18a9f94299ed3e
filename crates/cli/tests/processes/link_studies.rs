//! The studies that build networks of their own. None is held to a speed.

use std::{env, fs};

use crate::support::{Home, Run, can_make_networks, installed};

/// The study's CSV file, if it can run here.
fn study(name: &str, seconds: f64) -> Option<String> {
    (can_make_networks() && installed("nft").is_some() && installed("ethtool").is_some()).then(
        || {
            let home = Home::new();
            let small =
                format!("--keys 500 --clients 2 --warm-up 0 --repeats 1 --seconds {seconds}");
            let mut command =
                home.psmr(&format!("bench study {name} {small} --timeout 60 --out out"));
            command.envs(env::var_os("PATH").map(|all| ("PATH", all))).succeeds();
            fs::read_to_string(home.path().join(format!("out/{name}.csv"))).unwrap()
        },
    )
}

/// The cells under `heading` that are not empty.
fn figures(csv: &str, heading: &str) -> Vec<f64> {
    let unquoted = |line: &str| line.split('"').step_by(2).collect::<String>();
    let mut lines = csv.lines().map(unquoted);
    let column = lines.next().unwrap().split(',').position(|each| each == heading).unwrap();
    lines.filter_map(|line| line.split(',').nth(column)?.parse().ok()).collect()
}

#[test]
fn nics_finds_each_stream_on_its_own_link() {
    let Some(csv) = study("nics", 0.05) else { return };
    assert_eq!(figures(&csv, "x"), [1.0, 2.0, 4.0, 8.0]);
    let shares = figures(&csv, "own_link_percent");
    assert!(shares.len() == 8 && shares.iter().all(|&share| share > 50.0), "{csv}");
}

#[test]
fn transport_measures_every_back_end_against_tokio() {
    let Some(csv) = study("transport", 0.02) else { return };
    for system in ["Tokio", "epoll", "io_uring", "AF_XDP"] {
        assert_eq!(csv.matches(&format!(",{system},,")).count(), 5, "{csv}");
    }
    let ratios = figures(&csv, "times_tokio");
    assert!(ratios.len() >= 20 && ratios.iter().all(|&ratio| ratio > 0.0), "{csv}");
}

#[test]
fn xdp_counts_the_kernels_segments_only_for_io_uring() {
    let Some(csv) = study("xdp", 0.05) else { return };
    assert_eq!(figures(&csv, "kernel_segments_xdp"), [0.0; 4]);
    let others = figures(&csv, "kernel_segments_uring");
    assert!(others.len() == 4 && others.iter().all(|&count| count > 0.0), "{csv}");
}
