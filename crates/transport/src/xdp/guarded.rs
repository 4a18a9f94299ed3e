//! A smoltcp socket, kept from the inputs that make it panic, lose bytes or stall.

use smoltcp::iface::{Interface, PollResult, SocketHandle, SocketSet};
use smoltcp::phy::Device;
use smoltcp::socket::tcp::{Socket, State};
use smoltcp::time::Instant;
use smoltcp::wire::{Ipv4Packet, TcpPacket, TcpSeqNumber};

/// Far beyond any window, and far short of where sequence numbers wrap around.
const DISTANCE_MAX: u32 = 1 << 30;

pub(super) struct Guarded {
    /// A set of one, because smoltcp goes through a whole set for every packet.
    set: SocketSet<'static>,
    handle: SocketHandle,
    /// The number of the peer's last byte that was read, or else of its SYN.
    read: TcpSeqNumber,
}

impl Guarded {
    pub(super) fn new(socket: Socket<'static>) -> Guarded {
        let mut set = SocketSet::new(Vec::with_capacity(1));
        Guarded { handle: set.add(socket), set, read: TcpSeqNumber::default() }
    }

    pub(super) fn socket(&mut self) -> &mut Socket<'static> {
        self.set.get_mut(self.handle)
    }

    pub(super) fn view(&self) -> &Socket<'static> {
        self.set.get(self.handle)
    }

    /// Has `feed` give smoltcp what it can take of `packet`, whose headers must be sound.
    pub(super) fn receive(
        &mut self,
        packet: &[u8],
        mut feed: impl FnMut(&[u8], &mut SocketSet<'static>),
    ) {
        let payload = Ipv4Packet::new_unchecked(packet).payload();
        let number = TcpPacket::new_unchecked(payload).seq_number();
        if matches!(self.view().state(), State::Listen | State::SynSent) {
            self.read = number;
        }
        // An end that meets a full window turns smoltcp's window inside out. It would then take a
        // segment that is half the number space away to be within it, and panic.
        if number.0.wrapping_sub(self.read.0).unsigned_abs() > DISTANCE_MAX {
            return;
        }
        match split_off_end(packet) {
            Some(parts) => parts.iter().for_each(|part| feed(part, &mut self.set)),
            None => feed(packet, &mut self.set),
        }
    }

    /// Appends all the bytes that have arrived.
    pub(super) fn read(&mut self, received: &mut Vec<u8>) {
        self.read += self.view().recv_queue();
        let mut take = |bytes: &mut [u8]| (bytes.len(), received.extend_from_slice(bytes));
        while self.view().can_recv() && self.socket().recv(&mut take).is_ok() {}
    }

    /// Sends all that may be sent, and says when there will be more.
    pub(super) fn transmit(
        &mut self,
        tcp: &mut Interface,
        device: &mut impl Device,
        now: Instant,
    ) -> Option<Instant> {
        // If a fast retransmission finds the device full, smoltcp forgets it and its timer.
        while device.transmit(now).is_some()
            && tcp.poll_egress(now, device, &mut self.set) != PollResult::None
        {}
        tcp.poll_at(now, &self.set)
    }
}

