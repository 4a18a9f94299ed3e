//! Clients that wait for an element, an event or the store's version.

use psmr_runtime::Error;

use super::*;
use crate::Bytes;
use crate::redis::limits::READ_AHEAD_BYTES_MAX;
use crate::redis_commands::blocking::{BlockingRequest, Served, Turn, Waiter};
use crate::redis_commands::inbox::InboxResponse;
use crate::redis_commands::request::{Request, RequestKind};
use crate::redis_commands::value::Protocol;
use crate::redis_commands::{Call, Spec};
use crate::store::channels::{Delivery, Message};

/// The first tag of a `client`.
fn first(client: u32) -> u64 {
    Tag { client, number: 0 }.pack()
}

impl Fixture {
    fn answer(&mut self, tag: u64, response: ResponseKind) {
        self.door.callers.finish(tag, Ok(Ok(Reply::Redis(Response(response)))));
        self.turn();
    }

    /// Has a client send its first command, which finds nothing.
    fn block(&mut self, client: usize, line: &str) -> Waiter {
        let words = Vec::from_iter(line.split(' ').map(Bytes::from));
        let strings = line.split(' ').map(|word| format!("${}\r\n{word}\r\n", word.len()));
        self.send(client, format!("*{}\r\n{}", words.len(), String::from_iter(strings)).as_bytes());
        let call = Call::new(Spec::named(&words[0]).unwrap(), words).ok().unwrap();
        let waiter = Waiter::new(0, Protocol::Resp2, call);
        self.door.take_back(|tag| tag == first(client as u32));
        self.answer(first(client as u32), ResponseKind::Blocked(waiter.clone().into()));
        waiter
    }

    fn take_errands(&mut self) -> Vec<Command> {
        let errands = self.door.take_back(|tag| Tag::unpack(tag).client == Tag::ERRAND);
        errands.into_iter().map(|(_, command)| command).collect()
    }
}

#[test]
fn an_element_is_put_back_if_its_waiter_leaves_while_it_is_popped() {
    let mut fixture = Fixture::new(1);
    let waiter = fixture.block(0, "blpop q 0");
    assert!(fixture.under_way().is_empty());
    fixture.answer(first(Tag::LINE), ResponseKind::Turn(Turn::Yours));
    assert_eq!(fixture.door.take_back(|tag| tag == first(0)).len(), 1);

    fixture.send(0, b"");
    let served = Served { reply: "*2\r\n$1\r\nq\r\n$1\r\na\r\n".into(), deadline_ms: None };
    let push = BlockingRequest::PutBack(waiter.put_back(&served).unwrap());
    let push = [Command::Redis(Request(RequestKind::Blocking(push.into())))];
    fixture.answer(first(0), ResponseKind::Served(served.into()));
    assert_eq!(fixture.received(0), b"*-1\r\n");
    assert_eq!(fixture.take_errands(), push);

    // It is sent again, unless that might double it.
    let timeout = Reason::Timeout { waited: COMMAND_TIMEOUT, cause: "no quorum".into() };
    for (error, again) in
        [(Error::NotDone(timeout.clone()), &push[..]), (Error::Unknown(timeout), &[])]
    {
        fixture.door.callers.finish(first(Tag::ERRAND), Err(error));
        fixture.turn();
        assert_eq!(fixture.take_errands(), again);
    }
}

#[test]
fn a_waiter_is_read_so_that_its_close_is_seen() {
    let mut fixture = Fixture::new(1);
    fixture.block(0, "blpop q 0");
    fixture.send(0, &b"get k\r\n".repeat(1 << 17));
    assert!(fixture.sockets.paused.is_empty() && fixture.received(0).is_empty());
    fixture.send(0, &b"get k\r\n".repeat(READ_AHEAD_BYTES_MAX / 7));
    assert_eq!(fixture.received(0), b"*-1\r\n");
}

#[test]
fn waiters_leave_room_for_the_reads_of_subscribers() {
    let mut fixture = Fixture::new(3);
    let pop = |client| {
        format!("blpop {}0", String::from_iter((0..35_000).map(|key| format!("{client}:{key} "))))
    };
    (0..2).for_each(|client| _ = fixture.block(client, &pop(client)));
    assert!(fixture.received(0).is_empty());
    assert!(fixture.received(1).starts_with(b"-ERR too many keys are waited for"));
    fixture.door.proxy.subscribe(&Command::read("k"), first(Tag::INBOX_READ)).unwrap();

    fixture.send(0, b"");
    fixture.block(2, &pop(2));
    assert!(fixture.received(2).is_empty());
}

#[test]
fn subscribers_are_disconnected_if_an_event_takes_too_long_to_match() {
    let mut fixture = Fixture::new(1);
    let subscribe = |number| format!("psubscribe *{}b{number}\r\n", "a".repeat(2000));
    fixture.send(0, String::from_iter((0..100).map(subscribe)).as_bytes());
    let page = |deliveries| ResponseKind::Inbox(InboxResponse::Page(deliveries));
    let marks = vec![Delivery::Applied(100), Delivery::Events(vec![0])];
    fixture.answer(first(Tag::INBOX_READ), page(marks));
    for (key_bytes, is_closed) in [(100, false), (4000, true)] {
        let channel = format!("__keyspace@0__:{}", "a".repeat(key_bytes)).into();
        let event = Message { is_sharded: false, channel, payload: "set".into() };
        fixture.answer(first(Tag::EVENTS), page(vec![Delivery::Message(event)]));
        assert_eq!(fixture.is_closed(0), is_closed);
    }
}

#[test]
fn another_database_is_selected_only_once_the_store_has_it() {
    let mut fixture = Fixture::new(3);
    fixture.send(2, b"select 1\r\n");
    fixture.door.callers.finish(first(2), Err(Error::NotDone(Reason::Restoring)));
    fixture.send(0, b"select 1\r\n");
    fixture.answer(first(0), ResponseKind::MemoryLimit(1));
    assert!(fixture.received(0).starts_with(b"-ERR DB index is out of range"));
    fixture.send(1, b"select 1\r\nselect 2\r\n");
    fixture.answer(first(1), ResponseKind::Settings(1, Default::default(), 0));
    assert_eq!(fixture.received(1), b"+OK\r\n+OK\r\n");
    assert_eq!(fixture.received(2), b"+OK\r\n", "without an answer, it is taken on trust");
}
