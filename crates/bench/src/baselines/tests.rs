//! Every baseline on real threads and sockets, against one plain copy of the service.

use std::collections::BTreeMap;
use std::sync::Mutex;

use psmr_kvstore::{Command, KvStore, Reply};
use psmr_local::{PortBlock, health};
use psmr_runtime::lab::Lone;
use psmr_runtime::testing::PATIENCE;
use psmr_runtime::{ClientOptions, Cluster, Node, Pipeline, Standalone, admin};
use tempfile::TempDir;

use super::node;
use crate::load::{AnyDriver, Load};
use crate::options::{Contender, Parameters, Workload};
use crate::usage::allowed_cores;

type KvResult = Result<Reply, psmr_kvstore::Error>;

const KEYS: u16 = 300;
const PAPERS: &str = "reads = 'ordered'\nkv.layout = 'shared'";

/// Nodes in this process, of which the first records its logs.
struct Running {
    cluster: Cluster,
    _nodes: Vec<Node>,
    _ports: Vec<PortBlock>,
    dir: TempDir,
}

impl Running {
    fn start(system: &str, settings: &str) -> Running {
        let (contender, dir) = (system.parse::<Contender>().unwrap(), TempDir::new().unwrap());
        let names = if contender.is_replicated() { &["a", "b", "c"][..] } else { &["a"] };
        let ports = Vec::from_iter(names.iter().map(|_| PortBlock::reserve().unwrap()));
        let mut file =
            format!("workers = {}\nstorage = 'memory'\n{settings}\n", contender.groups());
        for (name, block) in names.iter().zip(&ports) {
            file +=
                &format!("[[node]]\nname = '{name}'\naddress = '127.0.0.1:{}'\n", block.first());
        }
        let cluster = Cluster::parse(&file, dir.path()).unwrap();
        let folder = contender.is_replicated().then(|| dir.path());
        let start = |&name| node::start(contender, &cluster, name, folder.filter(|_| name == "a"));
        let _nodes = names.iter().map(start).collect::<Result<_, _>>().unwrap();
        health::wait_until(&cluster, PATIENCE, |status| Ok(status.ready())).unwrap();
        Running { cluster, _nodes, _ports: ports, dir }
    }

    fn store(&self) -> KvStore {
        KvStore::new(self.cluster.settings().unwrap())
    }

    /// One client's commands on a key keep their order, so each has one right reply, however many
    /// are in flight. Returns the replies.
    fn assert_right_replies(&self, script: &[Command]) -> Vec<KvResult> {
        let options = ClientOptions::default().with_timeout(PATIENCE).with_window(2000);
        let mut pipeline = Pipeline::connect(&self.cluster, self.store(), options).unwrap();
        let (mut unsent, mut replies) = ((0..).zip(script), BTreeMap::new());
        while replies.len() < script.len() {
            while pipeline.has_room()
                && let Some((tag, command)) = unsent.next()
            {
                pipeline.send(command, tag).unwrap();
            }
            pipeline
                .poll(PATIENCE, |tag, reply| drop(replies.insert(tag, reply.unwrap())))
                .unwrap();
        }
        let mut model = Standalone::new(self.store(), 1, self.cluster.partitions);
        for (command, (tag, reply)) in script.iter().zip(&replies) {
            assert_eq!(*reply, model.execute(command.clone()).unwrap(), "{tag}: {command:?}");
        }
        replies.into_values().collect()
    }

    fn assert_replicas_agree(&self) {
        let report = admin::check(&self.cluster, PATIENCE).unwrap();
        assert!(report.complete() && report.agree(), "{report:#?}");
    }

    /// A lone replica of `system` must give the same `replies`, in any order. Returns its barriers,
    /// and the commands that they ran.
    fn assert_same_replay(&self, system: &str, replies: &[KvResult]) -> (u64, u64) {
        let (cluster, cores) = (&self.cluster, allowed_cores());
        let execution = node::execution(system.parse().unwrap(), &cores);
        let streams = admin::status(cluster, PATIENCE).unwrap().streams;
        let mut lone = Lone::new(cluster, self.store(), execution, self.dir.path()).unwrap();
        let (replayed, mut shares) = (Mutex::new(Vec::new()), Vec::new());
        // The first stretch ends anywhere, also inside a marker.
        for part in [2, 1] {
            lone.wind_to(&Vec::from_iter(streams.iter().map(|it| it.decided / part))).unwrap();
            shares.extend(lone.play(&cores, |reply| replayed.lock().unwrap().push(reply.to_vec())));
        }
        let mut replayed = replayed.into_inner().unwrap();
        let mut expected =
            Vec::from_iter(replies.iter().map(|it| postcard::to_stdvec(it).unwrap()));
        replayed.sort();
        expected.sort();
        assert!(replayed == expected, "{system} replays otherwise");
        shares.iter().fold((0, 0), |sum, it| (sum.0 + it.barriers, sum.1 + it.barrier_commands))
    }
}

