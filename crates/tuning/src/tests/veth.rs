//! The real kernel, on a veth pair in a network namespace of the test's own.
//!
//! No request here is host-wide, and a veth has no IRQs, so nothing outside the namespace changes.

use std::collections::BTreeMap;
use std::os::unix::process::ExitStatusExt as _;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io, thread};

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{Signal, raise};

use super::{Faulty, NONE, named, out_of_memory, request};
use crate::SettingOutcome::{Changed, Differs, Failed, Skipped};
use crate::kernel::{Kernel, Linux};
use crate::{Error, Plan, Request, Tuner};

const NEAR: &str = "psmr-near";
const FAR: &str = "psmr-far";

/// Runs `test` on a thread whose namespaces hold only a pair with `queues` queues, once tuned.
fn on_veth(queues: usize, test: impl FnOnce(&Tuner) + Send) {
    let run = || {
        if let Err(error) = enter_namespaces().and_then(|()| add_pair(queues)) {
            assert!(env::var_os("CI").is_none(), "CI needs root and iproute2: {error}");
            return eprintln!("skipped: this test needs root and iproute2: {error}");
        }
        for file in [format!("rx-{}/rps_cpus", queues - 1), format!("tx-{}/xps_cpus", queues - 1)] {
            fs::write(format!("/sys/class/net/{NEAR}/queues/{file}"), "1").unwrap();
        }
        fs::write(format!("/sys/class/net/{NEAR}/gro_flush_timeout"), "7").unwrap();
        let folder = tempfile::tempdir().unwrap();
        test(&Tuner::new(Some(folder.path().join("tune.json"))).unwrap());
    };
    thread::scope(|scope| drop(scope.spawn(run)));
}

fn enter_namespaces() -> io::Result<()> {
    let none = None::<&str>;
    unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS)?;
    mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none)?;
    Ok(mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), none)?)
}

fn add_pair(queues: usize) -> io::Result<()> {
    let queues = format!("numrxqueues {queues} numtxqueues {queues}");
    ip(&format!("link add name {NEAR} up {queues} type veth peer name {FAR} {queues}"))?;
    ip(&format!("link set {FAR} up"))
}

fn ip(arguments: &str) -> io::Result<()> {
    let status = Command::new("ip").args(arguments.split(' ')).status()?;
    if status.success() {
        Ok(())
    } else {
        Err(io::Error::other(format!("ip {arguments}: {status}")))
    }
}

/// Every setting of both ends, read without the crate's help. The queue counts show in the paths.
fn snapshot() -> BTreeMap<PathBuf, String> {
    let mut files = Vec::new();
    for end in [NEAR, FAR].map(|name| Path::new("/sys/class/net").join(name)) {
        files.extend(["gro_flush_timeout", "napi_defer_hard_irqs"].map(|file| end.join(file)));
        for queue in fs::read_dir(end.join("queues")).unwrap().map(|entry| entry.unwrap().path()) {
            let masks = ["rps_cpus", "xps_cpus"].map(|file| queue.join(file));
            files.extend(masks.into_iter().filter(|mask| mask.exists()));
        }
    }
    files.into_iter().map(|file| (file.clone(), fs::read_to_string(file).unwrap())).collect()
}

/// For two workers, or for one if the tests have only one core.
fn plan(tuner: &Tuner) -> Plan {
    let host = tuner.host().unwrap();
    let workers = host.cores.iter().filter(|core| core.allowed).count().min(2);
    Plan::new(&host, &Request { busy_poll: true, ..request(&[NEAR], workers) }).unwrap()
}

fn faulty(file: &Path, changes: usize, fault: fn() -> io::Error) -> Tuner {
    Tuner { kernel: Box::new(Faulty::after(changes, fault, Linux)), file: file.to_owned() }
}

#[test]
fn apply_then_revert_restores_every_value() {
    on_veth(8, |tuner| {
        let (before, plan) = (snapshot(), plan(tuner));
        let findings = tuner.apply(&plan).unwrap();
        assert!(named(&findings, Changed).contains(&"psmr-near channels"));
        assert!(named(&findings, Skipped).contains(&"psmr-near rx-usecs"));
        assert_eq!(named(&tuner.verify().unwrap(), Differs), NONE);

        let folder = format!("/sys/class/net/{NEAR}");
        assert_eq!(Linux.list(&format!("{folder}/queues")).len(), 2 * plan.workers.len());
        for worker in &plan.workers {
            let mask =
                Linux.read(&format!("{folder}/queues/rx-{}/rps_cpus", worker.queue)).unwrap();
            assert_eq!(
                crate::CoreSet::from_mask(&mask).unwrap().to_string(),
                worker.core.to_string()
            );
        }
        fs::write(format!("{folder}/napi_defer_hard_irqs"), "9").unwrap();
        assert_eq!(named(&tuner.verify().unwrap(), Differs), ["psmr-near napi_defer_hard_irqs"]);

        assert_eq!(named(&tuner.revert().unwrap(), Failed), NONE);
        assert_eq!(snapshot(), before);
    });
}

#[test]
fn an_apply_that_fails_at_any_change_is_reverted() {
    on_veth(4, |tuner| {
        let (before, plan) = (snapshot(), plan(tuner));
        let fails_after = |&changes: &usize| {
            let findings = faulty(&tuner.file, changes, out_of_memory).apply(&plan).unwrap();
            assert_eq!(snapshot() == before, changes == 0);
            assert_eq!(named(&tuner.revert().unwrap(), Failed), NONE);
            assert_eq!(snapshot(), before);
            !named(&findings, Failed).is_empty()
        };
        assert!((0..).take_while(fails_after).count() >= 4);
    });
}

/// The test runs itself as the process to be killed, which inherits its namespaces.
#[test]
fn an_apply_that_is_killed_is_reverted() {
    const VICTIM_FILE: &str = "PSMR_TUNING_VICTIM_FILE";
    if let Some(file) = env::var_os(VICTIM_FILE) {
        let tuner = faulty(file.as_ref(), 3, || raise(Signal::SIGKILL).unwrap_err().into());
        panic!("still alive: {:?}", tuner.apply(&plan(&tuner)));
    }
    on_veth(4, |tuner| {
        let before = snapshot();
        let mut victim = Command::new(env::current_exe().unwrap());
        victim.arg("veth::an_apply_that_is_killed_is_reverted").env(VICTIM_FILE, &tuner.file);
        assert_eq!(victim.output().unwrap().status.signal(), Some(libc::SIGKILL));
        assert_ne!(snapshot(), before);
        assert_ne!(named(&tuner.verify().unwrap(), Differs), NONE);
        assert_eq!(named(&tuner.revert().unwrap(), Failed), NONE);
        assert_eq!(snapshot(), before);
    });
}

#[test]
fn a_namesake_in_the_namespace_that_sysfs_shows_is_not_touched() {
    on_veth(4, |tuner| {
        let (before, plan) = (snapshot(), plan(tuner));
        let _kept_alive = fs::File::open("/proc/thread-self/ns/net").unwrap();
        unshare(CloneFlags::CLONE_NEWNET).unwrap();
        add_pair(4).unwrap();
        assert!(matches!(tuner.apply(&plan), Err(Error::ForeignSysfs(_))));
        assert_eq!(snapshot(), before);
    });
}
