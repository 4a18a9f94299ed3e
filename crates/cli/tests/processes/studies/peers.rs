//! Redis and etcd.

use super::*;
use crate::support::{Run, installed};

#[test]
fn each_peer_meets_us_at_its_own_durability() {
    if installed("redis-server").and(installed("etcd")).is_none() {
        return;
    }
    let home = Home::new();
    study(&home, "peers").succeeds();
    let rows = sound_rows(&home, "peers");
    for workload in ["update", "read"] {
        assert_eq!(systems(&rows, "host", &format!("{workload}-disk")), "Redis | etcd | psmr");
        assert_eq!(systems(&rows, "host", &format!("{workload}-memory")), "Redis | psmr");
    }
    for row in rows.iter().filter(|row| row["system"] == "Redis") {
        assert_eq!(row["how"].contains("appendfsync always"), row["section"].ends_with("disk"));
    }
}

#[test]
fn a_peer_that_is_not_installed_is_skipped_by_name() {
    let home = Home::new();
    study(&home, "peers").env("PATH", home.path()).succeeds();
    assert_eq!(systems(&sound_rows(&home, "peers"), "host", "read-disk"), "psmr");
    let page = read(&home, "index.html");
    assert!(page.contains("Skipped.</b> Redis: ") && page.contains("the etcd-server package"));
}
