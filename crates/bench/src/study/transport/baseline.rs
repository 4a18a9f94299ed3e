//! The echoes over Tokio's TCP, written for speed: a runtime of one thread on each side, a task for
//! each connection, no Nagle, and the transport's framing. A read takes all that has arrived, its
//! frames are handled where they lie, and all their answers leave in one write.

use std::cell::RefCell;
use std::io::{self, ErrorKind};
use std::net::{self, TcpListener};
use std::rc::Rc;

use psmr_local::Error;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::runtime::Builder;
use tokio::task::{JoinSet, LocalSet};

use super::echo::{Client, Figures, Load};
use super::link::Link;

const HEADER_BYTES: usize = size_of::<u32>();

pub(super) fn run(link: &Link, client: Client) -> Result<Figures, Error> {
    let load = client.load;
    let listener = link.server.run("listen", || TcpListener::bind((link.server.address, 0)))?;
    let connect = |_| Ok((net::TcpStream::connect(listener.local_addr()?)?, listener.accept()?.0));
    let (dialled, accepted) =
        link.client.run("connect", || (0..load.connections).map(connect).collect())?;
    link.run(
        || run_tasks(accepted, load, serve),
        || {
            let client = Rc::new(RefCell::new(client));
            run_tasks(dialled, load, |connection| exchange(connection, client.clone()))?;
            client.borrow().figures().ok_or(ErrorKind::UnexpectedEof.into())
        },
    )
}

/// Gives each stream a task, and ends with the first of them.
fn run_tasks<F: Future<Output = io::Result<()>> + 'static>(
    streams: Vec<net::TcpStream>,
    load: Load,
    task: impl Fn(Connection) -> F,
) -> io::Result<()> {
    let runtime = Builder::new_current_thread().enable_io().build()?;
    LocalSet::new().block_on(&runtime, async {
        let mut tasks = JoinSet::new();
        for stream in streams {
            tasks.spawn_local(task(Connection::new(stream, load)?));
        }
        tasks.join_next().await.unwrap_or(Ok(Ok(())))?
    })
}

async fn serve(mut connection: Connection) -> io::Result<()> {
    // The client ends the run by hanging up, and is the one to report any other trouble.
    while connection.turn(|frame, output| push(output, frame)).await.is_ok() {}
    Ok(())
}

async fn exchange(mut connection: Connection, client: Rc<RefCell<Client>>) -> io::Result<()> {
    client.borrow_mut().open(|message| push(&mut connection.output, message))?;
    while client.borrow().figures().is_none() {
        connection.turn(|echo, output| push(output, client.borrow_mut().answer(echo)?)).await?;
    }
    Ok(())
}

struct Connection {
    stream: TcpStream,
    input: Vec<u8>,
    output: Vec<u8>,
}

impl Connection {
    fn new(stream: net::TcpStream, load: Load) -> io::Result<Connection> {
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        // More than a window, since only after a short read does Tokio spare the one that would fail.
        let input = Vec::with_capacity(load.window * (HEADER_BYTES + load.message_bytes) + 1);
        Ok(Connection { stream: TcpStream::from_std(stream)?, input, output: Vec::new() })
    }

    /// Writes the output, reads once, and lets `handle` answer each whole frame.
    async fn turn(
        &mut self,
        mut handle: impl FnMut(&[u8], &mut Vec<u8>) -> io::Result<()>,
    ) -> io::Result<()> {
        self.stream.write_all(&self.output).await?;
        self.output.clear();
        if self.stream.read_buf(&mut self.input).await? == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        let mut rest = &self.input[..];
        while let Some((header, body)) = rest.split_first_chunk()
            && let Some((frame, next)) = body.split_at_checked(u32::from_le_bytes(*header) as usize)
        {
            handle(frame, &mut self.output)?;
            rest = next;
        }
        self.input.drain(..self.input.len() - rest.len());
        Ok(())
    }
}

fn push(output: &mut Vec<u8>, frame: &[u8]) -> io::Result<()> {
    let length = u32::try_from(frame.len()).map_err(io::Error::other)?;
    output.extend_from_slice(&length.to_le_bytes());
    output.extend_from_slice(frame);
    Ok(())
}