/// If the packet carries both bytes and the end of the stream: one with the bytes, and one with the
/// end. Their checksums are not updated.
///
/// smoltcp cuts off the bytes that it takes to be beyond its window, but accepts the end all the
/// same. And its keepalives announce more window than it remembers.
fn split_off_end(packet: &[u8]) -> Option<[Vec<u8>; 2]> {
    let ip = Ipv4Packet::new_unchecked(packet);
    let (tcp_start, tcp) = (usize::from(ip.header_len()), TcpPacket::new_unchecked(ip.payload()));
    if !tcp.fin() || tcp.payload().is_empty() {
        return None;
    }
    let mut bytes = packet.to_vec();
    TcpPacket::new_unchecked(&mut bytes[tcp_start..]).set_fin(false);

    let headers = tcp_start + usize::from(tcp.header_len());
    let mut end = packet[..headers].to_vec();
    Ipv4Packet::new_unchecked(&mut end).set_total_len(headers as u16);
    let mut end_tcp = TcpPacket::new_unchecked(&mut end[tcp_start..]);
    end_tcp.set_seq_number(tcp.seq_number() + tcp.payload().len());
    end_tcp.set_psh(false);
    Some([bytes, end])
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use smoltcp::iface::Config;
    use smoltcp::phy::{self, ChecksumCapabilities, DeviceCapabilities, Medium};
    use smoltcp::socket::tcp::SocketBuffer;
    use smoltcp::wire::{HardwareAddress, IpCidr, IpProtocol, Ipv4Repr};

    use super::*;

    const OURS: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
    const PEER: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);
    const WINDOW: usize = 1000;
    const NOW: Instant = Instant::ZERO;
    const FIN: u8 = 0x01;
    const SYN: u8 = 0x02;
    const ACK: u8 = 0x10;

    #[derive(Default)]
    struct Cable {
        incoming: Option<Vec<u8>>,
        sent: Vec<Vec<u8>>,
        is_full: bool,
    }

    struct Token<T>(T);

    impl phy::RxToken for Token<Vec<u8>> {
        fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
            read(&self.0)
        }
    }

    impl phy::TxToken for Token<&mut Vec<Vec<u8>>> {
        fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, length: usize, write: F) -> R {
            write(self.0.push_mut(vec![0; length]))
        }
    }

    impl Device for Cable {
        type RxToken<'a> = Token<Vec<u8>>;
        type TxToken<'a> = Token<&'a mut Vec<Vec<u8>>>;

        fn receive(&mut self, _: Instant) -> Option<(Self::RxToken<'_>, Self::TxToken<'_>)> {
            Some((Token(self.incoming.take()?), Token(&mut self.sent)))
        }

        fn transmit(&mut self, _: Instant) -> Option<Self::TxToken<'_>> {
            (!self.is_full).then_some(Token(&mut self.sent))
        }

        fn capabilities(&self) -> DeviceCapabilities {
            let mut capabilities = DeviceCapabilities::default();
            (capabilities.medium, capabilities.max_transmission_unit) = (Medium::Ip, 1500);
            capabilities.checksum = ChecksumCapabilities::ignored();
            capabilities
        }
    }

    /// A connection whose peer the test plays. The peer's first byte has the number 1.
    struct Fixture {
        guarded: Guarded,
        tcp: Interface,
        cable: Cable,
        /// What the peer acknowledges.
        acknowledged: TcpSeqNumber,
    }

    impl Fixture {
        fn new() -> Fixture {
            let mut cable = Cable::default();
            let mut tcp = Interface::new(Config::new(HardwareAddress::Ip), &mut cable, NOW);
            tcp.update_ip_addrs(|addresses| addresses.extend([IpCidr::new(OURS.into(), 0)]));
            let buffer = || SocketBuffer::new(vec![0; WINDOW]);
            let mut guarded = Guarded::new(Socket::new(buffer(), buffer()));
            guarded.socket().listen(1).unwrap();
            let mut fixture = Fixture { guarded, tcp, cable, acknowledged: TcpSeqNumber(0) };
            fixture.hear(SYN, 0, &[]);
            fixture.acknowledged = fixture.transmit()[0] + 1;
            fixture.hear(ACK, 1, &[]);
            fixture
        }

        fn hear(&mut self, flags: u8, number: u32, bytes: &[u8]) {
            let mut packet = [&[0; 40], bytes].concat();
            let (next_header, payload_len) = (IpProtocol::Tcp, 20 + bytes.len());
            Ipv4Repr { src_addr: PEER, dst_addr: OURS, next_header, payload_len, hop_limit: 64 }
                .emit(&mut Ipv4Packet::new_unchecked(&mut packet), &Default::default());
            packet[33] = flags;
            let mut tcp = TcpPacket::new_unchecked(&mut packet[20..]);
            tcp.set_src_port(2);
            tcp.set_dst_port(1);
            tcp.set_header_len(20);
            tcp.set_window_len(u16::MAX);
            tcp.set_seq_number(TcpSeqNumber(number.cast_signed()));
            tcp.set_ack_number(self.acknowledged);
            self.guarded.receive(&packet, |packet, set| {
                self.cable.incoming = Some(packet.to_vec());
                self.tcp.poll_ingress_single(NOW, &mut self.cable, set);
            });
        }

        /// The numbers of the segments that leave.
        fn transmit(&mut self) -> Vec<TcpSeqNumber> {
            self.guarded.transmit(&mut self.tcp, &mut self.cable, NOW);
            let number = |packet: Vec<u8>| TcpPacket::new_unchecked(&packet[20..]).seq_number();
            self.cable.sent.drain(..).map(number).collect()
        }

        fn read(&mut self) -> Vec<u8> {
            let mut received = Vec::new();
            self.guarded.read(&mut received);
            received
        }
    }

    #[test]
    fn a_distant_segment_is_ignored_after_an_end_at_a_full_window() {
        let end = 1 + WINDOW as u32;
        for distant in (end - 2..end + 2).map(|near| near + (1 << 31)) {
            for bytes in [&[][..], &[8]] {
                let mut fixture = Fixture::new();
                fixture.hear(ACK, 1, &[7; WINDOW]);
                fixture.hear(ACK | FIN, end, &[]);
                fixture.hear(ACK, distant, bytes);
                assert_eq!(fixture.guarded.view().state(), State::CloseWait);
                assert_eq!(fixture.read(), [7; WINDOW]);
                assert_eq!(fixture.guarded.read, TcpSeqNumber(WINDOW as i32));
            }
        }
    }

    #[test]
    fn an_end_behind_bytes_beyond_the_window_is_not_taken() {
        let mut fixture = Fixture::new();
        fixture.hear(ACK | FIN, 1, &[7; WINDOW + 1]);
        assert_eq!(
            (fixture.read().len(), fixture.guarded.view().state()),
            (WINDOW, State::Established)
        );
        fixture.transmit();
        fixture.hear(ACK | FIN, 1 + WINDOW as u32, &[7]);
        assert_eq!((fixture.read().len(), fixture.guarded.view().state()), (1, State::CloseWait));
    }

    #[test]
    fn a_fast_retransmission_waits_for_a_full_device() {
        let mut fixture = Fixture::new();
        fixture.guarded.socket().send_slice(b"lost").unwrap();
        assert_eq!(fixture.transmit(), [fixture.acknowledged]);
        (0..3).for_each(|_| fixture.hear(ACK, 1, &[]));
        fixture.cable.is_full = true;
        assert_eq!(fixture.transmit(), []);
        fixture.cable.is_full = false;
        assert_eq!(fixture.transmit(), [fixture.acknowledged]);
    }
}
