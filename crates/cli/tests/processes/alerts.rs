//! The shipped alerts and dashboard, with Prometheus on a real cluster.

use std::collections::BTreeSet;
use std::fs;
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};

use psmr_local::RedisPorts;
use serde_json::Value;

use crate::damage::change_state_of_b;
use crate::mounts::{SmallDisk, with_private_mounts};
use crate::operating::add_all_metrics;
use crate::support::{Home, Run, Running, installed, small_logs, wait_until};

const SHIPPED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../packaging/monitoring");

fn shipped(file: &str) -> String {
    fs::read_to_string(format!("{SHIPPED}/{file}")).unwrap()
}

/// One that scrapes twice a second, and has the shipped rules without their delays.
struct Prometheus {
    process: Child,
    address: String,
}

impl Prometheus {
    fn start(running: &Running, targets: &[String]) -> Prometheus {
        running.home.write("alerts.yml", &shipped("alerts.yml").replace("for: 1m", "for: 0s"));
        let settings = format!(
            "global: {{ scrape_interval: 500ms, evaluation_interval: 500ms }}\n\
             rule_files: [alerts.yml]\n\
             scrape_configs: [{{ job_name: psmr, static_configs: [{{ targets: {targets:?} }}] }}]\n"
        );
        running.home.write("prometheus.yml", &settings);
        let (address, mut command) = (running.spare_address(6), Command::new("prometheus"));
        command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=series"]);
        command.args(["--web.listen-address", &address]).current_dir(running.home.path());
        let prometheus =
            Prometheus { process: command.stderr(Stdio::null()).spawn().unwrap(), address };
        wait_until("Prometheus has scraped every node", || {
            TcpStream::connect(&prometheus.address).is_ok()
                && prometheus.query("psmr_healthy == 1").len() == targets.len()
        });
        prometheus
    }

    /// The series that `expression` gives now.
    fn query(&self, expression: &str) -> Vec<Value> {
        let encoded = String::from_iter(expression.bytes().map(|byte| format!("%{byte:02x}")));
        let request = format!("GET /api/v1/query?query={encoded} HTTP/1.0\r\n\r\n");
        let response = crate::operating::exchange(&self.address, request.as_bytes());
        let body: Value =
            serde_json::from_str(response.split_once("\r\n\r\n").unwrap().1).unwrap_or_default();
        body["data"]["result"].as_array().cloned().unwrap_or_default()
    }

    fn firing(&self) -> BTreeSet<String> {
        let alerts = self.query("ALERTS{alertstate='firing'}");
        alerts.iter().map(|it| it["metric"]["alertname"].as_str().unwrap().into()).collect()
    }
}

impl Drop for Prometheus {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[test]
fn the_alerts_pass_their_unit_tests() {
    let Some(mut promtool) = installed("promtool") else { return };
    promtool.args(["test", "rules", "alerts.test.yml"]).current_dir(SHIPPED).succeeds();
}

fn assert_each_panel_has_data(prometheus: &Prometheus) {
    let dashboard: Value = serde_json::from_str(&shipped("dashboard.json")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    for target in panels.flat_map(|panel| panel["targets"].as_array().unwrap()) {
        let query = target["expr"].as_str().unwrap().replace("$job", "psmr");
        let query = query.replace("$__rate_interval", "1m");
        wait_until(&format!("{query} has data"), || !prometheus.query(&query).is_empty());
    }
}

#[test]
fn each_alert_fires_on_its_fault_and_each_panel_has_data() {
    if installed("prometheus").is_none() {
        return;
    }
    with_private_mounts(|| {
        let home = Home::new();
        let disk = SmallDisk::mount(home.path().join("data/a"));
        let mut running = Running::start_in(home, |options| {
            (options.tls, options.redis) = (true, Some(RedisPorts::Any));
            small_logs(options);
        });
        let targets = add_all_metrics(&mut running);
        let prometheus = Prometheus::start(&running, &targets);
        running.psmr("kv insert key value --timeout 60").succeeds();
        assert_each_panel_has_data(&prometheus);
        wait_until("no alert fires", || prometheus.firing().is_empty());

        let mut seen = BTreeSet::new();
        let mut expect = |running: &Running, alert: &'static str, finding: &str| {
            wait_until(&format!("{alert} fires"), || prometheus.firing().contains(alert));
            let status = || running.psmr("status").output().unwrap().stdout;
            wait_until(finding, || String::from_utf8_lossy(&status()).contains(finding));
            seen.insert(alert);
        };
        change_state_of_b(&mut running);
        running.psmr("kv insert other value --timeout 60").succeeds();
        expect(&running, "PsmrReplicasDiffer", "ITS STATE DIFFERS");

        let used = running.status()["used_bytes"].as_u64().unwrap();
        running.psmr(&format!("limit {} --timeout 60", used + used / 20)).succeeds();
        expect(&running, "PsmrStoreNearlyFull", "% of its limit");
        let ballast = disk.leave_free(5 << 20);
        expect(&running, "PsmrDiskNearlyFull", "node a: its disk is nearly full");
        drop(ballast);
        running.psmr("cert renew node a --days 10").succeeds();
        expect(&running, "PsmrCertificateExpiring", "node a: its certificate expires in 9 days");
        running.home.write("tls/node-a.pem", "");
        expect(&running, "PsmrFileUnusable", "node-a.pem: it holds no certificate");
        running.kill(&["b", "c"]);
        expect(&running, "PsmrNodeDown", "node c: ");
        wait_until("a is the one", || {
            !prometheus
                .query(&format!(
                    "ALERTS{{instance='{}', alertname='PsmrNodeUnhealthy'}}",
                    targets[0]
                ))
                .is_empty()
        });
        expect(&running, "PsmrNodeUnhealthy", "node a: no quorum");

        let rules = shipped("alerts.yml");
        let names = rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: "));
        assert_eq!(seen, names.collect());
    });
}
