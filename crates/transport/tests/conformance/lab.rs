//! Two network namespaces, home and abroad, joined by a veth pair with two queues.
//!
//! They have no names, and so vanish with the test's thread however that ends.

use std::cell::OnceCell;
use std::fs::{self, File};
use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::process::{self, Command};
use std::{env, panic, thread};

use nix::sched::{CloneFlags, setns, unshare};
use psmr_transport::Binding;

/// Its name on both sides.
pub(crate) const INTERFACE: &str = "lab0";
pub(crate) const HOME: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
pub(crate) const ABROAD: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);
/// The other side sends what is for this address back to [`HOME`], as if from here. A transport
/// can thus reach itself over the wire, through a gateway.
pub(crate) const MIRROR: Ipv4Addr = Ipv4Addr::new(10, 0, 1, 1);

thread_local! {
    /// Home, then abroad.
    static NAMESPACES: OnceCell<[File; 2]> = const { OnceCell::new() };
}

pub(crate) fn is_inside() -> bool {
    NAMESPACES.with(|namespaces| namespaces.get().is_some())
}

/// Runs `test` at home, where all that the other side sends arrives on queue 0.
pub(crate) fn run(test: impl FnOnce() + Send) {
    if is_inside() { test() } else { run_with_sending_queues(1, test) }
}

/// The other side sends on this many queues, and each leads to ours of the same number.
pub(crate) fn run_with_sending_queues(queues: u32, test: impl FnOnce() + Send) {
    let inside = || {
        let has = |program| Command::new(program).arg("-V").output().is_ok();
        if !has("ip") || !has("nft") || unshare(CloneFlags::CLONE_NEWNET).is_err() {
            let needs = "root, network namespaces, `ip` and `nft`";
            assert!(env::var("CI").as_deref() != Ok("true"), "this test needs {needs}");
            // Not `eprintln`, whose output is shown only for a test that fails.
            let notice = format!("skipped a test that needs {needs}\n");
            return io::stderr().write_all(notice.as_bytes()).unwrap();
        }
        build(queues);
        test();
    };
    thread::scope(|scope| scope.spawn(inside).join()).unwrap_or_else(|it| panic::resume_unwind(it));
}

fn build(queues: u32) {
    let current = || File::open("/proc/thread-self/ns/net").unwrap();
    let other = current();
    unshare(CloneFlags::CLONE_NEWNET).unwrap();
    let other_path = path(&other);
    NAMESPACES.with(|namespaces| namespaces.set([current(), other])).unwrap();
    shell(&format!(
        "ip link add {INTERFACE} numrxqueues 2 numtxqueues 2 type veth \
            peer name {INTERFACE} numrxqueues 2 numtxqueues {queues} netns {other_path}
        ip link set lo up
        ip address add {HOME}/24 dev {INTERFACE}
        ip link set {INTERFACE} up
        ip route add default via {ABROAD}"
    ));
    abroad(|| {
        shell(&format!(
            "ip address add {ABROAD}/24 dev {INTERFACE}
            ip link set {INTERFACE} up
            ip route add {MIRROR} dev {INTERFACE}
            echo 1 > /proc/sys/net/ipv4/ip_forward
            nft 'table ip lab {{ chain mirror {{ type filter hook prerouting priority -300
                ip daddr {MIRROR} ip daddr set {HOME} ip saddr set {MIRROR}; }}; }}'"
        ));
    });
}

fn path(namespace: &File) -> String {
    format!("/proc/{}/fd/{}", process::id(), namespace.as_raw_fd())
}

/// How to name the home namespace to `ip`.
pub(crate) fn home_path() -> String {
    NAMESPACES.with(|namespaces| path(&namespaces.get().unwrap()[0]))
}

/// Runs `work` on the other side; outside a lab, right here.
pub(crate) fn abroad<T>(work: impl FnOnce() -> T) -> T {
    NAMESPACES.with(|namespaces| {
        let Some([home, other]) = namespaces.get() else { return work() };
        setns(other, CloneFlags::CLONE_NEWNET).unwrap();
        let result = work();
        setns(home, CloneFlags::CLONE_NEWNET).unwrap();
        result
    })
}

/// Runs `script` in the thread's namespace, and returns what it prints.
pub(crate) fn shell(script: &str) -> String {
    assert!(is_inside(), "this would change the machine's own network");
    let output = Command::new("sh").args(["-ec", script]).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

pub(crate) fn binding(address: Ipv4Addr, queue: u16) -> Binding {
    let first_port = 16384 + 512 * queue;
    Binding::default()
        .with_address(address.into())
        .with_interface(INTERFACE)
        .with_queue(queue.into())
        .with_local_ports(first_port..=first_port + 511)
}

/// The segments that the kernel's TCP has received and sent in the thread's namespace.
pub(crate) fn kernel_segments() -> u64 {
    let table = fs::read_to_string("/proc/thread-self/net/snmp").unwrap();
    let mut rows = table.lines().filter(|line| line.starts_with("Tcp:"));
    let (names, values) = (rows.next().unwrap().split(' '), rows.next().unwrap().split(' '));
    let counted = names.zip(values).filter(|(name, _)| ["InSegs", "OutSegs"].contains(name));
    counted.map(|(_, value)| value.parse::<u64>().unwrap()).sum()
}
