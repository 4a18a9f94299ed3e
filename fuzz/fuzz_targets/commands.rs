//! Any Redis commands run on the store within the access that they declare and within its memory limit. Its
//! two layouts give the same replies, as long as the commands are of those that both have.

#![no_main]

use libfuzzer_sys::fuzz_target;
use psmr_kvstore::redis::parser::Parser;
use psmr_kvstore::{Bytes, Command, KvStore, Layout, Reply, Settings};
use psmr_runtime::{Service, Standalone};

/// Small enough to be reached. The layouts are charged differently, so those that are compared have room.
const MEMORY_LIMIT: u64 = 1000;

fuzz_target!(|input: &[u8]| {
    assert!(logged(&["dbsize".into()]).is_some(), "the log's form of a command has changed");
    let store = |settings| Standalone::new(KvStore::new(settings), 2, 4);
    let mut layouts =
        [Layout::Partitioned, Layout::Shared].map(|it| store(Settings::default().with_layout(it)));
    let mut small = store(Settings::default().with_memory_limit(MEMORY_LIMIT));
    let (mut parser, mut input, mut time_us, mut are_alike) = (Parser::default(), input, 0, true);
    while let Ok(Some(words)) = parser.read(&mut input) {
        time_us += 1000;
        if let Some(command) = logged(words) {
            let names =
                |name: &str| words.iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
            are_alike &= KvStore::default().first_version(&command) == 1 && !names("db");
            let [one, other] =
                layouts.each_mut().map(|it| it.execute_at(time_us, command.clone()).unwrap());
            assert!(one == other || !are_alike || names("randomkey"), "{words:?}");
            _ = small.execute_at(time_us, command).unwrap();
            let usage = small.execute_at(time_us, Command::Usage);
            assert!(
                matches!(usage, Ok(Ok(Reply::Usage { used: ..=MEMORY_LIMIT, .. }))),
                "{words:?}"
            );
        }
        parser.finish();
    }
});

/// What a replica reads from its log for `words`, if they are a command on the store.
fn logged(words: &[Bytes]) -> Option<Command> {
    // The variants `Command::Redis`, `Ask::Call` and `Protocol::Resp2`.
    let bytes = postcard::to_stdvec(&([7_u8, 0, 0], words)).unwrap();
    postcard::from_bytes(&bytes).ok()
}
