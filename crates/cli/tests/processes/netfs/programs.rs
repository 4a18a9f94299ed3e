//! Everyday programs on a mount.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;
use psmr_runtime::Storage;

use super::{Mounted, can_run, shell};
use crate::dev::Dev;
use crate::support::{Home, Run, Running, has};

/// Copies this program's own sources, and some files of the other kinds.
const COPY_AND_TAR: &str = r#"
    cp -r "$SOURCES" tree
    (cd tree && ln main.rs hard && ln -s main.rs soft && mkfifo pipe && chmod 2750 . &&
        touch -d 1960-01-01T00:00:00.25 old && echo x | dd of=sparse bs=1M seek=3)
    describe() { (cd "$1" && find . -printf '%p %y %m %u %T@ %l\n' -type f -printf '%p %n %s\n' | sort); }

    cp -a tree mnt/copy
    diff <(describe tree) <(describe mnt/copy)
    diff -r -x pipe tree mnt/copy
    test "$(stat -c %b mnt/copy/sparse)" = 8

    mkdir mnt/untarred
    tar -C mnt/copy --format posix -cSf mnt/tree.tar .
    tar -C mnt/untarred -xpf mnt/tree.tar
    diff <(describe tree) <(describe mnt/untarred)
    diff -r -x pipe tree mnt/untarred
"#;

const RSYNC_AND_FALLOCATE: &str = r#"
    mkdir -p mnt/tagged/folder && fallocate -l 20M mnt/tagged/file
    test "$(stat -c '%s %b' mnt/tagged/file)" = '20971520 40960'
    if fallocate -l 1T mnt/tagged/file; then false; fi
    test "$(stat -c %s mnt/tagged/file)" = 20971520
    setfattr -n user.colour -v blue mnt/tagged/{file,folder}
    rsync -aX mnt/tagged/ mnt/synced
    test "$(getfattr --only-values -n user.colour mnt/synced/{file,folder})" = blueblue
    setfattr -x user.colour mnt/tagged/file
    rsync -aX mnt/tagged/ mnt/synced
    test -z "$(getfattr -d mnt/synced/file)"
"#;

const SED_AND_GIT: &str = r#"
    git config --global user.name Tester && git config --global user.email tester@example.com
    (cd tree && git init -q && git add ./*.rs && git commit -qm First)
    git clone -q "file://$PWD/tree" mnt/clone
    cd mnt/clone
    sed -i s/Failure/Trouble/g ./*.rs
    cmp main.rs <(sed s/Failure/Trouble/g ~/tree/main.rs)
    git commit -qam Second
    git gc -q
    git fsck --full --strict
    test -z "$(git status --porcelain)"
    test "$(git rev-list --count HEAD)" = 2
    git grep -q Trouble HEAD
"#;

const COMPILE_AND_RUN: &str = r#"
    cd mnt
    for word in hello again; do
        printf '#include <stdio.h>\nint main(void) { puts("%s"); }\n' $word > hello.c
        TMPDIR=$PWD cc -o hello hello.c
        test "$(./hello)" = $word
    done
    flock hello.c bash -c '! flock -n hello.c true'
"#;

const FIO: &str = r#"
    fio --directory=mnt --size=2M --verify=crc32c --verify_fatal=1 --verify_state_save=0 \
        --rw=randwrite --end_fsync=1 \
        --name=plain --ioengine=psync --bsrange=1k-64k --numjobs=2 \
        --name=deep --ioengine=libaio --direct=1 --iodepth=32 \
        --name=mapped --ioengine=mmap --bs=16k
"#;

#[test]
fn dev_and_mount_are_all_that_everyday_programs_need() {
    if !can_run(&["git", "cc", "fio", "rsync", "setfattr"]) {
        return;
    }
    let home = Home::new();
    let _dev = Dev::start(&home, "--service netfs");
    let _newer = Dev::start(&home, "--nodes 1 --workers 1");
    let mounted = Mounted::start(&home, "mnt", "--timeout 60");
    for script in
        [COPY_AND_TAR, RSYNC_AND_FALLOCATE, SED_AND_GIT, COMPILE_AND_RUN, FIO, "rm -r mnt/*"]
    {
        shell(&home, script).env("SOURCES", concat!(env!("CARGO_MANIFEST_DIR"), "/src")).succeeds();
    }
    mounted.signal(Signal::SIGINT);
    mounted.assert_ends_cleanly();
}

#[test]
fn other_users_get_in_only_if_allowed_and_as_far_as_permissions_go() {
    if !can_run(&["setpriv"]) || !has("root", nix::unistd::geteuid().is_root()) {
        return;
    }
    let running = Running::netfs(Storage::Memory, "");
    fs::set_permissions(running.home.path(), Permissions::from_mode(0o755)).unwrap();
    let _private = running.mount("private");
    let _public = Mounted::start(&running.home, "public", "--config cluster.toml --allow-other");
    let script = r#"
        guest() { setpriv --reuid 5 --regid 6 --groups 7 bash -c "$*"; }
        echo secret > private/secret && chmod 640 private/secret
        guest '! ls private && ! cat public/secret && ! rm -f public/secret && touch public/own'
        test "$(stat -c %u:%g private/own)" = 5:6
        chgrp 7 private/secret && chmod 4660 private/secret
        guest 'cat public/secret && echo more >> public/secret'
        test "$(stat -c %a private/secret)" = 660
    "#;
    shell(&running.home, script).succeeds();
}

#[test]
fn a_backup_fills_another_cluster() {
    if !can_run(&[]) {
        return;
    }
    let (mut old, mut new) =
        (Running::netfs(Storage::Disk, ""), Running::netfs(Storage::Memory, ""));
    let mounted = old.mount("mnt");
    shell(&old.home, "mkdir mnt/d && seq 100000 > mnt/d/numbers && ln -s d/numbers mnt/link")
        .succeeds();
    let expected = fs::read(mounted.join("link")).unwrap();
    assert!(old.psmr("status").succeeds().contains("COORDINATOR"));
    old.psmr("backup online").succeeds();
    old.wait_ready();
    old.assert_replicas_agree();
    old.local.kill("a").unwrap();
    old.psmr("backup offline --offline --name a").succeeds();

    new.psmr("restore").arg(old.home.path().join("online")).succeeds();
    let restored = new.mount("mnt");
    assert!(fs::read(restored.join("link")).unwrap() == expected);
    shell(&new.home, "touch mnt/d/more && test \"$(ls mnt/d | xargs)\" = 'more numbers'")
        .succeeds();
    new.wait_ready();
    new.assert_replicas_agree();
}
