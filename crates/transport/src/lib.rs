//! Framed messages over TCP for one thread, and its synced writes to files, on io_uring, AF_XDP
//! or epoll.
//!
//! A thread [`open`]s a [`Transport`], listens and dials, and calls [`Transport::poll`] in a loop:
//!
//! ```
//! use std::time::Duration;
//! use psmr_transport::{Event, Options};
//!
//! let mut transport = psmr_transport::open(Options::default())?;
//! let address = transport.listen("127.0.0.1:0".parse()?)?;
//! transport.connect(&address.into());
//!
//! let mut heard = Vec::new();
//! while heard.is_empty() {
//!     transport.poll(Duration::from_secs(1), &mut |network, event| match event {
//!         Event::Connected { connection } => network.send(connection, &[b"hello"]).unwrap(),
//!         Event::Message { bytes, .. } => heard = bytes.to_vec(),
//!         _ => {}
//!     })?;
//! }
//! assert_eq!(heard, b"hello");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! With [`Options::tls`], the same code runs over mutual TLS. A [`Requester`] matches replies with
//! requests, and [`Transport::poll_timeout`] leaves the waiting to another event loop. The feature
//! `tokio` adds a module of that name, which does both under Tokio.
//!
//! For a transport per core, give each thread a [`Binding`] of its own. With [`Io::Xdp`] its
//! packets then bypass the kernel, which so far has run only on virtual devices:
//!
//! ```no_run
//! use psmr_transport::{Binding, Io, Options};
//!
//! let binding = Binding::default()
//!     .with_address("10.0.0.1".parse()?)
//!     .with_interface("eth1")
//!     .with_queue(3)
//!     .with_local_ports(17920..=18431);
//! let transport = psmr_transport::open(Options::default().with_io(Io::Xdp).with_binding(binding))?;
//! println!("packets arrive on the queues {:?}", transport.arrivals().queues);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![cfg_attr(not(feature = "xdp"), expect(dead_code, reason = "only AF_XDP uses some shared parts"))]

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("psmr-transport needs 64-bit Linux");

mod address;
mod arrivals;
mod backend;
mod binding;
mod driver;
mod engine;
mod epoll;
mod file;
mod frame;
mod interface;
mod netlink;
mod network;
mod options;
mod requests;
mod slab;
mod socket;
mod sys;
mod tls;
#[cfg(feature = "tokio")]
pub mod tokio;
mod uring;
mod waker;
#[cfg(feature = "xdp")]
mod xdp;

use std::io;
use std::sync::Once;

pub use address::{Address, ParseAddressError};
pub use arrivals::{Arrivals, XdpArrivals};
pub use backend::{Backend, Io, ParseIoError};
pub use binding::Binding;
pub use network::{CloseReason, ConnectionId, Event, Network, SendError, Transport};
pub use options::Options;
pub use requests::{ReplyTo, RequestError, RequestId, Requester};
#[doc(hidden)]
pub use tls::Certificate;
pub use tls::{CredentialsError, Tls};
pub use waker::Waker;

use engine::Engine;
use epoll::Epoll;
use uring::Uring;

/// Opens a transport for the calling thread.
///
/// Where io_uring cannot be used, [`Io::Uring`] fails with the reason and the likely fix.
/// [`Io::Auto`] logs them as a warning, once per process, and uses epoll. It never picks
/// [`Io::Xdp`], which may wait a few seconds for the last user of its queue to let go, and
/// which fails without the default feature `xdp`.
pub fn open(mut options: Options) -> io::Result<Box<dyn Transport>> {
    static FALLBACK_WARNING: Once = Once::new();

    options.normalize()?;
    // Host name look-ups need a waker even if the caller does not.
    let waker = options.waker.take().map_or_else(Waker::new, Ok)?;
    #[cfg(not(feature = "xdp"))]
    if options.io == Io::Xdp {
        let cause = "this program was built without AF_XDP; choose another `io`, or build it with \
                     the feature `xdp`";
        return Err(io::Error::new(io::ErrorKind::Unsupported, cause));
    }
    let interface = options.binding.check(options.io)?;
    #[cfg(feature = "xdp")]
    if options.io == Io::Xdp {
        let driver = xdp::Xdp::new(&options.binding, interface.as_ref(), &waker)?;
        return Ok(Engine::open(driver, waker, options, interface)?);
    }
    if options.io != Io::Epoll {
        match Uring::new(&waker, options.zero_copy_bytes_min) {
            Ok(driver) => return Ok(Engine::open(driver, waker, options, interface)?),
            Err(error) if options.io == Io::Uring => return Err(error),
            Err(error) => FALLBACK_WARNING.call_once(|| tracing::warn!("using epoll, as {error}")),
        }
    }
    Ok(Engine::open(Epoll::new(&waker)?, waker, options, interface)?)
}

/// Opens a transport that may move between threads, as the tasks of a work-stealing runtime do.
///
/// It uses epoll, also for [`Io::Auto`], and fails if another back end is asked for.
pub fn open_send(mut options: Options) -> io::Result<Box<dyn Transport + Send>> {
    if !matches!(options.io, Io::Auto | Io::Epoll) {
        let cause = format!(
            "a transport on {} cannot move between threads; use epoll, or `open`",
            options.io
        );
        return Err(io::Error::new(io::ErrorKind::Unsupported, cause));
    }
    options.normalize()?;
    let waker = options.waker.take().map_or_else(Waker::new, Ok)?;
    let interface = options.binding.check(Io::Epoll)?;
    Ok(Engine::open(Epoll::new(&waker)?, waker, options, interface)?)
}
