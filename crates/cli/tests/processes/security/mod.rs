//! Clusters with TLS: who gets in, who may do what, and what the others are told.

mod certificates;
mod crowds;
mod deployment;
mod init;
mod reloading;
mod revocation;
mod roles;

use std::fs;
use std::path::PathBuf;

use psmr_kvstore::{Command, KvStore};
use psmr_runtime::{Client, ClientOptions};

use crate::support::{NODES, PATIENCE, Running, SMALL_LOG_BYTES, small_logs};

impl Running {
    fn with_tls() -> Running {
        Running::start_with(|options| {
            options.tls = true;
            small_logs(options);
        })
    }

    fn tls_file(&self, name: &str) -> PathBuf {
        self.home.path().join("tls").join(name)
    }

    /// A client that shows the certificate in this file of the folder `tls`.
    fn client_as(&self, file: &str) -> Client<KvStore> {
        let mut cluster = self.local.cluster().clone();
        cluster.tls.as_mut().unwrap().identity = Some(self.tls_file(file));
        let options = ClientOptions::default().with_timeout(PATIENCE);
        Client::connect(&cluster, self.store(), options).unwrap()
    }

    /// Writes so much that the logs go on in new files, and an empty replica needs a snapshot.
    fn outgrow_the_logs(&self) {
        let (client, value) = (self.client(), vec![b'x'; SMALL_LOG_BYTES as usize]);
        for key in 0..16_u8 {
            client.call(Command::insert([key], &value[..])).unwrap().unwrap();
        }
    }

    fn logs(&self) -> String {
        NODES.map(|name| self.local.log(name)).concat()
    }

    /// Checks that no node has logged a line of any key or certificate.
    fn assert_logs_keep_secrets(&self) {
        let logs = self.logs();
        for file in fs::read_dir(self.tls_file("")).unwrap() {
            let text = fs::read_to_string(file.unwrap().path()).unwrap();
            assert!(text.lines().all(|line| line.len() < 16 || !logs.contains(line)), "{logs}");
        }
    }
}
