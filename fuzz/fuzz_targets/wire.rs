//! No frame panics a node or a client, be it a hello, a run, a reply, a Paxos message with its batch
//! or a piece of a snapshot. And a stream gives the same frames wherever it is cut.

#![no_main]

#[expect(dead_code, reason = "only the reading half is used")]
#[path = "../../crates/transport/src/frame.rs"]
mod frame;

use arbitrary::Arbitrary;
use libfuzzer_sys::fuzz_target;
use psmr_fuzz::{Incident, Subject, Tampering};
use psmr_transport::CloseReason;

const FRAME_BYTES_MAX: usize = 300;

#[derive(Arbitrary, Debug)]
enum Case<'a> {
    Frames { subject: Subject, incident: Option<Incident>, tamperings: Vec<Tampering<'a>> },
    Stream { piece_bytes: u8, bytes: &'a [u8] },
}

fuzz_target!(
    init: for incident in [Incident::Restart, Incident::Upkeep] {
        assert!(Subject::ALL.iter().all(|subject| subject.serve(Some(incident), &[])), "{incident:?}");
    },
    |case: Case<'_>| match case {
        Case::Frames { subject, incident, tamperings } => _ = subject.serve(incident, &tamperings),
        Case::Stream { piece_bytes, bytes } => {
            assert_eq!(frames(bytes.chunks(usize::from(piece_bytes) + 1)), frames([bytes]));
        }
    }
);

/// The frames, and whether one after them is too long.
fn frames<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> (Vec<Vec<u8>>, bool) {
    let (mut inbox, mut frames) = (frame::Inbox::default(), Vec::new());
    for mut piece in pieces {
        loop {
            match inbox.next(&mut piece, FRAME_BYTES_MAX) {
                Ok(Some(frame)) => frames.push(frame.to_vec()),
                Ok(None) => break,
                Err(_) => return (frames, true),
            }
        }
        inbox.hold(piece);
    }
    (frames, false)
}
