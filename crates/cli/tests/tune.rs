//! `psmr tune`, on a veth pair in a network namespace of the test's own.

mod support;

use std::fs;
use std::process::Command;

use psmr_runtime::Cluster;
use serde_json::Value;

use crate::support::{PROGRAM, skip};

const SET_UP: &str = "mount -t sysfs sysfs /sys && \
    ip link add name psmr-near up numrxqueues 4 numtxqueues 4 type veth peer name psmr-far";

/// Prints each command's exit status, and keeps its output in a file named like its first word.
const SCRIPT: &str = r#"
    tune() { "$0" tune "$@" --state saved.json > "$1"; printf '%s ' $?; }
    tune plan --interface psmr-near --workers 1
    tune apply
    tune apply --interface psmr-near --workers 1 --json
    tune verify
    echo 9 > /sys/class/net/psmr-near/gro_flush_timeout
    tune verify
    tune revert
    tune verify --interface psmr-near --workers 1
    tune show --json
"#;

#[test]
fn a_veth_is_planned_for_tuned_verified_and_put_back() {
    let folder = tempfile::tempdir().unwrap();
    let run = |script: &str| {
        let mut shell = Command::new("unshare");
        shell.args(["--net", "--mount", "sh", "-c", &format!("{SET_UP} || exit\n{script}")]);
        shell.arg(PROGRAM).current_dir(&folder).output()
    };
    if !run("").is_ok_and(|output| output.status.success()) {
        return skip("root and iproute2");
    }
    let output = run(SCRIPT).unwrap();
    let remarks = String::from_utf8_lossy(&output.stderr);
    assert_eq!(String::from_utf8_lossy(&output.stdout), "0 2 0 0 1 0 1 0 ", "{remarks}");
    assert!(remarks.contains("not as planned: psmr-near gro_flush_timeout\n"), "{remarks}");

    let read = |name| fs::read_to_string(folder.path().join(name)).unwrap();
    let [applied, host]: [Value; 2] =
        ["apply", "show"].map(|name| serde_json::from_str(&read(name)).unwrap());
    assert_eq!(applied["settings"][0]["outcome"], "changed");
    assert_eq!(host["interfaces"][1]["queues"], 4);

    let lines = applied["cluster_file"].as_str().unwrap();
    assert!(read("plan").ends_with(lines));
    let node = "[[node]]\nname = 'a'\naddress = '127.0.0.1:7400'\n# After this";
    let file = folder.path().join("cluster.toml");
    fs::write(&file, lines.replace("# After this", node)).unwrap();
    assert_eq!(Cluster::load(&file).unwrap().workers, 1);
}
