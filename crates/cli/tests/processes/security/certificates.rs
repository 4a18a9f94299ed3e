//! Certificates that are missing, foreign, expired or renewed.

use std::fs;
use std::io::Read;
use std::net::TcpStream;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};

use crate::support::{Home, NODES, PATIENCE, Run, Running, installed};

/// A CA that is not the cluster's.
struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    fn new() -> Authority {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Authority(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    /// The certificate and key of `name`, until `year` begins.
    fn issue(&self, name: &str, year: i32) -> String {
        let mut params = CertificateParams::new([name.to_owned()]).unwrap();
        params.not_after = rcgen::date_time_ymd(year, 1, 1);
        let key = KeyPair::generate().unwrap();
        params.signed_by(&key, &self.0).unwrap().pem() + &key.serialize_pem()
    }

    fn add_to(&self, running: &Running) {
        let trusted = fs::read_to_string(running.tls_file("ca.pem")).unwrap();
        running.home.write("tls/ca.pem", &(trusted + &self.0.pem()));
    }
}

#[test]
fn both_ends_say_why_a_caller_is_refused() {
    let mut running = Running::with_tls();
    let refused = |running: &Running, flags: &str, told: &str, logged: &str| {
        for command in ["kv read key", "status", "backup file", "member remove c"] {
            running.psmr(&format!("{command} {flags} --timeout 60")).fails(2, told);
        }
        running.wait_for_log("a", logged);
    };
    running.home.write("plain.toml", &running.file().replace("tls.dir", "# tls.dir"));
    let told = "the peer uses TLS, and this end does not";
    refused(&running, "--config plain.toml", told, "this end uses TLS, and the peer does not");

    let other = Authority::new();
    running.home.write("valid.pem", &other.issue("x.admin.psmr", 3000));
    running.home.write("expired.pem", &other.issue("x.admin.psmr", 2020));
    let told = "refuses our certificate: it is not signed by a CA that the peer trusts";
    refused(&running, "--identity valid.pem", told, "certificate is not signed by a trusted CA");

    other.add_to(&running);
    running.restart(&NODES);
    running.wait_ready();
    running.psmr("check --timeout 60").env("PSMR_IDENTITY", "valid.pem").succeeds();
    let told = "refuses our certificate: it has expired";
    refused(&running, "--identity expired.pem", told, "the peer's certificate expired");

    if let Some(mut openssl) = installed("openssl") {
        openssl.args(["s_client", "-ign_eof", "-connect", &running.address("a")]);
        openssl.input(b"").fails(1, "certificate required");
        running.wait_for_log("a", "the peer has shown no certificate");
    }
    running.assert_logs_keep_secrets();

    running.home.write("tls/ca.pem", &other.0.pem());
    let told = "the peer's certificate is not signed by a trusted CA";
    refused(&running, "--identity valid.pem", told, "the peer refuses our certificate");

    for file in ["client.pem", "admin.pem"] {
        fs::remove_file(running.tls_file(file)).unwrap();
    }
    running.psmr("kv read key").fails(2, "client.pem: it is missing");
    running.psmr("check").fails(2, "admin.pem: it is missing");
    running.psmr("bench run --config cluster.toml").fails(2, "client.pem: it is missing");
}

#[test]
fn a_node_starts_only_with_its_own_valid_certificate_and_comes_back_with_a_new_one() {
    let mut running = Running::with_tls();
    running.kill(&["c"]);
    let start_with = |text: &str, cause: &str| {
        running.home.write("tls/node-c.pem", text);
        running.psmr("node --name c").fails(2, cause);
    };
    let (other, read) = (Authority::new(), |name| fs::read_to_string(running.tls_file(name)));
    start_with(&read("client.pem").unwrap(), "that of client default, not of node c");
    start_with(&read("node-b.pem").unwrap(), "that of node b, not of node c");
    start_with(&read("ca.pem").unwrap(), "node-c.pem: it holds no private key");
    start_with(&other.issue("c.node.psmr", 3000), "is not signed by a trusted CA");
    other.add_to(&running);
    start_with(&other.issue("c.node.psmr", 2020), "node-c.pem: the certificate expired");

    // It trusts this CA now, but the nodes that are running do not.
    running.home.write("tls/node-c.pem", &other.issue("c.node.psmr", 3000));
    running.restart(&["c"]);
    running.wait_for_log("c", "has no TLS connection with this one: the peer refuses our");
    running.wait_for_log("a", "has no TLS connection with this one: the peer's certificate is not");

    running.psmr("cert renew node c --days 10").succeeds();
    running.restart(&["c"]);
    running.assert_healthy();
    running.wait_for_log("c", "node-c.pem expires in 9 days");
    running.assert_logs_keep_secrets();
}

#[test]
fn a_node_cannot_answer_in_the_place_of_another() {
    let running = Running::start_with(|options| (options.tls, options.nodes) = (true, 1));
    let a = running.address("a");
    running.home.write("alone.toml", &format!("tls = {{}}\n[[node]]\nname = 'b'\naddress = '{a}'"));
    let cause = "is for a.node.psmr, not for b.node.psmr";
    running.psmr("kv read key --config alone.toml --timeout 60").fails(2, cause);
}

#[test]
fn a_connection_that_says_nothing_is_closed_and_keeps_nobody_out() {
    let running = Running::start_with(|options| (options.tls, options.nodes) = (true, 1));
    let mut mute = TcpStream::connect(running.address("a")).unwrap();
    running.psmr("kv insert key value --timeout 60").succeeds();
    mute.set_read_timeout(Some(PATIENCE)).unwrap();
    mute.read_to_end(&mut Vec::new()).unwrap();
    running.wait_for_log("a", "sent no hello within 5s");
}

#[test]
fn a_missing_file_is_named() {
    let home = Home::new();
    home.psmr("init --hosts 127.0.0.1 --redis --out .").succeeds();
    for file in ["node-a.pem", "ca.pem", "redis-password"] {
        fs::remove_file(home.path().join("tls").join(file)).unwrap();
        home.psmr("node --config cluster.toml --name a").fails(2, &format!("{file}: No such file"));
    }
}
