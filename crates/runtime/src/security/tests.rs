//! What each certificate may say to a running node, and how the files are read.

use std::fs;
use std::path::Path;

use psmr_transport::{Event, Options};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tempfile::TempDir;

use super::*;
use crate::cluster::Cluster;
use crate::membership::{Allowlist, ClusterId, Contact, Directory, Roster};
use crate::multicast::Multicast;
use crate::testing::{PATIENCE, TestCluster};
use crate::wire::{Action, Caller, Frame, Hello, RestoreStep, Run, Terms};

/// A folder of certificates, each with the DNS names that follow its file's.
fn certificates() -> TempDir {
    let folder = TempDir::new().unwrap();
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    fs::write(folder.path().join("ca.pem"), authority.pem()).unwrap();
    for (file, names) in [
        ("node-a", "a.node.psmr"),
        ("node-b", "b.node.psmr a.example"),
        ("admin", "default.admin.psmr"),
        ("client", "a.client.psmr"),
        ("backup", "default.backup.psmr"),
        ("nameless", "a.node.example"),
        ("twofold", "a.client.psmr a.admin.psmr"),
    ] {
        let params = CertificateParams::new(Vec::from_iter(names.split(' ').map(String::from)));
        let key = KeyPair::generate().unwrap();
        let text =
            params.unwrap().signed_by(&key, &authority).unwrap().pem() + &key.serialize_pem();
        fs::write(folder.path().join(file).with_extension("pem"), text).unwrap();
    }
    folder
}

/// A cluster of the one node `a`. The node `b` has a certificate, and is no member.
struct Visited {
    nodes: TestCluster<Multicast>,
    files: TlsFiles,
    _folder: TempDir,
}

impl Visited {
    fn start() -> Self {
        let folder = certificates();
        let settings = format!("storage = 'memory'\ntls.dir = {:?}", folder.path());
        let nodes = TestCluster::start_with(&settings, [Multicast::default()]);
        Self { nodes, files: TlsFiles::new(folder.path().into()), _folder: folder }
    }

    /// Sends `frame` with the certificate in `file`. Returns the refusal, or if the node goes on to
    /// answer another question, its cluster and roster.
    fn say(
        &self,
        file: &str,
        caller: Caller,
        (frame, payload): &(Frame, Vec<u8>),
    ) -> Result<(ClusterId, Roster), String> {
        let path = self.files.dir.join(file).with_extension("pem");
        let tls = Some(Credentials::read(&self.files, &path).unwrap().tls);
        let mut transport = psmr_transport::open(Options::default().with_tls(tls)).unwrap();
        let cluster = self.nodes.cluster();
        dial(&mut *transport, "a", &cluster.nodes[0].address);
        let hello = Hello { terms: Terms::of_layout(cluster), to: ("a".into(), 0), caller };
        let mut outcome = None;
        while outcome.is_none() {
            let polled = transport.poll(PATIENCE, &mut |network, event| match event {
                Event::Connected { connection } => {
                    hello.send(network, connection);
                    frame.post(network, connection, payload);
                    Frame::AskInfo.post(network, connection, &[]);
                }
                Event::Message { bytes, .. } => match Frame::decode(bytes).unwrap().0 {
                    Frame::Refused(refusal) => outcome = Some(Err(refusal.reason)),
                    Frame::Info(info) => {
                        outcome = info.phase.formed().map(|(id, it)| Ok((id, it.clone())));
                    }
                    _ => {}
                },
                other => assert!(outcome.is_some(), "{other:?}"),
            });
            polled.unwrap();
        }
        outcome.unwrap()
    }
}

fn bare(frame: Frame) -> (Frame, Vec<u8>) {
    (frame, Vec::new())
}

fn submit(action: Action) -> (Frame, Vec<u8>) {
    (Frame::Submit, Run::system(2, 1, 0, action, &[]))
}

