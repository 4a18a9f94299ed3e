//! The `SIOCETHTOOL` call, and the crate's only `unsafe`.
//!
//! Flow rules have no netlink interface, so the older call serves for everything. Its structures
//! are passed as 32-bit words, laid out as in `<linux/ethtool.h>` on a 64-bit kernel.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsRawFd as _;
use std::os::unix::net::UnixDatagram;

/// The size of `ethtool_drvinfo`, the largest of the commands' structures.
pub(crate) const WORDS: usize = 49;
/// The word of `ethtool_rxnfc` that says how many rule locations may follow it.
pub(crate) const RULE_COUNT: usize = 46;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Command {
    GetDriver = 0x03,
    GetCoalescing = 0x0e,
    SetCoalescing = 0x0f,
    GetFlags = 0x25,
    SetFlags = 0x26,
    CountRules = 0x2e,
    GetRule = 0x2f,
    ListRules = 0x30,
    DeleteRule = 0x31,
    InsertRule = 0x32,
    GetChannels = 0x3c,
    SetChannels = 0x3d,
}

pub(crate) fn ethtool(interface: &str, command: Command, words: &mut [u32]) -> io::Result<()> {
    assert!(words.len() >= WORDS);
    assert!(
        command != Command::ListRules || (words[RULE_COUNT] as usize) < words.len() - RULE_COUNT
    );
    words[0] = command as u32;

    let mut name = [0; libc::IFNAMSIZ];
    if interface.len() >= name.len() {
        return Err(io::Error::from_raw_os_error(libc::ENODEV));
    }
    for (letter, byte) in name.iter_mut().zip(interface.bytes()) {
        *letter = byte as libc::c_char;
    }
    let data = libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() };
    let mut request = libc::ifreq { ifr_name: name, ifr_ifru: data };

    // Any socket will do: it only tells the kernel which network namespace is meant.
    let socket = UnixDatagram::unbound()?;
    // SAFETY: `request` and `words` outlive the call, and the name ends in a zero. The kernel
    // touches no more of `words` than the command's structure and, for `ListRules`, the stated
    // number of locations behind it. The assertions above leave room for both.
    match unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}
