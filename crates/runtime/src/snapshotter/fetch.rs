//! Fetches a snapshot from another replica, trying each in turn.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use psmr_storage::snapshot::{Decoder, Writer};
use psmr_transport::{ConnectionId, Event, Network};

use crate::context::NodeContext;
use crate::folder::{CHECKPOINT, StorageError};
use crate::replica::{LoadError, Loader, Snapshot};
use crate::security;
use crate::service::Service;
use crate::support::ThrottledLog;
use crate::wire::{Caller, Frame, Hello};

/// How long a donor may be silent. This doubles while attempts end in silence, because a donor says
/// nothing while it encodes one large piece.
const SILENCE_MAX: Duration = Duration::from_secs(1);
const RETRY_AFTER: Duration = Duration::from_millis(100);
/// How long to wait for every stream to feed this node. A snapshot is of use only if all that follows
/// it arrives too.
const FEED_PATIENCE: Duration = Duration::from_secs(1);

pub(super) struct Fetcher<S: Service> {
    attempt: Option<Attempt<S>>,
    /// Counts through the donors.
    turn: usize,
    silences: u32,
    retry_at: Duration,
    halted_at: Option<Duration>,
    warnings: ThrottledLog,
}

struct Attempt<S: Service> {
    donor: String,
    connection: ConnectionId,
    decoder: Decoder,
    loader: Loader<S>,
    /// The snapshot becomes this node's checkpoint as it arrives.
    writer: Option<Writer>,
    bytes: u64,
    /// When the donor was last heard, and the bytes that had arrived by then.
    heard_at: Duration,
    received: u64,
    failure: Option<Failure>,
}

enum Failure {
    Donor(LoadError),
    Disk(psmr_storage::Error),
}

impl<S: Service> Default for Fetcher<S> {
    fn default() -> Self {
        let (turn, silences, retry_at, warnings) = Default::default();
        Self { attempt: None, turn, silences, retry_at, halted_at: None, warnings }
    }
}

impl<S: Service> Fetcher<S> {
    pub(super) fn handle(
        &mut self,
        network: &mut dyn Network,
        event: Event<'_>,
        context: &NodeContext<S>,
        now: Duration,
    ) {
        let going = |attempt: &&mut Attempt<S>| {
            attempt.connection == event.connection() && !attempt.is_over()
        };
        let Some(attempt) = self.attempt.as_mut().filter(going) else { return };
        attempt.heard_at = now;
        match event {
            Event::Connected { connection } | Event::Accepted { connection, .. } => {
                let (terms, to) = (context.terms.clone(), (attempt.donor.clone(), 0));
                Hello { terms, to, caller: Caller::Admin }.send(network, connection);
                let cluster = context.formed().unwrap_or_default();
                Frame::AskSnapshot { cluster, backup: None }.post(network, connection, &[]);
            }
            Event::Message { bytes, .. } => {
                attempt.failure = match Frame::decode(bytes) {
                    Some((Frame::Chunk, chunk)) => attempt.take(chunk).err(),
                    Some((Frame::Refused(refusal), _)) => {
                        Some(Failure::Donor(LoadError::Unsound(refusal.text())))
                    }
                    _ => None,
                };
                context.incoming_bytes.fetch_max(attempt.bytes, Relaxed);
            }
            Event::Closed { reason, .. } => {
                attempt.failure = Some(Failure::Donor(LoadError::Unsound(reason.to_string())))
            }
            _ => {}
        }
    }

    /// Gets on with fetching, and returns the snapshot and its size once it is here and durable.
    pub(super) fn turn(
        &mut self,
        network: &mut dyn Network,
        context: &NodeContext<S>,
        now: Duration,
    ) -> Result<Option<(Snapshot<S>, u64)>, StorageError> {
        if let Some(attempt) = &mut self.attempt {
            let received = network.received(attempt.connection);
            if std::mem::replace(&mut attempt.received, received) < received {
                attempt.heard_at = now;
            }
        }
        let patience = SILENCE_MAX * (1 << self.silences.min(5));
        let ends =
            |attempt: &mut Attempt<S>| attempt.is_over() || now > attempt.heard_at + patience;
        let Some(attempt) = self.attempt.take_if(ends) else {
            let halted_at = *self.halted_at.get_or_insert(now);
            let fed = context.is_fed() || now > halted_at + FEED_PATIENCE;
            if self.attempt.is_none() && now >= self.retry_at && fed {
                self.attempt = self.start(network, context, now)?;
            }
            return Ok(None);
        };
        network.close(attempt.connection);
        self.retry_at = now + RETRY_AFTER;
        let Attempt { donor, loader, writer, bytes, .. } = attempt;
        let loaded = match attempt.failure {
            Some(Failure::Disk(error)) => return Err(error.into()),
            Some(Failure::Donor(cause)) => Err(cause),
            None if attempt.decoder.is_finished() => loader.finish(),
            None => {
                self.silences += 1;
                Err("it is silent".into())
            }
        };
        match loaded {
            Ok(snapshot) => {
                writer.map_or(Ok(()), Writer::commit)?;
                tracing::info!("took on a snapshot of {bytes} bytes from node {donor}");
                (self.silences, self.halted_at) = (0, None);
                Ok(Some((snapshot, bytes)))
            }
            Err(LoadError::Incompatible(cause)) => {
                context
                    .stop_executing(&format!("the snapshot of node {donor} does not fit: {cause}"));
                Ok(None)
            }
            Err(cause) => {
                let text =
                    format!("this replica needs a snapshot, and got none from {donor}: {cause}");
                self.warnings.warn(text, now);
                Ok(None)
            }
        }
    }

    fn start(
        &mut self,
        network: &mut dyn Network,
        context: &NodeContext<S>,
        now: Duration,
    ) -> Result<Option<Attempt<S>>, StorageError> {
        let (mut donors, me) = (context.contacts(), &context.contact);
        donors
            .retain(|it| it.replica && it.name != me.name && !it.addresses.coincide(&me.addresses));
        self.turn += 1;
        let Some(place) = self.turn.checked_rem(donors.len()) else {
            let text = "this replica has lost its state, and there is no other to take it from";
            self.warnings.warn(text.into(), now);
            return Ok(None);
        };
        let donor = donors.swap_remove(place);
        Ok(Some(Attempt {
            connection: security::dial(network, &donor.name, &donor.addresses.of_worker(0)),
            donor: donor.name,
            decoder: Decoder::default(),
            loader: Loader::new(
                context.catalog.clone(),
                context.formed().unwrap_or_default(),
                context.cluster.workers,
                &context.numa,
            ),
            writer: context
                .disk
                .as_ref()
                .map(|disk| Writer::create(disk, CHECKPOINT))
                .transpose()?,
            bytes: 0,
            heard_at: now,
            received: 0,
            failure: None,
        }))
    }
}

impl<S: Service> Attempt<S> {
    fn is_over(&self) -> bool {
        self.failure.is_some() || self.decoder.is_finished()
    }

    fn take(&mut self, chunk: &[u8]) -> Result<(), Failure> {
        self.bytes += chunk.len() as u64;
        self.writer.as_mut().map_or(Ok(()), |writer| writer.write(chunk)).map_err(Failure::Disk)?;
        self.decoder.feed(chunk);
        while let Some(piece) =
            self.decoder.next_piece().map_err(|error| Failure::Donor(error.into()))?
        {
            self.loader.push(&piece).map_err(Failure::Donor)?;
        }
        Ok(())
    }
}
