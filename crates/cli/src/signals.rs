//! What signals do to a command. One thread takes them all, and each command says how it stops.

use std::ffi::c_int;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::{fs, io, thread};

use signal_hook::consts::signal::*;
use signal_hook::iterator::Signals;
use signal_hook::low_level::{emulate_default_handler, signal_name};

use crate::failure::Failure;
use crate::{output, stderr};

/// They would end the process, and mean nothing to it. Without `SIGXFSZ` a write that goes beyond
/// `ulimit -f` fails, and is reported like any other.
const MEANINGLESS: [c_int; 3] = [SIGUSR1, SIGUSR2, SIGXFSZ];

/// The signals that ask a command to stop.
static STOPPING: LazyLock<Vec<c_int>> = LazyLock::new(|| {
    let hangup = (!is_ignored(SIGHUP)).then_some(SIGHUP);
    [SIGINT, SIGTERM, SIGQUIT, SIGALRM, SIGXCPU].into_iter().chain(hangup).collect()
});

static RESPONSE: LazyLock<Mutex<Response>> = LazyLock::new(|| Mutex::new(Box::new(die_of)));

type Response = Box<dyn FnMut(c_int) + Send>;

/// Until a command says otherwise, it has nothing to tidy up.
pub(crate) fn start() -> io::Result<()> {
    let mut signals = Signals::new(STOPPING.iter().chain(&MEANINGLESS))?;
    let listen = move || {
        for signal in signals.forever() {
            match MEANINGLESS.contains(&signal) {
                true => note_ignored(signal),
                false => RESPONSE.lock().unwrap_or_else(PoisonError::into_inner)(signal),
            }
        }
    };
    thread::Builder::new().name("signals".into()).spawn(listen).map(drop)
}

/// From now on, `respond` gets each signal that asks the command to stop.
pub(crate) fn on_stop(respond: impl FnMut(c_int) + Send + 'static) {
    *RESPONSE.lock().unwrap_or_else(PoisonError::into_inner) = Box::new(respond);
}

/// From now on, a command that is interrupted first calls `tidy_up`, and prints what that says it
/// leaves behind.
pub(crate) fn before_dying(mut tidy_up: impl FnMut() -> &'static str + Send + 'static) {
    on_stop(move |signal| {
        output::remark(&format!("interrupted by {}: {}", name(signal), tidy_up()));
        die_of(signal);
    });
}

/// For a command that is about to ask the cluster for a change.
pub(crate) fn outcome_is_unknown() {
    before_dying(|| "outcome unknown; the change may have taken effect, or may yet");
}

/// From now on, such a signal only stores its number in `caught`, and does so at once.
pub(crate) fn catch(caught: &Arc<AtomicUsize>) -> Result<(), Failure> {
    for &signal in &*STOPPING {
        signal_hook::flag::register_usize(signal, caught.clone(), signal as usize)
            .map_err(|error| Failure::unavailable(format!("cannot take signals: {error}")))?;
    }
    on_stop(|_| {});
    Ok(())
}

/// Does `work`. A signal that would end the process waits in `caught` until that has returned.
pub(crate) fn after<T>(caught: &Arc<AtomicUsize>, work: impl FnOnce() -> T) -> Result<T, Failure> {
    catch(caught)?;
    let outcome = work();
    on_stop(die_of);
    if let signal @ 1.. = caught.load(Ordering::Relaxed) {
        die_of(signal as c_int);
    }
    Ok(outcome)
}

/// For a short command that would leave files or settings half made.
pub(crate) fn uninterrupted(work: impl FnOnce() -> Result<(), Failure>) -> Result<(), Failure> {
    after(&Arc::default(), work)?
}

pub(crate) fn name(signal: c_int) -> &'static str {
    signal_name(signal).unwrap_or("a signal")
}

pub(crate) fn note_ignored(signal: c_int) {
    tracing::info!("{} has no effect on psmr", name(signal));
}

/// A shell stops a script only if its command has died of the signal.
fn die_of(signal: c_int) {
    stderr::flush();
    let _ = emulate_default_handler(signal);
}

/// Whether the process was started so, as `nohup` does with `SIGHUP`.
fn is_ignored(signal: c_int) -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|mask| u128::from_str_radix(mask.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (signal - 1) & 1 == 1)
}
