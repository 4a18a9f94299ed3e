//! Sends every frame back.
//!
//! ```text
//! cargo run -p psmr-transport --example echo -- 127.0.0.1:7000
//! cargo run -p psmr-transport --example echo -- 10.0.0.1:7000 xdp eth1 0
//! ```

use std::env;
use std::error::Error;
use std::net::SocketAddr;
use std::process::ExitCode;
use std::time::Duration;

use psmr_transport::{Binding, Event, Options};

fn main() -> ExitCode {
    let Err(error) = serve();
    eprintln!("{error}\nusage: echo ADDRESS:PORT [IO [INTERFACE [QUEUE]]]");
    ExitCode::FAILURE
}

fn serve() -> Result<std::convert::Infallible, Box<dyn Error>> {
    let mut arguments = env::args().skip(1);
    let address: SocketAddr = arguments.next().ok_or("the address is missing")?.parse()?;
    let io = arguments.next().as_deref().unwrap_or("auto").parse()?;
    let mut binding = Binding::default().with_address(address.ip());
    binding.interface = arguments.next();
    binding.queue = arguments.next().map(|queue| queue.parse()).transpose()?;

    let mut transport = psmr_transport::open(Options::default().with_io(io).with_binding(binding))?;
    let address = transport.listen(address)?;
    println!("listening on {address}, with {}", transport.backend());
    loop {
        transport.poll(Duration::from_secs(1), &mut |network, event| match event {
            Event::Accepted { from, .. } => println!("{from} connected"),
            Event::Message { connection, bytes } => {
                // A peer that sends without reading fills its queue, and is let go.
                network.send(connection, &[bytes]).unwrap_or_else(|_| network.abort(connection));
            }
            Event::Closed { reason, .. } => println!("{reason}"),
            _ => {}
        })?;
    }
}
