//! The load generator.

mod clients;
mod driver;
mod files;
mod keys;
mod requests;
mod schedule;
mod tally;

use std::io;
use std::panic::resume_unwind;
use std::thread;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use psmr_runtime::{ClientOptions, Cluster, Pipeline, Service};

use self::clients::{Clients, Outcome, World};
pub(crate) use self::driver::AnyDriver;
use self::driver::{Answer, Driver};
pub(crate) use self::files::RECORD_BYTES;
use self::requests::{Kind, Request, loaded_key};
use self::schedule::Span;
pub(crate) use self::tally::Tally;
use crate::error::{Context, Error};
use crate::interrupt;
use crate::options::Parameters;

/// Commands in flight while keys are loaded: enough to fill every stream's batches.
const LOADING_WINDOW: usize = 8192;

/// The load for one cluster.
#[derive(Debug)]
pub(crate) struct Load<'a> {
    pub(crate) cluster: &'a Cluster,
    pub(crate) driver: &'a AnyDriver,
    pub(crate) parameters: &'a Parameters,
}

impl Load<'_> {
    /// Inserts the keys that are not there yet.
    pub(crate) fn load_keys(&self) -> Result<(), Error> {
        match self.driver {
            AnyDriver::Store(store) => self.load_keys_with(store),
            AnyDriver::Files(files) => self.load_keys_with(files),
        }
    }

    fn load_keys_with(&self, driver: &impl Driver) -> Result<(), Error> {
        let style = "loading keys {wide_bar} {human_pos}/{human_len}, {eta} left";
        let progress = ProgressBar::new(self.parameters.keys)
            .with_style(ProgressStyle::with_template(style).expect("the template is valid"))
            .with_finish(ProgressFinish::AndClear);
        let keys = (0..self.parameters.keys).map(loaded_key);
        let mut connection = self.connect(driver, LOADING_WINDOW, Instant::now())?;
        connection
            .apply(Kind::Load, keys, &progress)
            .map_err(|cause| Error::Unavailable(format!("cannot load the keys: {cause}")))
    }

    /// Runs a warm-up and a measurement, and calls `observe` at both ends of the measurement.
    pub(crate) fn round<T>(&self, observe: impl Fn() -> T) -> Result<(Tally, [T; 2]), Error> {
        let span = Span::of(self.parameters);
        let origin = Instant::now();
        thread::scope(|scope| {
            let spawn = |thread| {
                let builder = thread::Builder::new().name(format!("load-{thread}"));
                builder.spawn_scoped(scope, move || match self.driver {
                    AnyDriver::Store(store) => self.run_thread(store, thread, origin),
                    AnyDriver::Files(files) => self.run_thread(files, thread, origin),
                })
            };
            let threads: io::Result<Vec<_>> = (0..self.parameters.threads).map(spawn).collect();
            let threads = threads.trying_to("start a load thread")?;

            let observed = [span.start, span.end].map(|time| {
                // An interruption ends the threads too, and they report it.
                let _ = interrupt::sleep_until(origin + Duration::from_nanos(time));
                observe()
            });
            let mut total = Tally::new(span);
            for thread in threads {
                total = total.merge(thread.join().unwrap_or_else(|panic| resume_unwind(panic))?);
            }
            Ok((total, observed))
        })
    }

    fn run_thread(
        &self,
        driver: &impl Driver,
        thread: usize,
        origin: Instant,
    ) -> Result<Tally, Error> {
        let mut connection = self.connect(driver, self.parameters.in_flight(thread), origin)?;
        let (tally, inserted) = Clients::new(self.parameters, thread)
            .run(&mut connection)
            .trying_to("send commands")?;
        // Keys that stay behind harm no later run, so this is no reason to lose the measurement.
        let _ = connection.apply(Kind::Delete, inserted.into_iter(), &ProgressBar::hidden());
        Ok(tally)
    }

    fn connect<'a, D: Driver>(
        &self,
        driver: &'a D,
        window: usize,
        origin: Instant,
    ) -> Result<Connection<'a, D>, Error> {
        let timeout = Duration::from_secs_f64(self.parameters.timeout_seconds);
        let pipeline = Pipeline::connect(
            self.cluster,
            driver.service(),
            ClientOptions::default().with_timeout(timeout).with_window(window),
        )
        .trying_to("start a client")?;
        Ok(Connection { driver, pipeline, window, origin, salts: fastrand::Rng::new() })
    }
}

/// One thread's way to a real cluster.
struct Connection<'a, D: Driver> {
    driver: &'a D,
    pipeline: Pipeline<D::Service>,
    window: usize,
    origin: Instant,
    salts: fastrand::Rng,
}

impl<D: Driver> Connection<'_, D> {
    /// Sends one kind of request for each key as fast as the window allows, until one goes wrong.
    fn apply(
        &mut self,
        kind: Kind,
        mut keys: impl Iterator<Item = u64>,
        progress: &ProgressBar,
    ) -> Result<(), String> {
        loop {
            for key in keys.by_ref().take(self.window - self.pipeline.unanswered()) {
                self.send(Request { kind, key }, key).map_err(|error| error.to_string())?;
            }
            if self.pipeline.unanswered() == 0 {
                return Ok(());
            }
            let (mut done, mut verdict) = (0, Ok(()));
            let check = |key, outcome: Outcome<<Self as World>::Reply>| {
                let request = Request { kind, key };
                match outcome {
                    Ok(reply) if reply.answers(request) => done += 1,
                    Ok(reply) => verdict = Err(request.complaint(&reply)),
                    Err(error) => verdict = Err(error.to_string()),
                }
            };
            self.poll(Duration::from_secs(1), check).map_err(|error| error.to_string())?;
            verdict?;
            progress.inc(done);
        }
    }
}

impl<D: Driver> World for Connection<'_, D> {
    type Reply = <D::Service as Service>::Reply;

    fn now(&self) -> u64 {
        self.origin.elapsed().as_nanos() as u64
    }

    #[inline]
    fn send(&mut self, request: Request, tag: u64) -> Result<(), psmr_runtime::Error> {
        self.pipeline.send(&self.driver.command(request, self.salts.u32(..)), tag)
    }

    fn poll(
        &mut self,
        timeout: Duration,
        deliver: impl FnMut(u64, Outcome<Self::Reply>),
    ) -> io::Result<()> {
        interrupt::check().map_err(io::Error::other)?;
        self.pipeline.poll(timeout, deliver)
    }
}
