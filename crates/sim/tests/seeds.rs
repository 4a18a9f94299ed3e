//! The shipped code, under a few hundred seeds.

use psmr_sim::{Reached, Trace, simulate_builtin, sweep};

#[test]
fn seeds_pass_and_reach_what_they_are_meant_to() {
    use Reached::*;
    let summary = sweep(0..500);
    assert!(summary.failures.is_empty(), "{summary}");

    let common = [Reply, NotDone, Unknown, UnknownTookEffect, Resend, UnloggedRead, DetouredRead];
    let also_common = [Widened, Barrier, Reelection, BrokenConnection, DroppedFrame, Backlog];
    let on_disk = [PowerCut, SlowWrite, Checkpoint, StartFromCheckpoint, TrimmedLog];
    let damage = [
        DiskFailure,
        BitFlip,
        UnreadablePage,
        PutBack,
        OutdatedLog,
        TornLog,
        RottedLog,
        RepairedLog,
    ];
    let floors: [(u64, &[Reached]); 15] = [
        (400, &common),
        (400, &also_common),
        (100, &on_disk),
        (100, &[Crash, Wipe, Stranger, Refilled, NewMembers, Fence, DigestsCompared]),
        (100, &[Rebalanced, FarFrame, Piece, UnloggedPiece]),
        (50, &[WrongClock, LeftBehind, Snapshot, RefusedChange]),
        (20, &damage),
        (10, &[FaultFreeRun, LastingCuts, NodeStayedDown, Added, Removed, Replaced, Moved]),
        (1, &[CrashInCheckpoint, ClusterReplaced, Filler]),
        (10, &[Upgraded, RolledBack, NotActive, StoppedReplica]),
        (1, &[RefusedProgram]),
        (100, &[RedisDone, RedisNotDone, RedisUnknown, LockHeld, LockExpired, JobPopped]),
        (100, &[MessageReceived]),
        (10, &[RedisResend, LongReply]),
        (100, &[Delivery, Silence, TimerFired, Grant, Recall, Revoked, LockConflict]),
    ];
    for (floor, things) in floors {
        for &what in things {
            assert!(summary.coverage.count(what) >= floor, "too few of {what:?}:\n{summary}");
        }
    }
}

#[test]
fn a_seed_replays_exactly_and_no_two_run_alike() {
    let run = || (0..12).map(|seed| simulate_builtin(seed, Trace::Off)).collect::<Vec<_>>();
    let reports = run();
    // Another thread has other keys for its hash maps, and other addresses.
    assert_eq!(reports, std::thread::spawn(run).join().unwrap());
    assert!(reports.array_windows().all(|[one, next]| one.trace_hash != next.trace_hash));
}
