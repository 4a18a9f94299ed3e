//! The keys that Redis's tools are given, and the commands on them.

use std::io::{self, Write};

use crate::options::Sizes;

/// `redis-benchmark` puts a number of twelve digits in place of this.
const NUMBER: &str = "__rand_int__";

/// In a command, these stand for one of the loaded keys and for a value.
const KEY: &str = "__key__";
const VALUE: &str = "__value__";

#[derive(Clone, Copy, Debug)]
pub(crate) struct Script {
    pub(super) keys: u64,
    pub(super) sizes: Sizes,
    pub(super) deadline_seconds: Option<u64>,
}

impl Script {
    pub(super) fn get(self) -> String {
        format!("GET {KEY}")
    }

    pub(super) fn set(self) -> String {
        let deadline = self.deadline_seconds.map(|seconds| format!(" EX {seconds}"));
        format!("SET {KEY} {VALUE}{}", deadline.unwrap_or_default())
    }

    /// `command` for `redis-benchmark`. Values are digits, so short ones are numbers.
    pub(super) fn expand(self, command: &str) -> String {
        let prefix = "key:".chars().cycle().take(self.sizes.key_bytes.saturating_sub(NUMBER.len()));
        let (key, value) = (String::from_iter(prefix) + NUMBER, "1".repeat(self.sizes.value_bytes));
        let words =
            command.split_whitespace().map(|word| word.replace(KEY, &key).replace(VALUE, &value));
        Vec::from_iter(words).join(" ")
    }

    /// Writes a `SET` of each key, so that no command misses.
    pub(super) fn write_sets(self, out: &mut impl Write) -> io::Result<()> {
        let set = self.expand(&self.set());
        let (before, after) = set.split_once(NUMBER).expect("a SET has its key");
        (0..self.keys).try_for_each(|number| write!(out, "{before}{number:012}{after}\r\n"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_draw_from_the_keys_that_are_loaded() {
        let sizes = Sizes { key_bytes: 18, value_bytes: 3 };
        let (script, mut sets) = (Script { keys: 2, sizes, deadline_seconds: Some(9) }, Vec::new());
        script.write_sets(&mut sets).unwrap();
        assert_eq!(sets, b"SET key:ke000000000000 111 EX 9\r\nSET key:ke000000000001 111 EX 9\r\n");
        assert_eq!(script.expand(" append  __key__ __value__"), "append key:ke__rand_int__ 111");
    }
}
