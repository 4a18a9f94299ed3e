//! The Debian package, made of the program under test and unpacked in a folder.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::dev::Dev;
use crate::support::{Home, PROGRAM, Run, Running, has, installed};

const UNIT: &str = "usr/lib/systemd/system/psmr@.service";

/// The folder that stands for `/`.
fn unpack(home: &Home) -> Option<PathBuf> {
    let mut dpkg = installed("dpkg-shlibdeps").and_then(|_| installed("dpkg-deb"))?;
    let mut build = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../../packaging/build-deb"));
    build.arg(PROGRAM).arg(home.path()).env("DPKG_DEB_COMPRESSOR_TYPE", "none");
    let root = home.path().join("root");
    dpkg.arg("--extract").arg(build.succeeds().trim_end()).arg(&root).succeeds();
    Some(root)
}

/// Adds the system calls of a group such as `@aio`, by systemd's own lists.
fn expand(name: &str, calls: &mut Vec<String>) {
    if !name.starts_with('@') {
        return calls.push(name.to_owned());
    }
    let listed = Command::new("systemd-analyze").args(["syscall-filter", name]).succeeds();
    listed.lines().skip(1).for_each(|line| expand(line.trim(), calls));
}

#[test]
fn the_unit_passes_systemds_checks_and_lets_io_uring_through() {
    let home = Home::new();
    let Some(root) = installed("systemd-analyze").and_then(|_| unpack(&home)) else { return };
    // systemd looks whether the program exists.
    let unit = fs::read_to_string(root.join(UNIT)).unwrap();
    let unit = unit.replace("ExecStart=", &format!("ExecStart={}", root.display()));
    home.write("psmr@.service", &unit);
    let verify = || {
        let mut verify = Command::new("systemd-analyze");
        let output = verify.arg("verify").arg(home.path().join("psmr@a.service")).exits(0);
        // A misspelt setting is only a warning.
        let warnings = String::from_utf8_lossy(&output.stderr);
        assert!(!warnings.contains("psmr") && !warnings.contains("xdp.conf"), "{warnings}");
    };
    verify();
    let additions = home.path().join("psmr@.service.d");
    fs::create_dir(&additions).unwrap();
    fs::copy(root.join("usr/share/doc/psmr/xdp.conf"), additions.join("xdp.conf")).unwrap();
    verify();

    let mut allowed = Vec::new();
    let filters = unit.lines().filter_map(|line| line.strip_prefix("SystemCallFilter="));
    filters.flat_map(|filter| filter.split(' ')).for_each(|name| expand(name, &mut allowed));
    for call in ["io_uring_setup", "io_uring_enter", "io_uring_register", "sched_setaffinity"] {
        assert!(allowed.iter().any(|each| each == call), "{call} is filtered out");
    }
}

#[test]
fn the_timers_service_keeps_the_newest_backups_and_loses_none_when_it_fails() {
    let mut running = Running::start_with(|options| (options.tls, options.nodes) = (true, 1));
    let home = Home::new();
    let Some(root) = installed("systemd-analyze").and_then(|_| unpack(&home)) else { return };
    let read = |file| fs::read_to_string(root.join(UNIT).with_file_name(file)).unwrap();
    let unit = read("psmr-backup.service")
        .replace("=/usr/libexec", &format!("={}/usr/libexec", root.display()));
    home.write("psmr-backup.service", &unit);
    home.write("psmr-backup.timer", &read("psmr-backup.timer"));
    let mut verify = Command::new("systemd-analyze");
    verify
        .args(["verify", "./psmr-backup.timer", "./psmr-backup.service"])
        .current_dir(home.path());
    let warnings = String::from_utf8(verify.exits(0).stderr).unwrap();
    assert!(!warnings.contains("psmr"), "{warnings}");

    running.psmr("cert issue backup").succeeds();
    fs::remove_file(running.home.path().join("tls/admin.pem")).unwrap();
    let (folder, config) = (home.path().join("backups"), running.local.config().to_owned());
    fs::create_dir(&folder).unwrap();
    let line = unit.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap();
    let take = |count| {
        let mut command = Command::new(line.split(' ').next().unwrap());
        command.arg(&folder).arg(count).env("PSMR_CONFIG", &config);
        command.env("PATH", format!("{}/usr/bin:/usr/bin:/bin", root.display()));
        command
    };
    let after = [(); 3].map(|()| (take("2").succeeds(), crate::files::files(&folder)).1);
    assert_eq!(after.each_ref().map(Vec::len), [1, 2, 2]);
    assert_eq!(after[1][1], after[2][0]);
    take("0").fails(2, "at least 1");
    running.kill(&["a"]);
    take("1").fails(3, "no member of the cluster answers");
    assert_eq!(crate::files::files(&folder), after[2]);

    let notices = fs::read_to_string(root.join("usr/share/doc/psmr/third-party-notices")).unwrap();
    assert!(notices.contains("Lua.org, PUC-Rio") && notices.contains("======== ring v"));
}

/// The packed program, as the user `nobody` with 8 MiB of locked memory.
fn as_nobody(home: &Home, root: &Path, words: &str) -> Command {
    let mut command = Command::new("prlimit");
    command.args("--memlock=8388608 setpriv --reuid=65534 --regid=65534 --clear-groups".split(' '));
    command.arg(root.join("usr/bin/psmr")).args(words.split(' ')).current_dir(home.path());
    command.env_clear().env("TMPDIR", home.path()).env("PATH", std::env::var_os("PATH").unwrap());
    command
}

#[test]
fn an_ordinary_user_runs_a_cluster_with_the_packed_program() {
    if !has("root", nix::unistd::geteuid().is_root()) || installed("setpriv").is_none() {
        return;
    }
    let home = Home::new();
    let Some(root) = unpack(&home) else { return };
    fs::set_permissions(home.path(), Permissions::from_mode(0o777)).unwrap();
    let psmr = |words| as_nobody(&home, &root, words);
    let _dev = Dev::spawn(&home, psmr("dev"));
    psmr("kv insert colour teal --timeout 60").succeeds();
    assert_eq!(psmr("kv read colour --timeout 60").succeeds(), "teal\n");
    psmr("check").succeeds();

    let own = Home::new();
    let _roots = Dev::start(&own, "--nodes 1 --memory");
    let io = |mut status: Command| status.json()["nodes"][0]["io"].clone();
    let status = "status --json --timeout 60";
    assert_eq!(io(psmr(status)), io(own.psmr(status)), "root gets other I/O");
}

#[test]
fn bash_completes_commands_and_options_by_the_packed_script() {
    let home = Home::new();
    let Some(root) = unpack(&home) else { return };
    let complete = |before: &str, word: &str| {
        let script = format!(
            "source \"$0\"; COMP_WORDS=({before} {word}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
             _psmr psmr {word} \"${{COMP_WORDS[-2]}}\"; echo \"${{COMPREPLY[@]}}\""
        );
        let file = root.join("usr/share/bash-completion/completions/psmr");
        Command::new("bash").args(["-c", &script]).arg(file).succeeds()
    };
    assert_eq!(complete("psmr", "mem"), "member\n");
    assert_eq!(complete("psmr kv read", "--r"), "--raw\n");
    home.psmr("completions csh").fails(2, "bash");
}
