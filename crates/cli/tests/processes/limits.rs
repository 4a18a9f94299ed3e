//! The limit on memory, and `psmr limit`.

use psmr_kvstore::{Command, Reply};

use crate::operating::{add_all_metrics, get, total};
use crate::support::{NODES, Run, Running, wait_until};

fn with_lines(lines: &[&str]) -> Running {
    Running::start_with(|options| options.extra_lines.extend(lines.iter().map(|&it| it.into())))
}

#[test]
fn a_raised_limit_holds_on_every_replica_after_restarts_and_in_a_backup() {
    let mut running = with_lines(&["kv.memory_limit = 74"]);
    running.psmr("kv put first 12345").succeeds();
    running.psmr("kv put second 12345").fails(1, "`psmr limit` can raise");
    running.kill(&["c"]);
    let usage = running.psmr("limit 1KiB --timeout 60").succeeds();
    assert_eq!(usage, "used  74 bytes (74 B)\nlimit 1024 bytes (1.00 KiB)\n");
    running.psmr("kv put third 12345 --timeout 60").succeeds();
    running.psmr("limit 147").fails(1, "148 bytes (148 B) are in use");
    running.psmr("limit lots").fails(2, "512MiB");

    // Each replays the write that the first limit refused, and must refuse it again.
    running.kill(&["a", "b"]);
    running.restart(&NODES);
    running.assert_healthy();
    running.psmr("kv read second").fails(1, "no such key");
    running.psmr("backup file").succeeds();
    let copy = with_lines(&["kv.memory_limit = 74"]);
    copy.psmr("restore").arg(running.home.path().join("file")).succeeds();
    copy.psmr("kv put fourth 1234").succeeds();
    assert!(copy.psmr("limit").succeeds().contains("222 bytes (222 B)\nlimit 1024 bytes"));
}

#[test]
fn the_file_systems_limit_changes_too() {
    let running = with_lines(&["service = 'netfs'"]);
    assert!(running.psmr("limit").succeeds().contains("(4.00 GiB)"));
    assert!(running.psmr("limit 8GiB").succeeds().contains("(8.00 GiB)"));
    wait_until("the status has it", || running.status()["limit_bytes"] == 8_u64 << 30);
}

#[test]
fn the_status_and_the_metrics_follow_the_usage_and_warn_before_the_limit() {
    for layout in ["partitioned", "shared"] {
        let mut running =
            with_lines(&["kv.memory_limit = 100000", &format!("kv.layout = '{layout}'")]);
        let addresses = add_all_metrics(&mut running);
        let client = running.client();
        let put = |key: u8| client.call(Command::put([key], &[key; 4500][..])).unwrap().unwrap();
        let agrees = |keys: f64| {
            let Ok(Ok(Reply::Usage { used, .. })) = client.call(Command::Usage) else { panic!() };
            wait_until("each node has the figures", || {
                addresses.iter().all(|address| {
                    let page = get(address, "/metrics").1;
                    let names = ["psmr_used_bytes", "psmr_limit_bytes", "psmr_keys"];
                    names.map(|name| total(&page, name)) == [used as f64, 100_000.0, keys]
                })
            });
            running.psmr("status --timeout 60").succeeds()
        };
        (0..19).for_each(|key| drop(put(key)));
        assert!(!agrees(19.0).contains("of its limit"));
        put(19);
        let status = agrees(20.0);
        assert!(
            status.contains("cluster psmr: it holds 9") && status.contains("of 97.66 KiB"),
            "{status}"
        );
    }
}

#[test]
fn values_that_outgrow_their_partitions_allowances_are_logged_about_once() {
    let mut running = with_lines(&["kv.memory_limit = '256MiB'"]);
    let addresses = add_all_metrics(&mut running);
    wait_until("the coordinators are spread", || {
        [0, 1, 2].map(|id| running.coordinator(id)) == NODES
    });

    let (client, value) = (running.client(), vec![7; 1_000_000]);
    for keys in Vec::from_iter(0..200).chunks(32) {
        let put = |key: &u32| client.submit(Command::put(key.to_string(), &value[..]));
        Vec::from_iter(keys.iter().map(put))
            .into_iter()
            .for_each(|call| drop(call.wait().unwrap()));
    }
    let pages = addresses.map(|address| get(&address, "/metrics").1);
    let sum = |name| pages.iter().map(|page| total(page, name)).sum::<f64>();
    assert!(sum("psmr_barrier_commands_total") > 0.0, "no value needed all groups");
    let times_logged = sum("psmr_batch_bytes_sum") / 200e6;
    println!("each value was logged {times_logged:.2} times");
    // Those that are in flight when the first one needs all groups are logged twice.
    assert!((1.0..1.3).contains(&times_logged));
}
