//! Ethernet frames in and out. smoltcp sees only their IP packets, as ARP is the kernel's.

use std::net::SocketAddrV4;

use smoltcp::phy::{self, Checksum, Device, DeviceCapabilities, Medium};
use smoltcp::time::Instant;
use smoltcp::wire::{IpProtocol, Ipv4Packet, TcpPacket, checksum};

use super::queue::Transmitter;
use super::setup::Endpoint;
use crate::interface::Mac;

const HEADER_BYTES: usize = 14;
const FRAME_BYTES_MIN: usize = 60;
/// Larger packets would need frames in several parts.
const MTU_MAX: usize = 1500;
const ETHER_TYPE_IPV4: [u8; 2] = [0x08, 0x00];

/// A TCP segment with correct checksums.
pub(super) struct Segment<'a> {
    /// The neighbour that it came through.
    pub(super) sender: Mac,
    pub(super) source: SocketAddrV4,
    pub(super) destination: SocketAddrV4,
    /// Whether it asks for a new connection.
    pub(super) opens: bool,
    pub(super) resets: bool,
    pub(super) packet: &'a [u8],
}

impl<'a> Segment<'a> {
    /// `frame` has passed the XDP program, so it claims to be TCP over IPv4.
    pub(super) fn parse(frame: &'a [u8], on_veth: bool) -> Option<Segment<'a>> {
        let (header, packet) = frame.split_at_checked(HEADER_BYTES)?;
        let ip = Ipv4Packet::new_checked(packet).ok().filter(Ipv4Packet::verify_checksum)?;
        let tcp = TcpPacket::new_checked(ip.payload()).ok()?;
        let (from, to, length) = (ip.src_addr(), ip.dst_addr(), ip.payload().len() as u32);
        // A kernel that counts on its device to finish the checksum leaves just this part in the
        // field, and veth never finishes it.
        let started = checksum::pseudo_header_v4(&from, &to, IpProtocol::Tcp, length);
        let is_intact =
            on_veth && tcp.checksum() == started || tcp.verify_checksum(&from.into(), &to.into());
        is_intact.then_some(Segment {
            sender: *header[6..].first_chunk()?,
            source: SocketAddrV4::new(from, tcp.src_port()),
            destination: SocketAddrV4::new(to, tcp.dst_port()),
            opens: tcp.syn() && !tcp.ack() && !tcp.rst(),
            resets: tcp.rst(),
            packet,
        })
    }
}

/// The device that smoltcp is lent for one call: a way to one neighbour, and perhaps a packet.
pub(super) struct Wire<'a> {
    pub(super) endpoint: &'a Endpoint,
    pub(super) transmitter: Transmitter<'a>,
    pub(super) neighbour: Mac,
    pub(super) packet: Option<&'a [u8]>,
}

pub(super) struct Incoming<'a>(&'a [u8]);

pub(super) struct Outgoing<'a> {
    transmitter: Transmitter<'a>,
    from: Mac,
    to: Mac,
}

impl Wire<'_> {
    fn outgoing(&mut self) -> Outgoing<'_> {
        Outgoing {
            transmitter: self.transmitter.reborrow(),
            from: self.endpoint.mac,
            to: self.neighbour,
        }
    }
}

impl Device for Wire<'_> {
    type RxToken<'a>
        = Incoming<'a>
    where
        Self: 'a;
    type TxToken<'a>
        = Outgoing<'a>
    where
        Self: 'a;

    fn receive(&mut self, _: Instant) -> Option<(Incoming<'_>, Outgoing<'_>)> {
        Some((Incoming(self.packet.take()?), self.outgoing()))
    }

    fn transmit(&mut self, _: Instant) -> Option<Outgoing<'_>> {
        self.transmitter.has_room().then(|| self.outgoing())
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = Medium::Ip;
        capabilities.max_transmission_unit = self.endpoint.interface.mtu.min(MTU_MAX);
        // `Segment::parse` has checked those that come in.
        capabilities.checksum.ipv4 = Checksum::Tx;
        capabilities.checksum.tcp = Checksum::Tx;
        capabilities
    }
}

impl phy::RxToken for Incoming<'_> {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(self.0)
    }
}

impl phy::TxToken for Outgoing<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(mut self, length: usize, write: F) -> R {
        self.transmitter.send(FRAME_BYTES_MIN.max(HEADER_BYTES + length), |frame| {
            let (header, rest) = frame.split_at_mut(HEADER_BYTES);
            header[..6].copy_from_slice(&self.to);
            header[6..12].copy_from_slice(&self.from);
            header[12..].copy_from_slice(&ETHER_TYPE_IPV4);
            let (packet, padding) = rest.split_at_mut(length);
            padding.fill(0);
            // The frame still holds an older packet, whose header bits must not show through.
            packet.iter_mut().take(40).for_each(|byte| *byte = 0);
            write(packet)
        })
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    const FROM: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);
    const TO: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);

    fn frame(finish: impl Fn(&mut TcpPacket<&mut [u8]>)) -> Vec<u8> {
        let mut frame = vec![0; HEADER_BYTES + 44];
        let mut ip = Ipv4Packet::new_unchecked(&mut frame[HEADER_BYTES..]);
        ip.set_version(4);
        ip.set_header_len(20);
        ip.set_total_len(44);
        ip.set_src_addr(FROM);
        ip.set_dst_addr(TO);
        ip.fill_checksum();
        let mut tcp = TcpPacket::new_unchecked(ip.payload_mut());
        tcp.set_header_len(20);
        finish(&mut tcp);
        frame
    }

    #[test]
    fn a_damaged_or_cut_packet_is_refused() {
        let whole = frame(|tcp| tcp.fill_checksum(&FROM.into(), &TO.into()));
        assert!(Segment::parse(&whole, false).is_some());
        for index in 0..whole.len() {
            assert!(Segment::parse(&whole[..index], true).is_none());
            let mut damaged = whole.clone();
            damaged[index] ^= 1;
            assert_eq!(Segment::parse(&damaged, true).is_some(), index < HEADER_BYTES);
        }
    }

    #[test]
    fn an_unfinished_checksum_passes_only_on_veth() {
        let started = checksum::pseudo_header_v4(&FROM, &TO, IpProtocol::Tcp, 24);
        let unfinished = frame(|tcp| tcp.set_checksum(started));
        assert!(Segment::parse(&unfinished, true).is_some());
        assert!(Segment::parse(&unfinished, false).is_none());
    }
}
