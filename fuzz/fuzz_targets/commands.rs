//! Any Redis commands run on the store within the access that they declare, and its two layouts
//! give the same replies.

#![no_main]

use libfuzzer_sys::fuzz_target;
use psmr_kvstore::redis::parser::Parser;
use psmr_kvstore::{Bytes, Command, KvStore, Layout, Settings};
use psmr_runtime::Standalone;

/// Small enough to be reached.
const MEMORY_LIMIT: u64 = 200;

fuzz_target!(|input: &[u8]| {
    assert!(logged(&["dbsize".into()]).is_some(), "the log's form of a command has changed");
    let mut stores = [Layout::Partitioned, Layout::Shared].map(|layout| {
        let settings = Settings::default().with_layout(layout).with_memory_limit(MEMORY_LIMIT);
        Standalone::new(KvStore::new(settings), 2, 4)
    });
    let (mut parser, mut input, mut time_us) = (Parser::default(), input, 0);
    while let Ok(Some(words)) = parser.read(&mut input) {
        time_us += 1000;
        if let Some(command) = logged(words) {
            let [one, other] =
                stores.each_mut().map(|store| store.execute_at(time_us, command.clone()).unwrap());
            assert!(one == other || words[0].eq_ignore_ascii_case(b"randomkey"), "{words:?}");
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