/// Commands on few keys, in stretches with and without inserts and deletes. It ends by reading the
/// whole state.
fn script() -> Vec<Command> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut command = |number: u32| {
        let (key, value) = (random.u16(..KEYS).to_be_bytes(), number.to_be_bytes());
        match random.u8(..if number % 3000 < 600 { 5 } else { 2 }) {
            0 => Command::read(key),
            1 => Command::update(key, value),
            2 => Command::delete(key),
            _ => Command::insert(key, value),
        }
    };
    let reads = (0..KEYS).map(|key| Command::read(key.to_be_bytes()));
    (0..9000).map(&mut command).chain(reads).collect()
}

fn dependent(script: &[Command]) -> u64 {
    let is_dependent =
        |it: &&Command| matches!(it, Command::Insert { .. } | Command::Delete { .. });
    script.iter().filter(is_dependent).count() as u64
}

#[test]
fn every_system_gives_right_replies_and_equal_replicas() {
    let bdb = cfg!(feature = "berkeley-db").then_some(("bdb:3", ""));
    let others = ["smr", "paper-merge:3", "sp-smr:3", "no-rep:1"];
    let cases = others.into_iter().flat_map(|system| [(system, ""), (system, PAPERS)]);
    for (system, settings) in cases.chain(bdb) {
        println!("{system} with {settings:?}");
        let running = Running::start(system, settings);
        running.assert_right_replies(&script());
        running.assert_replicas_agree();
    }
}

#[test]
fn every_system_serves_netfs() {
    for system in ["smr", "paper-merge:2", "sp-smr:2", "no-rep:2"] {
        let running = Running::start(system, "service = 'netfs'");
        let parameters = |workload| Parameters {
            workload,
            keys: 600,
            clients: 4,
            seconds: 0.05,
            warm_up_seconds: 0.0,
            timeout_seconds: PATIENCE.as_secs_f64(),
            ..Parameters::default()
        };
        let [writes, reads] = [Workload::NetfsWrite, Workload::NetfsRead].map(parameters);
        let (cluster, driver) =
            (&running.cluster, &AnyDriver::new(&running.cluster, &writes).unwrap());
        Load { cluster, driver, parameters: &writes }.load_keys().unwrap();
        for parameters in [&writes, &reads] {
            let (tally, _) = Load { cluster, driver, parameters }.round(|| ()).unwrap();
            assert_eq!(tally.first_error, None, "{system}");
        }
        running.assert_replicas_agree();
    }
}

#[test]
fn one_stream_replays_alike_with_and_without_a_scheduler() {
    let running = Running::start("smr", PAPERS);
    let replies = running.assert_right_replies(&script());
    for system in ["smr", "sp-smr:1", "sp-smr:4"] {
        assert_eq!(running.assert_same_replay(system, &replies), (0, 0));
    }
}

#[test]
fn markers_share_barriers_where_the_papers_merge_has_one_for_each_command() {
    let replay = |system| {
        let running = Running::start(system, PAPERS);
        running.assert_same_replay(system, &running.assert_right_replies(&script()))
    };
    let commands = dependent(&script());
    // Others follow those through `all`, where they have a key in common.
    let (barriers, ran) = replay("psmr:3");
    assert!(ran >= commands && (1..commands / 2).contains(&barriers), "{ran} in {barriers}");
    // A command that was sent again has one more.
    let (barriers, ran) = replay("paper-merge:3");
    assert!(ran >= commands && barriers >= ran, "{ran} in {barriers}");
}

#[test]
fn one_meeting_runs_several_batches() {
    // Fewer than eight of these fit in a batch.
    let insert = |key: u16| Command::insert(key.to_be_bytes(), &[7; 1024][..]);
    let running = Running::start("psmr:3", PAPERS);
    let replies = running.assert_right_replies(&Vec::from_iter((0..3000).map(insert)));
    running.assert_replicas_agree();
    let (barriers, ran) = running.assert_same_replay("psmr:3", &replies);
    assert!(ran == 3000 && ran > 8 * barriers, "{ran} in {barriers}");
}
