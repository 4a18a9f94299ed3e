//! What happens where io_uring is forbidden, as under Docker's default seccomp profile.

#![allow(unsafe_code)]

use std::io::{self, Read};
use std::sync::Arc;
use std::thread;

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
use psmr_transport::{Backend, Io, Options};

/// Makes one system call fail with `EPERM`, on this thread only.
fn forbid(system_call: libc::c_long) {
    let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = [
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, 1, system_call as u32),
        step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32),
        step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
    nix::sys::prctl::set_no_new_privs().unwrap();
    // SAFETY: The program and its filter outlive the call, which copies them.
    let result = unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program) };
    assert_eq!(result, 0, "{}", io::Error::last_os_error());
}

fn open(io: Io) -> io::Result<Backend> {
    psmr_transport::open(Options::default().with_io(io)).map(|opened| opened.backend())
}

#[test]
fn auto_falls_back_and_says_why_once() {
    let (mut log, writer) = io::pipe().unwrap();
    let writer = Arc::new(writer);
    assert_eq!(open(Io::Auto).unwrap(), Backend::Uring);

    for system_call in
        [libc::SYS_io_uring_setup, libc::SYS_io_uring_register, libc::SYS_io_uring_enter]
    {
        let subscriber = tracing_subscriber::fmt().with_writer(writer.clone()).finish();
        let confined = thread::spawn(move || {
            let _logging = tracing::subscriber::set_default(subscriber);
            forbid(system_call);
            assert_eq!(open(Io::Auto).unwrap(), Backend::Epoll);
            let error = open(Io::Uring).unwrap_err().to_string();
            for part in ["Operation not permitted", "seccomp", "kernel.io_uring_disabled"] {
                assert!(error.contains(part), "{error}");
            }
        });
        confined.join().unwrap();
    }

    drop(writer);
    let mut logged = String::new();
    log.read_to_string(&mut logged).unwrap();
    assert_eq!(logged.lines().count(), 1, "{logged}");
    assert!(logged.contains("using epoll") && logged.contains("seccomp"), "{logged}");
}
