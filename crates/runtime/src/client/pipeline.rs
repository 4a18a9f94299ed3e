//! The pipelined client, which does its I/O on the caller's thread.

use std::io;
use std::time::{Duration, Instant};

use psmr_transport::{Event, Io, Transport, Waker};

use crate::cluster::Cluster;
use crate::proxy::{ClientOptions, Error, Proxy};
use crate::security::{self, Reloader, Role};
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
    reloader: Reloader,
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
        let credentials = security::for_caller(cluster, Role::Client)?;
        let tls = credentials.as_ref().map(|it| it.tls.clone());
        let mut transport =
            psmr_transport::open(transport_options().with_io(io).with_tls(tls).with_waker(waker))?;
        let proxy = Proxy::new(cluster, service, options, crate::random_id(), &mut *transport);
        Ok(Self {
            proxy,
            transport,
            reloader: Reloader::new(credentials, None),
            start: Instant::now(),
        })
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

    /// Runs `read` again after each write to its keys, until [`Service::advance`] takes its reply. A poll
    /// then hands that on.
    ///
    /// # Errors
    ///
    /// As for [`Proxy::wait_for`].
    pub fn wait_for(&mut self, read: &S::Command, tag: u64) -> Result<(), Error> {
        self.proxy.wait_for(read, tag)
    }

    /// Like [`wait_for`](Self::wait_for), but goes on from the cursor past each reply. It ends at
    /// [`Advance::End`](crate::Advance::End), and at any error but a timeout.
    ///
    /// # Errors
    ///
    /// As for [`Proxy::wait_for`].
    pub fn subscribe(&mut self, read: &S::Command, tag: u64) -> Result<(), Error> {
        self.proxy.subscribe(read, tag)
    }

    /// Whether a parked read or a subscription with this `tag` is under way.
    pub fn is_waiting(&self, tag: u64) -> bool {
        self.proxy.is_waiting(tag)
    }

    /// Ends a parked read or a subscription, and returns the read from which it would have gone on.
    pub fn cancel(&mut self, tag: u64) -> Option<S::Command> {
        self.proxy.cancel(tag)
    }

    /// How many commands were sent and have not been handed to a poll's `done`. Reads that wait do not count.
    pub fn unanswered(&self) -> usize {
        self.proxy.unanswered()
    }

    /// Whether the window has room for another command.
    pub fn has_room(&self) -> bool {
        self.proxy.has_room()
    }

    /// Sends what is queued, and waits up to `timeout` until some command is finished, or a read that
    /// waits has a reply. Calls `done` for each.
    ///
    /// # Errors
    ///
    /// If the transport itself fails. Trouble with the cluster is told to `done`.
    pub fn poll(
        &mut self,
        timeout: Duration,
        mut done: impl FnMut(u64, Result<S::Reply, Error>),
    ) -> io::Result<()> {
        let (progress, mut now) = (self.progress(), self.start.elapsed());
        let deadline = now.saturating_add(timeout);
        loop {
            self.step(|| deadline - now, &mut done)?;
            now = self.start.elapsed();
            if self.progress() != progress || now >= deadline {
                return Ok(());
            }
        }
    }

    /// While nothing is sent, this changes exactly when `done` is called.
    fn progress(&self) -> (usize, u64) {
        (self.unanswered(), self.proxy.deliveries())
    }

    /// One turn and one poll of the transport, which waits no longer than `patience` says.
    pub(super) fn step(
        &mut self,
        patience: impl FnOnce() -> Duration,
        done: &mut impl FnMut(u64, Result<S::Reply, Error>),
    ) -> io::Result<()> {
        let progress = self.progress();
        let sleep = self.proxy.turn(&mut *self.transport, self.start.elapsed(), done);
        let sleep =
            if self.progress() != progress { Duration::ZERO } else { sleep.min(patience()) };
        self.transport.poll(sleep, &mut |network, event| {
            if let Event::Closed { .. } = event {
                // Only a new connection needs the certificates, and one is about to be made.
                self.reloader.reload(self.start.elapsed());
            }
            self.proxy.handle(network, event, done);
        })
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
