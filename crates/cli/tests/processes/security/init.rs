//! `psmr init` and `psmr cert`, which need no running cluster.

use std::fs;
use std::os::unix::fs::MetadataExt;

use psmr_runtime::Cluster;

use crate::support::{Home, Run, installed};

#[test]
fn init_writes_a_cluster_whose_secrets_only_their_owner_can_read() {
    let home = Home::new();
    let words = "init --hosts one.test,db=192.0.2.2:7000,2001:db8::3 --redis --data /srv --out new";
    let said = home.psmr(words).succeeds();
    let path = |name: &str| home.path().join("new").join(name);
    let cluster = Cluster::load(path("cluster.toml")).unwrap();
    let nodes = cluster.nodes.iter().map(|it| format!("{} {}", it.dir.display(), it.address));
    let expected = ["/srv/a one.test:7400", "/srv/db 192.0.2.2:7000", "/srv/c [2001:db8::3]:7400"];
    assert_eq!(Vec::from_iter(nodes), expected);

    let secrets = "ca.key admin.pem client.pem node-a.pem node-db.pem node-c.pem redis-password";
    for file in secrets.split(' ').map(|name| path("tls").join(name)) {
        assert_eq!(file.metadata().unwrap().mode() & 0o777, 0o600, "{file:?}");
        assert!(
            !said.contains(fs::read_to_string(file).unwrap().lines().rev().take(2).last().unwrap())
        );
    }
    assert_eq!(path("tls").metadata().unwrap().mode() & 0o777, 0o700);

    let key = fs::read(path("tls/ca.key")).unwrap();
    home.psmr(words).fails(2, "exists already; nothing was written");
    home.psmr("cert init --config new/cluster.toml").fails(2, "exists already");
    assert_eq!(fs::read(path("tls/ca.key")).unwrap(), key);

    let Some(mut openssl) = installed("openssl") else { return };
    let verify = "verify -x509_strict -purpose sslserver -verify_ip 192.0.2.2 -CAfile ca.pem";
    openssl.current_dir(path("tls")).args(verify.split(' ')).arg("node-db.pem").succeeds();
}

#[test]
fn wrong_arguments_write_nothing() {
    let home = Home::new();
    for (words, cause) in [
        ("--hosts a=one.test,A=two.test", "duplicate name"),
        ("--hosts 0.0.0.0", "wildcard"),
        ("--hosts one.test:7400,one.test:7401", "ports overlap"),
        ("--hosts a-=one.test", "cannot be in a certificate"),
        ("--hosts one\".test", "--hosts"),
        ("--hosts one.test --workers 0", "must be 1 to 64"),
        ("--hosts one.test --days 0", "--days"),
        ("--hosts one.test --service netfs --redis", "needs --service kv"),
    ] {
        home.psmr(&format!("init --out new {words}")).fails(2, cause);
    }
    assert!(!home.path().join("new").exists());
}

#[test]
fn certificates_are_issued_renewed_and_listed() {
    let home = Home::new();
    home.psmr("init --hosts one.test --out .").succeeds();
    let cert = |words: &str| home.psmr(&format!("cert {words} --config cluster.toml"));
    let file = home.path().join("tls/client-shop.pem");
    cert("renew client shop").fails(2, "does not exist");
    cert("issue client shop --days 5").succeeds();
    assert!(cert("list").succeeds().contains("client shop     days left: 4"));
    cert("issue client Shop").fails(2, "exists already");
    cert("renew client shop --days 50").succeeds();
    assert!(cert("list").succeeds().contains("client shop     days left: 49"));
    assert_eq!(file.metadata().unwrap().mode() & 0o777, 0o600);

    cert("issue node z").fails(2, "unknown node `z`");
    cert("issue client ../shop").fails(2, "cannot be a name");
    cert("renew node a --host x.admin.psmr").fails(2, "are identities");
    cert("renew node a --host X.ADMIN.PSMR").fails(2, "are identities");

    let before = fs::read(&file).unwrap();
    home.psmr("init --hosts one.test --out other").succeeds();
    fs::copy(home.path().join("other/tls/ca.key"), home.path().join("tls/ca.key")).unwrap();
    cert("renew client shop").fails(2, "is not the key of a CA");
    fs::remove_file(home.path().join("tls/ca.key")).unwrap();
    cert("renew client shop").fails(2, "issued where the CA's key is kept");
    assert_eq!(fs::read(&file).unwrap(), before);
}
