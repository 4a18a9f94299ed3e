//! Random commands on collections must bring the events that they bring in Redis 7.0.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{BufReader, Write};
use std::os::unix::net::UnixStream;
use std::time::SystemTime;

use fastrand::Rng;

use super::differential::Redis;
use super::resp::Resp;
use super::{Store, Words, call, forms, words};
use crate::Settings;
use crate::redis_commands::inbox::{InboxRequest, InboxResponse};
use crate::redis_commands::request::{RequestKind, ResponseKind};
use crate::store::channels::{Delivery, Notifications};

/// By channel.
type Events = BTreeMap<String, Vec<String>>;

fn note(events: &mut Events, channel: &[u8], event: &[u8]) {
    let [channel, event] = [channel, event].map(|it| it.escape_ascii().to_string());
    events.entry(channel).or_default().push(event);
}

/// Those since the `cursors` of the partitions.
fn our_events(store: &mut Store, cursors: &mut [u64; 4]) -> Events {
    let mut events = Events::new();
    for (from, partition) in cursors.iter_mut().zip(0..) {
        let read = RequestKind::Inbox(InboxRequest::ReadEvents { partition, from: *from });
        let Ok(ResponseKind::Inbox(InboxResponse::Page(page))) = store.ask(read) else { panic!() };
        *from += page.len() as u64;
        for delivery in page {
            let Delivery::Message(message) = delivery else { panic!("{delivery:?}") };
            note(&mut events, &message.channel, &message.payload);
        }
    }
    events
}

fn their_events(subscriber: &mut BufReader<UnixStream>) -> Events {
    let mut events = Events::new();
    subscriber.get_mut().write_all(b"ping\r\n").unwrap();
    while let [_, _, channel, event] = &Resp::read(subscriber).items[..] {
        note(&mut events, &channel.text, &event.text);
    }
    events
}

#[test]
fn events_agree_with_redis() {
    let Some(mut theirs) = Redis::start() else {
        return eprintln!("skipped: it needs version 7.0 of redis-server");
    };
    let mut ours = Store::new(Settings::default());
    let setting = InboxRequest::Notify(Notifications::parse(b"KAn").unwrap());
    assert!(ours.ask(RequestKind::Inbox(setting)).is_ok());
    theirs.run(&words("config set notify-keyspace-events KAn"));
    let mut subscriber = theirs.connect();
    subscriber.get_mut().write_all(b"psubscribe *\r\n").unwrap();
    Resp::read(&mut subscriber);
    let (mut rng, mut cursors) = (Rng::with_seed(1), [0; 4]);
    let (mut differences, mut seen) = (BTreeMap::new(), BTreeSet::new());
    for round in 0..30_000 {
        let form = rng.choice(forms::FORMS[round / 200 % forms::FORMS.len()]).unwrap();
        let command: Words = forms::command(&mut rng, form);
        // Redis has no event for a `BITFIELD` that fails and yet lengthens its string.
        if command.contains(&"fail".into()) || !call(&command).is_ok_and(|call| call.changes_keys())
        {
            continue;
        }
        ours.time_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
        let reply = ours.exec(Vec::new(), std::slice::from_ref(&command));
        let events = our_events(&mut ours, &mut cursors);
        // In a transaction, nothing waits.
        [words("multi"), command.clone()].iter().for_each(|command| _ = theirs.run(command));
        let agree = theirs.run(&words("exec")) == reply;
        let expected = their_events(&mut subscriber);
        if agree && events != expected {
            differences
                .entry(command[0].clone())
                .or_insert(format!("{command:?}\n{events:?}\n{expected:?}\n\n"));
        } else if !agree {
            // As after `SPOP`, they may now hold different data.
            _ = (ours.run(&words("flushall")), theirs.run(&words("flushall")));
        }
        seen.extend(events.into_values().flatten());
    }
    assert!(differences.is_empty(), "{}", String::from_iter(differences.into_values()));
    assert!(seen.len() > 35, "{seen:?}");
}
