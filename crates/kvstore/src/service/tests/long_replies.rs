//! Replies that are sent in parts.

use super::{Store, call, words};
use crate::limits::{COPIED_BYTES_MAX, PAGE_BYTES_MAX, VALUE_BYTES_MAX};
use crate::redis_commands::request::{RequestKind, ResponseKind};
use crate::{Error, Settings};

impl Store {
    fn response(&mut self, line: &str) -> ResponseKind {
        self.ask(RequestKind::Call(self.protocol, call(&words(line)).ok().unwrap())).ok().unwrap()
    }

    fn attachment(&mut self, line: &str) -> u64 {
        let ResponseKind::Attached(id) = self.response(line) else {
            panic!("`{line}` is answered whole")
        };
        id
    }
}

fn with_largest_string() -> Store {
    let mut store = Store::new(Settings::default());
    store.say(&format!("setrange k {} x", VALUE_BYTES_MAX - 1));
    store
}

#[test]
fn long_elements_come_in_short_parts_and_as_they_were() {
    let (mut store, long) = (Store::new(Settings::default()), "x".repeat(VALUE_BYTES_MAX));
    store.say(&format!("rpush l a {long} b"));
    let id = store.attachment("lrange l 0 -1");
    store.say("lset l 0 changed");
    store.say("del l");
    let parts = store.parts(id);
    assert!(parts.iter().all(|part| part.len() <= 5 << 20));
    let expected = format!("*3\r\n$1\r\na\r\n${VALUE_BYTES_MAX}\r\n{long}\r\n$1\r\nb\r\n");
    assert!(parts.concat() == expected.as_bytes());
}

#[test]
fn any_start_of_a_part_is_harmless() {
    let mut store = with_largest_string();
    (0..6).for_each(|number| {
        _ = store.say(&format!("zadd z {number} {number}{}", "m".repeat(1 << 20)))
    });
    for line in ["zrange z 0 -1 rev", "mget k k"] {
        let id = store.attachment(line);
        let (attachment, numbers) =
            (store.state.take_attachment(id).unwrap(), [0, 1, 2, 7, u64::MAX]);
        for index in 0..numbers.len().pow(3) {
            let (start, mut part) = ([1, 5, 25].map(|unit| numbers[index / unit % 5]), Vec::new());
            assert!(
                attachment.part(start, &mut part).is_none_or(|next| next > start)
                    && part.len() <= 5 << 20
            );
        }
    }
}

#[test]
fn a_popped_value_is_kept_whole_in_its_session() {
    let mut store = with_largest_string();
    store.attachment("get k");
    assert!(
        matches!(store.response("getdel k"), ResponseKind::Encoded(it) if it.len() > VALUE_BYTES_MAX)
    );
}

#[test]
fn a_reply_shares_stored_strings_and_copies_only_so_much() {
    let mut store = with_largest_string();
    let id = store.attachment(&format!("mget{}", " k".repeat(1000)));
    let mut blocks = store.state.take_attachment(id).unwrap().blocks();
    blocks.dedup();
    assert!(blocks.iter().map(|(_, bytes)| bytes).sum::<usize>() < 2 * VALUE_BYTES_MAX);

    let mut commands = vec![words("getrange k 0 -1"); COPIED_BYTES_MAX / VALUE_BYTES_MAX];
    commands.insert(0, words("set written 1"));
    assert!(format!("{:?}", store.exec(vec![], &commands)).contains("bytes that fit in a reply"));
    assert_eq!(store.say("exists written"), ":0");
}

#[test]
fn the_first_version_has_none() {
    let mut store = Store::new(Settings::default());
    store.state = store.state.at_version(1);
    store.say("setrange k 2097151 x");
    let refusal = Error::ReplyTooLong { limit: PAGE_BYTES_MAX }.to_string();
    assert!(store.say("mget k k").contains(&refusal));
}
