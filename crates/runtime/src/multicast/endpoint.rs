//! The senders' and receivers' side.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};
use std::{io, thread};

use super::service::{Message, Request, Sequence};
use super::{Delivery, Multicast, MulticastError};
use crate::client::{Call, Client};
use crate::cluster::Cluster;
use crate::proxy::ClientOptions;

/// A receiver that finds nothing new asks again after a pause, which doubles between these.
const PAUSE_MIN: Duration = Duration::from_micros(100);
const PAUSE_MAX: Duration = Duration::from_millis(10);

/// A connection to a multicast cluster, which threads and tasks share by cloning.
#[derive(Clone)]
pub struct Endpoint {
    client: Client<Multicast>,
    groups: usize,
}

impl Endpoint {
    /// Starts to connect to `cluster`, whose nodes run `service`.
    ///
    /// # Errors
    ///
    /// As for [`Client::connect`].
    pub fn connect(
        cluster: &Cluster,
        service: Multicast,
        options: ClientOptions,
    ) -> io::Result<Self> {
        Ok(Self { client: Client::connect(cluster, service, options)?, groups: cluster.partitions })
    }

    /// Starts to send `message` to `groups`, and never blocks.
    pub fn multicast(&self, groups: &[usize], message: impl Into<Vec<u8>>) -> Receipt {
        let mut message = Message { groups: groups.into(), bytes: message.into() };
        message.groups.sort_unstable();
        message.groups.dedup();
        Receipt(message.check(self.groups).map(|()| self.client.submit(Request::Append(message))))
    }

    /// A receiver of `group`'s messages from `position` on. The first ever has position 0.
    ///
    /// # Errors
    ///
    /// If there is no such group.
    pub fn receiver(&self, group: usize, position: u64) -> Result<Receiver, MulticastError> {
        if group >= self.groups {
            return Err(MulticastError::NoSuchGroup { group, groups: self.groups });
        }
        Ok(Receiver { client: self.client.clone(), group, page: Sequence::starting_at(position) })
    }
}

/// Says when a message has its place in all its groups: a future for any executor, which can also
/// be [waited for](Self::wait).
#[must_use = "only the receipt tells whether the message was multicast"]
pub struct Receipt(Result<Call<Sequence>, MulticastError>);

impl Receipt {
    /// Blocks until the message has its place.
    ///
    /// # Errors
    ///
    /// After [`Error::Unknown`](crate::Error::Unknown) it may be delivered; after any other it is not.
    pub fn wait(self) -> Result<(), MulticastError> {
        Ok(self.0?.wait().map(drop)?)
    }
}

impl Future for Receipt {
    type Output = Result<(), MulticastError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let call = self.0.as_mut().map_err(|error| error.clone())?;
        Pin::new(call).poll(context).map(|reply| Ok(reply.map(drop)?))
    }
}

/// Delivers one group's messages, in order.
pub struct Receiver {
    client: Client<Multicast>,
    group: usize,
    /// Fetched, and not yet delivered.
    page: Sequence,
}

impl Receiver {
    /// The position of the next message. Save it with the messages' effects, to go on from there.
    pub fn position(&self) -> u64 {
        self.page.first
    }

    /// The next message, or `None` if there has been none for `patience`. It polls: in an idle group,
    /// a message waits for up to 10 ms.
    ///
    /// # Errors
    ///
    /// If messages were [missed](MulticastError::Missed), or the cluster does not answer within the
    /// endpoint's timeout. The receiver can go on after either.
    pub fn deliver(&mut self, patience: Duration) -> Result<Option<Delivery>, MulticastError> {
        let (started, mut pause) = (Instant::now(), PAUSE_MIN);
        while self.page.messages.is_empty() && !self.fetch()? {
            let Some(left) = patience.checked_sub(started.elapsed()) else { break };
            thread::sleep(pause.min(left));
            pause = PAUSE_MAX.min(2 * pause);
        }
        let position = self.position();
        let message = self.page.pop().map(Arc::unwrap_or_clone);
        Ok(message.map(|Message { groups, bytes }| Delivery { position, groups, message: bytes }))
    }

    /// Returns whether there is anything new.
    fn fetch(&mut self) -> Result<bool, MulticastError> {
        let from = self.position();
        self.page = self.client.call(Request::Fetch { group: self.group, from })?;
        match self.position() {
            to if to > from => Err(MulticastError::Missed { from, to }),
            _ => Ok(!self.page.messages.is_empty()),
        }
    }
}
