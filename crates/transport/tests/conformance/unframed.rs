//! Connections that speak a protocol of their own.

use std::io::{Read, Write};
use std::net::Shutdown;

use psmr_transport::{ConnectionId, Io, Options};

use crate::harness::{Endpoint, any_port};

crate::on_each_back_end!(
    bytes_pass_as_they_are_and_a_half_closed_peer_is_answered,
    a_pause_holds_back_the_bytes_and_then_their_end,
    they_have_a_limit_of_their_own,
);

fn unframed(io: Io) -> Endpoint {
    let mut endpoint = Endpoint::new(io);
    endpoint.address = endpoint.listen_unframed(any_port(), 8).unwrap();
    endpoint
}

fn read_to_end(endpoint: &mut Endpoint, connection: ConnectionId) -> Vec<u8> {
    let pieces = std::iter::repeat_with(|| endpoint.message(connection));
    pieces.take_while(|piece| !piece.is_empty()).flatten().collect()
}

fn bytes_pass_as_they_are_and_a_half_closed_peer_is_answered(io: Io) {
    let mut endpoint = unframed(io);
    let (connection, mut peer) = endpoint.visitor();
    peer.write_all(b"PING\r\n").unwrap();
    peer.shutdown(Shutdown::Write).unwrap();
    assert_eq!(read_to_end(&mut endpoint, connection), b"PING\r\n");
    endpoint.expect_silence();

    endpoint.send(connection, &[b"+PO", b"NG"]).unwrap();
    endpoint.close(connection);
    let mut answer = String::new();
    endpoint.during(|| peer.read_to_string(&mut answer).unwrap());
    assert_eq!(answer, "+PONG");
}

fn a_pause_holds_back_the_bytes_and_then_their_end(io: Io) {
    let mut endpoint = unframed(io);
    let (connection, mut peer) = endpoint.visitor();
    endpoint.expect_silence();
    peer.write_all(b"held").unwrap();
    peer.shutdown(Shutdown::Write).unwrap();
    endpoint.pause(connection);
    endpoint.expect_silence();
    endpoint.resume(connection);
    assert_eq!(read_to_end(&mut endpoint, connection), b"held");
}

fn they_have_a_limit_of_their_own(io: Io) {
    let mut endpoint = Endpoint::with(Options::default().with_io(io).with_connections_max(1));
    let framed = endpoint.address;
    endpoint.address = endpoint.listen_unframed(any_port(), 2).unwrap();
    let _admitted = [endpoint.visitor(), endpoint.visitor()];
    let mut third = endpoint.knock();
    assert_eq!(endpoint.during(|| third.read(&mut [0]).unwrap_or(0)), 0);

    endpoint.address = framed;
    endpoint.visitor();
}