#[test]
fn each_certificate_may_do_only_what_its_role_allows() {
    let visited = Visited::start();
    let (cluster, roster) = visited.say("client", Caller::Admin, &bare(Frame::AskReport)).unwrap();
    let a = roster.nodes[0].clone();
    let b = Contact { id: a.id ^ 1, name: "b".into(), ..a.clone() };
    let propose = |node: Contact| {
        bare(Frame::Propose { cluster, roster: roster.replacing("a", node).unwrap() })
    };
    let announce = |contact: &Contact| bare(Frame::Announce { cluster, contact: contact.clone() });
    let snapshot = |backup| bare(Frame::AskSnapshot { cluster, backup });
    let forward = |action| (Frame::Forward { logged: true, hops: 1 }, submit(action).1);
    let (control, admin) = (|node: &Contact| Caller::Control { node: node.id }, Caller::Admin);
    let restore = Action::Restore { number: 0, step: RestoreStep::Part };

    for (caller, message, allowed) in [
        (Caller::Client { proxy: 1 }, submit(Action::Open), "client admin node-a node-b"),
        (admin, bare(Frame::AskReport), "client admin backup node-a node-b"),
        (Caller::Client { proxy: 1 }, bare(Frame::Home(a.id)), "node-a"),
        (admin, submit(Action::Open), "client admin node-a node-b"),
        (admin, submit(Action::Check), "admin"),
        (admin, submit(Action::Move { epoch: 9 }), "admin"),
        (admin, submit(Action::Audit { start: 0, end: 1 }), "admin"),
        (admin, submit(Action::Backup), "admin backup"),
        (Caller::Client { proxy: 1 }, submit(restore), "admin"),
        (Caller::Client { proxy: 1 }, forward(Action::Open), "client admin node-a node-b"),
        (Caller::Client { proxy: 1 }, forward(Action::Check), "admin"),
        (admin, bare(Frame::AskDigest { check: 1 }), "admin"),
        (admin, snapshot(Some(1)), "admin backup"),
        (admin, snapshot(None), "admin node-a"),
        (admin, propose(b.clone()), "admin"),
        (admin, propose(Contact { id: b.id, ..a.clone() }), "admin node-a"),
        (control(&a), bare(Frame::Vouch { cluster }), "node-a"),
        (control(&b), bare(Frame::Vouch { cluster }), "node-a node-b"),
        (control(&b), announce(&b), "node-b"),
        (control(&b), announce(&Contact { id: a.id, ..b.clone() }), ""),
        (
            Caller::Peer { cluster, node: 0, to: a.id },
            bare(Frame::Serve { slot: 0, replier: 0 }),
            "node-a",
        ),
    ] {
        for file in ["client", "admin", "backup", "node-a", "node-b", "nameless", "twofold"] {
            // What passes the guard may still be refused for other reasons.
            let refusal = visited.say(file, caller, &message).err();
            let is_forbidden = refusal.as_ref().is_some_and(|it| it.contains("certificate"));
            let is_allowed = allowed.split(' ').any(|each| each == file);
            assert_eq!(is_forbidden, !is_allowed, "{file} as {caller:?}, {message:?}: {refusal:?}");
        }
    }
}

#[test]
fn a_node_that_announces_itself_is_not_dialled_until_it_is_invited() {
    let contact = |id, name: &str| {
        let address: Address = format!("127.0.0.1:{id}").parse().unwrap();
        Contact { id, name: name.into(), addresses: address.into(), replica: true }
    };
    let roster = |nodes: &[Contact]| Roster::first(nodes.into(), vec![]);
    let cluster = Cluster { tls: Some(TlsFiles::new("tls".into())), ..Cluster::default() };
    let known = |directory: &Directory| directory.contacts(&Allowlist::new(&cluster, directory));
    let (members, mut directory) = ([contact(1, "a"), contact(2, "b")], Directory::default());
    directory.learn(&roster(&members[..1]));
    // The second has taken the newcomer's incarnation.
    for (connection, contact) in (0..).zip([contact(2, "b"), contact(2, "x"), contact(3, "y")]) {
        directory.announce(ConnectionId::from_raw(connection), Some(contact));
    }
    assert_eq!(known(&directory), members[..1]);
    directory.hear_goal(Some(&roster(&members)));
    assert_eq!(known(&directory), members);
    directory.hear_goal(None);
    directory.learn(&Roster { version: 1, ..roster(&members) });
    assert_eq!(known(&directory), members);
}

/// The ways in which editors and other systems save `text`.
fn saved_forms(text: &str) -> [Vec<u8>; 5] {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    [
        text.trim_end().into(),
        format!("\n  {}\n", text.replace('\n', " \n\n  ")).into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        windows.into(),
    ]
}

#[test]
fn a_certificate_reads_the_same_however_it_was_saved() {
    let folder = certificates();
    let (files, path) = (TlsFiles::new(folder.path().into()), folder.path().join("client.pem"));
    let text = fs::read_to_string(&path).unwrap();
    for saved in saved_forms(&text) {
        fs::write(&path, saved).unwrap();
        let credentials = Credentials::read(&files, &path).unwrap();
        assert_eq!(credentials.verify().unwrap().to_string(), "client a");
    }
}

#[test]
fn a_password_reads_the_same_however_it_was_saved_and_is_never_shown() {
    let folder = TempDir::new().unwrap();
    let read = |bytes: &[u8]| {
        let path = folder.path().join("file");
        fs::write(&path, bytes).unwrap();
        Password::read(&path)
    };
    for saved in saved_forms("Z\u{fc}rich 2\n") {
        let password = read(&saved).unwrap();
        assert!(password.matches("Z\u{fc}rich 2".as_bytes()));
        assert!(!password.matches("Z\u{fc}rich".as_bytes()) && !password.matches(b""));
        assert_eq!(format!("{password:?}"), "Password { .. }");
    }
    for (bytes, cause) in [
        (&b" \n"[..], "it is empty"),
        (b"hunter2\nhunter2", "it has 2 lines"),
        (b"hunter2\xfc", "not UTF-8"),
        (&b"hunter2".repeat(74), "at most 512 bytes"),
    ] {
        let error = read(bytes).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
        assert!(!format!("{error:?}").contains("hunter2"));
    }
    assert!(Password::read(Path::new("/dev/zero")).unwrap_err().to_string().contains("1 MiB"));
}
