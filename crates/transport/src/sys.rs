//! The socket options and ioctls that our libraries lack.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

/// Reads a socket option of `N` bytes.
pub(crate) fn option<const N: usize>(
    socket: &impl AsRawFd,
    level: i32,
    name: i32,
) -> io::Result<[u8; N]> {
    let (mut value, mut length) = ([0; N], N as libc::socklen_t);
    // SAFETY: The kernel writes at most `length` bytes, and any bytes make a valid array.
    check(unsafe {
        libc::getsockopt(socket.as_raw_fd(), level, name, value.as_mut_ptr().cast(), &mut length)
    })?;
    Ok(value)
}

pub(crate) fn set_epoll_busy_poll(epoll: &impl AsRawFd, micros: u32) -> io::Result<()> {
    // A budget of zero stands for the kernel's default.
    let parameters = libc::epoll_params {
        busy_poll_usecs: micros,
        busy_poll_budget: 0,
        prefer_busy_poll: 1,
        __pad: 0,
    };
    // SAFETY: The request reads one `epoll_params`.
    check(unsafe { libc::ioctl(epoll.as_raw_fd(), libc::EPIOCSPARAMS, &raw const parameters) })
}

/// The receive queues that the interface's driver has switched on.
pub(crate) fn receive_queues(interface: &str) -> io::Result<u32> {
    const ETHTOOL_GCHANNELS: u32 = 0x3c;
    let [.., receiving, _sending, _other, combined] = ethtool(interface, ETHTOOL_GCHANNELS)?;
    Ok(receiving + combined)
}

/// Whether the interface can pick a receive queue by port.
pub(crate) fn has_ntuple_filters(interface: &str) -> io::Result<bool> {
    const ETHTOOL_GFLAGS: u32 = 0x25;
    const ETH_FLAG_NTUPLE: u32 = 1 << 27;
    let [_, flags, ..] = ethtool(interface, ETHTOOL_GFLAGS)?;
    Ok(flags & ETH_FLAG_NTUPLE != 0)
}

/// Runs one of the two commands above, whose answers take nine words and two.
fn ethtool(interface: &str, command: u32) -> io::Result<[u32; 9]> {
    let mut words = [command, 0, 0, 0, 0, 0, 0, 0, 0];
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() },
    };
    for (slot, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *slot = byte as libc::c_char;
    }
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    // SAFETY: The name is terminated, and `words` has room for the answer to either command.
    check(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) })?;
    Ok(words)
}

fn check(result: i32) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
