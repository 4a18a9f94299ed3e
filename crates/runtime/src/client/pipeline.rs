//! The pipelined client, which does its I/O on the caller's thread.

use std::io;
use std::time::{Duration, Instant};

use psmr_transport::{Io, Transport, Waker};

use crate::cluster::Cluster;
use crate::proxy::{ClientOptions, Error, Proxy};
use crate::security::{self, Role};
use crate::service::Service;
use crate::wire::transport_options;

/// The fastest way to a cluster: [`send`](Self::send) many commands, then [`poll`](Self::poll) for
/// their replies. It stays on the thread that made it, and works only while it is polled.
///
/// Commands on one key take effect in the order sent. Replies come in any order, each with the tag of
/// its command.
pub struct Pipeline<S: Service> {
    proxy: Proxy<S>,
    transport: Box<dyn Transport>,
    start: Instant,
}

impl<S: Service> Pipeline<S> {
    /// Starts to connect to `cluster`, and returns without waiting for it.
    ///
    /// # Errors
    ///
    /// If the cluster is not valid, runs another service, or needs a certificate that cannot be read;
    /// or if the process can have no transport.
    pub fn connect(cluster: &Cluster, service: S, options: ClientOptions) -> io::Result<Self> {
        Self::with_waker(cluster, service, options, None)
    }

    pub(super) fn with_waker(
        cluster: &Cluster,
        service: S,
        options: ClientOptions,
        waker: Option<Waker>,
    ) -> io::Result<Self> {
        let valid = cluster.validate().and_then(|()| cluster.require_service(S::NAME));
        valid.map_err(|error| io::Error::new(io::ErrorKind::InvalidInput, error))?;
        // That the nodes insist on io_uring says nothing of the client's host.
        let io = if cluster.io == Io::Epoll { Io::Epoll } else { Io::Auto };
        let tls = security::for_caller(cluster, Role::Client)?;
        let mut transport =
            psmr_transport::open(transport_options().with_io(io).with_tls(tls).with_waker(waker))?;
        let proxy = Proxy::new(cluster, service, options, crate::random_id(), &mut *transport);
        Ok(Self { proxy, transport, start: Instant::now() })
    }

    /// Queues `command`. It leaves with the next poll, when its timeout starts.
    ///
    /// # Errors
    ///
    /// [`Error::NotDone`], if the window is full or the command too large.
    #[inline]
    pub fn send(&mut self, command: &S::Command, tag: u64) -> Result<(), Error> {
        self.proxy.submit(command, tag)
    }

    /// How many commands were sent and have not been handed to a poll's `done`.
    pub fn unanswered(&self) -> usize {
        self.proxy.unanswered()
    }

    /// Whether the window has room for another command.
    pub fn has_room(&self) -> bool {
        self.proxy.has_room()
    }

    /// Sends what is queued, and waits up to `timeout` until some command is finished. Calls `done`
    /// for each one that is.
    ///
    /// # Errors
    ///
    /// If the transport itself fails. Trouble with the cluster is told to `done`.
    pub fn poll(
        &mut self,
        timeout: Duration,
        mut done: impl FnMut(u64, Result<S::Reply, Error>),
    ) -> io::Result<()> {
        let (unanswered, mut now) = (self.unanswered(), self.start.elapsed());
        let deadline = now.saturating_add(timeout);
        loop {
            self.step(|| deadline - now, &mut done)?;
            now = self.start.elapsed();
            if self.unanswered() < unanswered || now >= deadline {
                return Ok(());
            }
        }
    }

    /// One turn and one poll of the transport, which waits no longer than `patience` says.
    pub(super) fn step(
        &mut self,
        patience: impl FnOnce() -> Duration,
        done: &mut impl FnMut(u64, Result<S::Reply, Error>),
    ) -> io::Result<()> {
        let unanswered = self.unanswered();
        let sleep = self.proxy.turn(&mut *self.transport, self.start.elapsed(), done);
        let sleep =
            if self.unanswered() < unanswered { Duration::ZERO } else { sleep.min(patience()) };
        self.transport.poll(sleep, &mut |network, event| self.proxy.handle(network, event, done))
    }
}

impl<S: Service> Drop for Pipeline<S> {
    fn drop(&mut self) {
        if self.proxy.close(&mut *self.transport) {
            // If this does not get through, the sessions expire.
            let _ = self.transport.poll(Duration::ZERO, &mut |_, _| {});
        }
    }
}
