//! Just enough netlink to ask the kernel about interfaces, routes and neighbours.

use std::io::{self, ErrorKind, Read};
use std::iter;

use socket2::{Domain, Socket, Type};

const HEADER_BYTES: usize = 16;
/// The kernel sends no datagram that is larger.
const DATAGRAM_BYTES_MAX: usize = 32 << 10;

pub(crate) struct Request(Vec<u8>);

impl Request {
    /// `fixed` is the structure that comes before the attributes in a message of this `kind`.
    pub(crate) fn new(kind: u16, flags: i32, fixed: &[u8]) -> Request {
        let flags = (flags | libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16;
        Request([&[0; 4][..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8], fixed].concat())
    }

    pub(crate) fn with(mut self, attribute: u16, value: &[u8]) -> Request {
        self.0.extend((4 + value.len() as u16).to_ne_bytes());
        self.0.extend(attribute.to_ne_bytes());
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    /// Returns the answers without their headers. The kernel has them ready when the send returns.
    pub(crate) fn ask(mut self, protocol: i32) -> io::Result<Vec<Vec<u8>>> {
        let length = self.0.len() as u32;
        self.0[..4].copy_from_slice(&length.to_ne_bytes());
        let domain = Domain::from(libc::AF_NETLINK);
        let mut socket = Socket::new(domain, Type::DGRAM.nonblocking(), Some(protocol.into()))?;
        socket.send(&self.0)?;

        let (mut answers, mut datagram) = (Vec::new(), vec![0; DATAGRAM_BYTES_MAX]);
        loop {
            let received = socket.read(&mut datagram)?;
            let mut rest = &datagram[..received];
            while let Some(length) = word(rest) {
                let body = rest.get(HEADER_BYTES..length as usize).ok_or(ErrorKind::InvalidData)?;
                let kind = i32::from(u16::from_ne_bytes([rest[4], rest[5]]));
                if kind == libc::NLMSG_ERROR || kind == libc::NLMSG_DONE {
                    return match word(body).unwrap_or(0).cast_signed() {
                        0 => Ok(answers),
                        code => Err(io::Error::from_raw_os_error(-code)),
                    };
                }
                answers.push(body.to_vec());
                rest = rest.get(length.next_multiple_of(4) as usize..).unwrap_or_default();
            }
        }
    }

    /// For a request with one answer, which starts with `FIXED` bytes before its attributes.
    pub(crate) fn ask_one<const FIXED: usize>(
        self,
        protocol: i32,
    ) -> io::Result<([u8; FIXED], Vec<u8>)> {
        let answer = self.ask(protocol)?.pop().unwrap_or_default();
        let (fixed, attributes) = answer.split_first_chunk().ok_or(ErrorKind::InvalidData)?;
        Ok((*fixed, attributes.to_vec()))
    }
}

/// The value of the attribute `wanted`.
pub(crate) fn attribute(mut attributes: &[u8], wanted: u16) -> Option<&[u8]> {
    let mut each = iter::from_fn(|| {
        let &[a, b, c, d] = attributes.first_chunk()?;
        let length = usize::from(u16::from_ne_bytes([a, b]));
        let value = attributes.get(4..length)?;
        attributes = attributes.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((u16::from_ne_bytes([c, d]) & libc::NLA_TYPE_MASK as u16, value))
    });
    each.find_map(|(kind, value)| (kind == wanted).then_some(value))
}

/// The value of an attribute that is a 32-bit number.
pub(crate) fn number(attributes: &[u8], wanted: u16) -> Option<u32> {
    word(attribute(attributes, wanted)?)
}

fn word(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}
