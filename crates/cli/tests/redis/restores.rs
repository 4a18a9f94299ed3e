//! Redis clients that reach a cluster before its backup does.

use std::fs;
use std::path::PathBuf;

use crate::doors::assert_starts;
use crate::files::with_changed_piece;
use crate::support::{Run, Running, wait_until};

/// Holds the keys `kept` and `x`.
fn backup(source: &Running) -> PathBuf {
    assert_eq!(source.connect(0).ask("mset kept 1 x 2"), "+OK");
    source.psmr("backup file").succeeds();
    source.home.path().join("file")
}

#[test]
fn a_cluster_is_restored_for_as_long_as_it_holds_no_key() {
    let (source, running) = (Running::one_node(), Running::redis());
    let (file, mut client) = (backup(&source), running.connect(0));
    assert_eq!(client.ask("set key 1"), "+OK");
    running.psmr("restore").arg(&file).fails(1, "has been written to");

    let replies = client.pipeline(["del key", "scan 0", "watch x", "expire absent 1"]);
    assert_eq!(replies, [":1", "[0, []]", "+OK", ":0"]);
    running.psmr("restore").arg(&file).succeeds();
    assert_eq!(client.pipeline(["multi", "del x", "exec"])[2], "*-1");
    assert_eq!(client.ask("mget kept x"), "[1, 2]");
    running.assert_replicas_agree();
}

#[test]
fn ping_fails_from_an_interrupted_restore_until_one_is_finished() {
    let (source, running) = (Running::one_node(), Running::redis());
    let (file, mut client) = (backup(&source), running.connect(0));
    assert_eq!(client.ask("ping"), "+PONG");
    let broken = with_changed_piece(&file, "kept", |piece, _| piece.clear());
    fs::write(running.home.path().join("broken"), broken).unwrap();
    running.psmr("restore broken").fails(1, "does not decode");

    wait_until("the door knows", || client.ask("ping").contains("being restored"));
    assert_starts(&client.ask("ping"), "-TRYAGAIN not done");
    running.psmr("restore").arg(&file).succeeds();
    assert_eq!(client.pipeline(["ping", "get kept"]), ["+PONG", "1"]);
}
