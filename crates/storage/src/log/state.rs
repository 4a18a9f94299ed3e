//! The contents of a log's state file.

use super::page::Position;
use crate::format::Fields;
use crate::value::VALUE_BYTES_MAX;

/// No log counts this far, and whatever is below can be added to without overflow.
const COUNT_MAX: u64 = u64::MAX / 2;

#[derive(Clone)]
pub(super) struct State {
    /// Rises with each write of the file. Pages repeat it, which exposes an older file.
    pub(super) generation: u64,
    /// Segments before this one are trimmed.
    pub(super) first_segment: u64,
    pub(super) high_water: Mark,
    /// What the log's owner has set.
    pub(super) opaque: Vec<u8>,
}

/// A page that is known to be synced.
#[derive(Clone, Copy)]
pub(super) struct Mark {
    pub(super) position: Position,
    pub(super) checksum: u32,
}

impl Mark {
    /// The mark of a log without pages, which starts at `segment`.
    pub(super) fn before(segment: u64) -> Mark {
        Mark { position: Position { segment, page: 0 }, checksum: 0 }
    }
}

impl State {
    pub(super) fn of_new_log() -> State {
        State { generation: 0, first_segment: 1, high_water: Mark::before(1), opaque: Vec::new() }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let Mark { position, checksum } = self.high_water;
        [
            &self.generation.to_le_bytes()[..],
            &self.first_segment.to_le_bytes(),
            &position.segment.to_le_bytes(),
            &position.page.to_le_bytes(),
            &checksum.to_le_bytes(),
            &self.opaque,
        ]
        .concat()
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<State> {
        let mut fields = Fields(bytes);
        let (generation, first_segment) = (fields.u64()?, fields.u64()?);
        let position = Position { segment: fields.u64()?, page: fields.u32()? };
        let high_water = Mark { position, checksum: fields.u32()? };
        (generation.max(first_segment) < COUNT_MAX && fields.0.len() <= VALUE_BYTES_MAX)
            .then(|| State { generation, first_segment, high_water, opaque: fields.0.to_vec() })
    }
}
