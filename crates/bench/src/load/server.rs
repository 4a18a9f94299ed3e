//! Loading keys and running rounds, whatever the server.

use std::io;
use std::thread;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use psmr_local::threads::join;
use psmr_local::{Context, Error, interrupt};

use super::clients::{CallResult, Clients, Environment};
use super::driver::Answer;
use super::requests::{Kind, Request, loaded_key};
use super::schedule::Span;
use super::tally::Tally;
use crate::options::Parameters;

/// What a load thread's way to a server depends on.
#[derive(Clone, Copy, Debug)]
pub(super) struct ClientSettings {
    /// The most commands in flight.
    pub(super) window: usize,
    pub(super) timeout: Duration,
    /// When its clock reads zero.
    pub(super) origin: Instant,
}

pub(super) trait Server: Sync {
    /// Commands in flight while keys are loaded.
    const LOADING_WINDOW: usize;

    fn connect(&self, settings: ClientSettings) -> Result<impl Environment, Error>;

    fn load_keys(&self, parameters: &Parameters) -> Result<(), Error> {
        let style = "loading keys {wide_bar} {human_pos}/{human_len}, {eta} left";
        let progress = ProgressBar::new(parameters.keys)
            .with_style(ProgressStyle::with_template(style).expect("the template is valid"))
            .with_finish(ProgressFinish::AndClear);
        let keys = (0..parameters.keys).map(loaded_key);
        let window = Self::LOADING_WINDOW.min(parameters.sizes.in_flight_max());
        let settings = ClientSettings::new(parameters, window, Instant::now());
        apply(&mut self.connect(settings)?, settings.window, Kind::Load, keys, &progress)
            .map_err(|cause| Error::Unavailable(format!("cannot load the keys: {cause}")))
    }

    fn round<T>(
        &self,
        parameters: &Parameters,
        observe: impl Fn() -> T,
    ) -> Result<(Tally, [T; 2]), Error> {
        let span = Span::of(parameters);
        let origin = Instant::now();
        thread::scope(|scope| {
            let spawn = |thread| {
                let builder = thread::Builder::new().name(format!("load-{thread}"));
                builder.spawn_scoped(scope, move || self.run_thread(parameters, thread, origin))
            };
            let threads: io::Result<Vec<_>> = (0..parameters.threads).map(spawn).collect();
            let threads = threads.trying_to("start a load thread")?;

            let observed = [span.start, span.end].map(|time| {
                // An interruption ends the threads too, and they report it.
                let _ = interrupt::sleep_until(origin + Duration::from_nanos(time));
                observe()
            });
            let mut total = Tally::new(span);
            for thread in threads {
                total = total.merge(join(thread)?);
            }
            Ok((total, observed))
        })
    }

    fn run_thread(
        &self,
        parameters: &Parameters,
        thread: usize,
        origin: Instant,
    ) -> Result<Tally, Error> {
        let settings = ClientSettings::new(parameters, parameters.in_flight(thread), origin);
        let mut environment = self.connect(settings)?;
        let (tally, inserted) =
            Clients::new(parameters, thread).run(&mut environment).trying_to("send commands")?;
        // Keys that stay behind harm no later run, so this is no reason to lose the measurement.
        let inserted = inserted.into_iter();
        let _ = apply(
            &mut environment,
            settings.window,
            Kind::Delete,
            inserted,
            &ProgressBar::hidden(),
        );
        Ok(tally)
    }
}

impl ClientSettings {
    fn new(parameters: &Parameters, window: usize, origin: Instant) -> ClientSettings {
        ClientSettings {
            window,
            timeout: Duration::from_secs_f64(parameters.timeout_seconds),
            origin,
        }
    }
}

/// Sends one kind of request for each key as fast as the window allows, until one goes wrong.
fn apply<E: Environment>(
    environment: &mut E,
    window: usize,
    kind: Kind,
    mut keys: impl Iterator<Item = u64>,
    progress: &ProgressBar,
) -> Result<(), String> {
    let mut unanswered = 0;
    loop {
        for key in keys.by_ref().take(window - unanswered) {
            environment.send(Request { kind, key }, key).map_err(|error| error.to_string())?;
            unanswered += 1;
        }
        if unanswered == 0 {
            return Ok(());
        }
        let (mut done, mut verdict) = (0, Ok(()));
        let check = |key, outcome: CallResult<E::Reply>| {
            let request = Request { kind, key };
            match outcome {
                Ok(reply) if reply.answers(request) => done += 1,
                Ok(reply) => verdict = Err(request.complaint(&reply)),
                Err(error) => verdict = Err(error.to_string()),
            }
        };
        environment.poll(Duration::from_secs(1), check).map_err(|error| error.to_string())?;
        verdict?;
        unanswered -= done;
        progress.inc(done as u64);
    }
}
