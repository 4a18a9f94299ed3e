//! The echoes over `psmr-transport`.

use std::io;
use std::net::SocketAddr;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::time::{Duration, Instant};

use psmr_local::Error;
use psmr_transport::{Event, Io, Network, Options, Transport};

use super::echo::{Client, Figures};
use super::link::{Host, Link};

/// How late a thread that sleeps can notice that the run is over.
const NAP: Duration = Duration::from_millis(20);
/// Longer than any round trip, so that a thread which busy-polls never sleeps.
const BUSY_POLL: Duration = Duration::from_millis(10);
const SILENCE_MAX: Duration = Duration::from_secs(30);

/// What a thread does while nothing has arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Wait {
    Sleep,
    /// The kernel polls the device's queue, as with `busy_poll_us` in a cluster file.
    Napi,
    /// The thread polls without a timeout, as with `poll = "busy"`.
    Spin,
}

/// Fails if this back end, or this way to wait, is not to be had.
pub(super) fn check(link: &Link, io: Io, wait: Wait) -> Result<(), Error> {
    link.client.run("open a transport", || open(&link.client, io, wait).map(drop))
}

pub(super) fn run(link: &Link, io: Io, wait: Wait, client: Client) -> Result<Figures, Error> {
    let timeout = if wait == Wait::Spin { Duration::ZERO } else { NAP };
    let (announce, announced) = mpsc::channel();
    let (running, ended) = mpsc::channel::<()>();
    link.run(
        move || {
            let mut transport = open(&link.server, io, wait)?;
            let _ = announce.send(transport.listen((link.server.address, 0).into())?);
            serve(&mut *transport, timeout, &ended)
        },
        move || {
            let _running = running;
            let server = announced.recv().map_err(io::Error::other)?;
            exchange(&mut *open(&link.client, io, wait)?, server, timeout, client)
        },
    )
}

fn open(host: &Host, io: Io, wait: Wait) -> io::Result<Box<dyn Transport>> {
    let busy_poll = if wait == Wait::Napi { BUSY_POLL } else { Duration::ZERO };
    psmr_transport::open(
        Options::default().with_io(io).with_binding(host.binding()).with_busy_poll(busy_poll),
    )
}

fn serve(transport: &mut dyn Transport, timeout: Duration, ended: &Receiver<()>) -> io::Result<()> {
    while ended.try_recv() == Err(TryRecvError::Empty) {
        transport.poll(timeout, &mut |network, event| {
            if let Event::Message { connection, bytes } = event
                && network.send(connection, &[bytes]).is_err()
            {
                network.abort(connection);
            }
        })?;
    }
    Ok(())
}

fn exchange(
    transport: &mut dyn Transport,
    server: SocketAddr,
    timeout: Duration,
    mut client: Client,
) -> io::Result<Figures> {
    for _ in 0..client.load.connections {
        transport.connect(&server.into());
    }
    let mut silent_since = None;
    loop {
        let mut outcome = None;
        transport.poll(timeout, &mut |network, event| {
            if !matches!(outcome, Some(Err(_))) {
                outcome = Some(handle(&mut client, network, event));
            }
        })?;
        if outcome.transpose()?.is_some() {
            silent_since = None;
        } else if silent_since.get_or_insert_with(Instant::now).elapsed() > SILENCE_MAX {
            return Err(io::ErrorKind::TimedOut.into());
        }
        if let Some(figures) = client.figures() {
            return Ok(figures);
        }
    }
}

fn handle(client: &mut Client, network: &mut dyn Network, event: Event<'_>) -> io::Result<()> {
    let connection = event.connection();
    let mut send = |bytes: &[u8]| network.send(connection, &[bytes]).map_err(io::Error::other);
    match event {
        Event::Message { bytes, .. } => send(client.answer(bytes)?),
        Event::Closed { reason, .. } => Err(io::Error::other(reason.to_string())),
        _ => client.open(send),
    }
}
