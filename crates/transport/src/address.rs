//! Where to dial: a host and a port.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;
use std::{fmt, io};

/// A host (IPv4 address, `[IPv6]` address or name) and a port, written `host:port`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    /// In one spelling per host, so that equal addresses compare equal.
    host: String,
    port: u16,
}

/// Why a text is not an [`Address`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{text}` is not an address: {cause}")]
pub struct ParseAddressError {
    text: String,
    cause: &'static str,
}

impl Address {
    /// The host; an IPv6 address comes without its brackets.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// The port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The same host with another port.
    pub fn with_port(&self, port: u16) -> Address {
        Address { host: self.host.clone(), port }
    }

    /// Looks the host up, and returns at least one address. This blocks, so it is for start-up.
    pub fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        let failure = |kind, cause: &dyn fmt::Display| {
            io::Error::new(kind, format!("cannot resolve `{}`: {cause}", self.host))
        };
        match (self.host(), self.port).to_socket_addrs() {
            Ok(found) if found.len() > 0 => Ok(found.collect()),
            Ok(_) => Err(failure(io::ErrorKind::NotFound, &"it has no address")),
            Err(error) => Err(failure(error.kind(), &error)),
        }
    }

    /// The socket address, if it takes no look-up.
    pub(crate) fn literal(&self) -> Option<SocketAddr> {
        self.host.parse().ok().map(|ip: IpAddr| SocketAddr::new(ip, self.port))
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Address {
        Address { host: address.ip().to_string(), port: address.port() }
    }
}

impl FromStr for Address {
    type Err = ParseAddressError;

    fn from_str(text: &str) -> Result<Address, ParseAddressError> {
        parse(text).map_err(|cause| ParseAddressError { text: text.to_owned(), cause })
    }
}

fn parse(text: &str) -> Result<Address, &'static str> {
    if text.contains("://") {
        return Err("write host:port, without a scheme");
    }
    let (host, port) = text
        .rsplit_once(':')
        .filter(|(_, port)| !port.is_empty() && !port.ends_with(']'))
        .ok_or("the port is missing (write host:port)")?;
    let host = parse_host(host)?;
    let port = port.parse().map_err(|_| "the port must be a number from 0 to 65535")?;
    Ok(Address { host, port })
}

fn parse_host(host: &str) -> Result<String, &'static str> {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    if host.is_empty() {
        Err("the host is missing (write host:port)")
    } else if let Some(inner) = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        let ip: Ipv6Addr = inner.parse().map_err(|_| "the IPv6 address is malformed")?;
        Ok(ip.to_string())
    } else if host.contains(':') {
        Err("an IPv6 address goes in brackets, as in [::1]:7000")
    } else if host.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
        let ip: Ipv4Addr = host.parse().map_err(|_| "the IPv4 address is malformed")?;
        Ok(ip.to_string())
    } else if host.len() > 254 {
        Err("a host name has at most 253 characters")
    } else if host.strip_suffix('.').unwrap_or(host).split('.').all(is_label) {
        Ok(host.to_ascii_lowercase())
    } else {
        Err("a host name is made of letters, digits, `-` and `_`, with dots between its parts")
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Address { host, port } = self;
        let (open, close) = if host.contains(':') { ("[", "]") } else { ("", "") };
        formatter.pad(&format!("{open}{host}{close}:{port}"))
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_host_has_one_spelling() {
        for (text, shown) in [
            ("127.0.0.1:7000", "127.0.0.1:7000"),
            ("[0:0::1]:7000", "[::1]:7000"),
            ("Node-1.Example.:0", "node-1.example.:0"),
        ] {
            let address: Address = text.parse().unwrap();
            assert_eq!(address.to_string(), shown);
            assert_eq!(shown.parse(), Ok(address));
        }
    }

    #[test]
    fn errors_name_the_cause() {
        for (text, cause) in [
            ("", "port is missing"),
            ("node", "port is missing"),
            ("[::1]", "port is missing"),
            (":7000", "host is missing"),
            ("node:70000", "0 to 65535"),
            ("::1:7000", "brackets"),
            ("[::g]:7000", "IPv6 address is malformed"),
            ("127.0.1:7000", "IPv4 address is malformed"),
            ("my node:7000", "host name"),
            ("tcp://node:7000", "scheme"),
        ] {
            let error = text.parse::<Address>().unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
