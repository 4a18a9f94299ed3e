//! More callers than a node has files for.

use std::net::TcpStream;
use std::process::Command;

use crate::support::{PROGRAM, Run, Running, installed, small_logs};

const FILES_MAX: usize = 200;

#[test]
fn strangers_leave_a_node_the_files_for_its_log() {
    if installed("prlimit").is_none() {
        return;
    }
    let mut running = Running::start_with(|options| {
        (options.nodes, options.workers, options.tls) = (1, 1, true);
        small_logs(options);
    });
    running.kill(&["a"]);
    let config = running.local.config().to_owned();
    let node = |files: usize| {
        let mut command = Command::new("prlimit");
        command.arg(format!("--nofile={files}")).arg(PROGRAM);
        command.args(["node", "--name", "a", "--config"]).arg(&config);
        command
    };
    node(64).fails(2, "open files, and may have 64: raise `ulimit -n`");
    running.adopt_guest("a", node(FILES_MAX));

    let (client, mut crowd) = (running.client(), Vec::new());
    for number in 0..FILES_MAX as u8 {
        // Each answer takes a turn of the worker, so the crowd comes in no one burst.
        client.call(psmr_kvstore::Command::insert([number, 0], "")).unwrap().unwrap();
        crowd.extend([(); 2].map(|()| TcpStream::connect(running.address("a")).unwrap()));
    }
    running.outgrow_the_logs();
    running.assert_replicas_agree();
    assert!(!running.local.log("a").contains("Too many open files"));
}
