//! The way to a cluster, through the client proxy.

use std::io;
use std::time::{Duration, Instant};

use psmr_local::{Context, Error, interrupt};
use psmr_runtime::{ClientOptions, Cluster, Pipeline, Service};

use super::clients::{CallResult, Environment};
use super::driver::Driver;
use super::requests::Request;
use super::server::{ClientSettings, Server};

pub(super) struct Native<'a, D> {
    pub(super) cluster: &'a Cluster,
    pub(super) driver: &'a D,
}

impl<D: Driver + Sync> Server for Native<'_, D> {
    /// Enough to fill every stream's batches.
    const LOADING_WINDOW: usize = 8192;

    fn connect(
        &self,
        ClientSettings { window, timeout, origin }: ClientSettings,
    ) -> Result<impl Environment, Error> {
        let Native { cluster, driver } = *self;
        let options = ClientOptions::default().with_timeout(timeout).with_window(window);
        let pipeline =
            Pipeline::connect(cluster, driver.service(), options).trying_to("start a client")?;
        Ok(Connection { driver, pipeline, origin, salts: fastrand::Rng::new() })
    }
}

struct Connection<'a, D: Driver> {
    driver: &'a D,
    pipeline: Pipeline<D::Service>,
    origin: Instant,
    salts: fastrand::Rng,
}

impl<D: Driver> Environment for Connection<'_, D> {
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
        deliver: impl FnMut(u64, CallResult<Self::Reply>),
    ) -> io::Result<()> {
        interrupt::check().map_err(io::Error::other)?;
        self.pipeline.poll(timeout, deliver)
    }
}
