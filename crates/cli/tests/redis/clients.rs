//! Other people's clients, with their default settings. `.ci/clients` installs the libraries.

use std::io::{Seek, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use redis::TypedCommands;

use crate::support::{Run, Running, has, installed};
use crate::wire::encode;

fn libraries() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../target/clients")
}

/// Runs a file of `programs`, unless the test has to be skipped.
pub(crate) fn program(file: &str) -> Option<Command> {
    if !has("the libraries that .ci/clients installs", libraries().join("node_modules").exists()) {
        return None;
    }
    let python = libraries().join("python/bin/python");
    let mut command = installed(if file.ends_with(".py") { python } else { "node".into() })?;
    command.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/redis/programs").join(file));
    command.env("NODE_PATH", libraries().join("node_modules"));
    Some(command)
}

/// Each program takes the nodes' ports, and ends by storing its library's name.
fn run_program(file: &str, library: &str) {
    let Some(mut command) = program(file) else { return };
    let running = Running::redis();
    command.args([0, 1, 2].map(|node| running.port(node).to_string())).succeeds();
    assert_eq!(running.connect(1).ask("get done"), library);
}

#[test]
fn redis_py_works() {
    run_program("redis_py.py", "redis-py");
}

#[test]
fn node_redis_works() {
    run_program("node_redis.mjs", "node-redis");
}

#[test]
fn ioredis_works() {
    run_program("ioredis.mjs", "ioredis");
}

#[test]
fn the_lock_of_redis_py_works() {
    run_program("redis_py_lock.py", "lock");
}

#[test]
fn django_redis_works() {
    run_program("django_cache.py", "django-redis");
}

#[test]
fn celery_works_with_the_store_as_broker_and_backend() {
    run_program("celery_tasks.py", "Celery");
}

#[test]
fn bullmq_works() {
    run_program("bullmq.mjs", "BullMQ");
}

#[test]
fn the_adapters_of_socket_io_work() {
    run_program("socket_io.mjs", "socket.io");
}

#[test]
fn the_redis_crate_works() {
    let running = Running::redis();
    for query in ["", "?protocol=resp3"] {
        let url = format!("redis://127.0.0.1:{}/{query}", running.port(0));
        let mut client = redis::Client::open(url).unwrap().get_connection().unwrap();
        client.mset(&[("from", 10), ("to", 0)]).unwrap();
        let moved: (i64, i64) =
            redis::transaction(&mut client, &["from", "to"], |client, steps| {
                let half = client.get_int("from")?.unwrap() / 2;
                steps.decr("from", half).incr("to", half).query(client)
            })
            .unwrap();
        assert_eq!(moved, (5, 5));
        assert_eq!(client.get("absent").unwrap(), None);
        assert_eq!(client.scan::<String>().unwrap().count(), 2);
    }
}

#[test]
fn redis_cli_runs_commands_pipes_and_scans() {
    let running = Running::redis();
    let cli = |words: &str| {
        let mut command = installed("redis-cli")?;
        command.args(["-p", &running.port(0).to_string()]).args(words.split(' '));
        Some(command)
    };
    let Some(mut pipe) = cli("--pipe") else { return };
    let keys = Vec::from_iter((0..3000).map(|number| format!("key:{number:04}")));
    let mut input = tempfile::tempfile().unwrap();
    input
        .write_all(&Vec::from_iter(keys.iter().flat_map(|key| encode(["set", key, "v"]))))
        .unwrap();
    input.rewind().unwrap();
    assert!(pipe.stdin(input).succeeds().contains("errors: 0, replies: 3000"));

    let run = |words| cli(words).unwrap().succeeds();
    assert_eq!(Vec::from_iter(run("--scan").lines()), keys);
    assert_eq!(Vec::from_iter(run("--scan --pattern key:12*").lines()), keys[1200..1300]);
    assert_eq!(run("append key:0007 w"), "2\n");
    assert_eq!(run("-3 mget key:0007 absent"), "vw\n\n");
}

#[test]
fn redis_benchmark_runs_without_a_warning() {
    let Some(mut command) = installed("redis-benchmark") else { return };
    let running = Running::redis();
    command.args(["-p", &running.port(0).to_string()]);
    let output =
        command.args("-t ping,set,get,incr,mset -n 3000 --csv".split(' ')).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    let table = String::from_utf8(output.stdout).unwrap();
    let tests = Vec::from_iter(table.lines().skip(1).map(|row| row.split('"').nth(1).unwrap()));
    assert_eq!(tests, ["PING_INLINE", "PING_MBULK", "SET", "GET", "INCR", "MSET (10 keys)"]);
    assert_eq!(running.connect(1).ask("get counter:__rand_int__"), "3000");
}
