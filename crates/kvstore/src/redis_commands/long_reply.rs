//! A reply that is too long to be sent at once. It becomes an attachment, which a door fetches part by part,
//! as fast as its client reads.

use std::mem;
use std::sync::Arc;

use psmr_runtime::{Attachment, PartStart};

use super::Call;
use super::listing::Listing;
use super::request::{ResponseKind, encode};
use super::value::{Protocol, Value, begin_array, number_line};
use crate::limits::{
    COPIED_BYTES_MAX, LONG_REPLIES_HELD_BYTES_MIN, PAGE_BYTES_MAX, REPLY_BYTES_MAX,
};
use crate::store::{Failure, State};
use crate::{Bytes, Error};

/// A part is filled to this, which takes a worker a few milliseconds at most.
const PART_BYTES: usize = 512 << 10;
/// A page of a listing that is longer than this, by a long element, is encoded again for each slice of it.
const SLICE_BYTES: usize = 4 << 20;
/// A shorter string is copied into the text around it.
const SHARED_BYTES_MIN: usize = 256;

/// Takes the replies to the calls of a request, once they no longer fit in a page.
pub(super) struct LongReply {
    protocol: Protocol,
    /// Empty until then.
    sections: Vec<Section>,
    /// Without the last text.
    copied_bytes: usize,
    only_reads: bool,
}

enum Section {
    Text(Vec<u8>),
    /// Often a value of the store.
    Shared(Bytes),
    /// Its elements, without the line before them.
    Listing(Box<Listing>),
}

impl LongReply {
    #[inline]
    pub(super) fn new(protocol: Protocol) -> Self {
        Self { protocol, sections: Vec::new(), copied_bytes: 0, only_reads: true }
    }

    #[inline]
    pub(super) fn has_begun(&self) -> bool {
        !self.sections.is_empty()
    }

    /// Appends the `value` that a `call` has given to `short` if it fits there, and else takes both.
    #[inline]
    pub(super) fn push(
        &mut self,
        state: &State<'_>,
        short: &mut Vec<u8>,
        (call, value): (&Call, Value),
    ) -> Result<(), Failure> {
        let start = short.len();
        if !self.has_begun() && value.encode(self.protocol, short, PAGE_BYTES_MAX) {
            return Ok(());
        }
        short.truncate(start);
        self.push_long(state, short, value, matches!(call.spec.name, "get" | "mget"))
    }

    /// The same for a reply that a door has encoded.
    pub(super) fn push_encoded(
        &mut self,
        state: &State<'_>,
        short: &mut Vec<u8>,
        reply: &Bytes,
    ) -> Result<(), Failure> {
        if !self.has_begun() && short.len() + reply.len() <= PAGE_BYTES_MAX {
            short.extend_from_slice(reply);
            return Ok(());
        }
        self.push_long(state, short, Value::Encoded(reply.clone()), false)
    }

    /// The reply to a write stays whole if it can. Its session then keeps it, so a popped value is never lost.
    #[cold]
    pub(super) fn finish(
        self,
        state: &mut State<'_>,
        only_reads: bool,
    ) -> Result<ResponseKind, Failure> {
        let texts = self.sections.iter().map(Section::bytes).collect::<Option<Vec<_>>>();
        let fits =
            |texts: &Vec<&[u8]>| texts.iter().map(|it| it.len()).sum::<usize>() <= REPLY_BYTES_MAX;
        if let Some(texts) = texts.filter(|texts| !only_reads && fits(texts)) {
            return Ok(ResponseKind::Encoded(texts.concat().into()));
        }
        let held_bytes_max = state.shared().memory_limit.max(LONG_REPLIES_HELD_BYTES_MIN);
        let attachment = Arc::new(Self { only_reads, ..self });
        Ok(ResponseKind::Attached(state.attach(attachment, held_bytes_max)?))
    }

    #[cold]
    fn push_long(
        &mut self,
        state: &State<'_>,
        short: &mut Vec<u8>,
        value: Value,
        is_stored: bool,
    ) -> Result<(), Failure> {
        if state.version() == 1 {
            Err(Error::ReplyTooLong { limit: PAGE_BYTES_MAX })?;
        }
        state.prepare_to_attach()?;
        if !self.has_begun() {
            self.sections.push(Section::Text(mem::take(short)));
        }
        Ok(self.add(value, is_stored)?)
    }

    /// The strings of a `value` that `is_stored` are the store's own, and cost nothing to keep.
    fn add(&mut self, value: Value, is_stored: bool) -> Result<(), Error> {
        let (protocol, room) = (self.protocol, COPIED_BYTES_MAX.saturating_sub(self.copied_bytes));
        let Some(Section::Text(text)) = self.sections.last_mut() else {
            unreachable!("a text is last")
        };
        let (section, ending) = match value {
            Value::Listing(listing) => {
                listing.begin(protocol, text);
                (Section::Listing(listing), "")
            }
            Value::Bulk(string)
                if string.len() >= SHARED_BYTES_MIN
                    && (is_stored || text.len() + string.len() <= room) =>
            {
                self.copied_bytes += if is_stored { 0 } else { string.len() };
                number_line(text, b'$', string.len());
                (Section::Shared(string), "\r\n")
            }
            Value::Array(values) if is_stored => {
                begin_array(text, values.len());
                return values.into_iter().try_for_each(|value| self.add(value, true));
            }
            value => {
                let too_long = Error::ReplyTooLong { limit: COPIED_BYTES_MAX };
                return encode(&value, protocol, text, room).or(Err(too_long));
            }
        };
        self.copied_bytes += text.len();
        self.sections.extend([section, Section::Text(ending.into())]);
        Ok(())
    }
}

impl Section {
    fn bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Text(text) => Some(text),
            Self::Shared(string) => Some(string),
            Self::Listing(_) => None,
        }
    }

    /// Appends some of what starts at an `element` and an `offset` in its page. Returns where the rest does.
    fn append(
        &self,
        [element, offset]: [usize; 2],
        protocol: Protocol,
        out: &mut Vec<u8>,
    ) -> Option<[usize; 2]> {
        let mut copy = |bytes: &[u8], bytes_max: usize| {
            let rest = bytes.get(offset..).unwrap_or_default();
            out.extend_from_slice(&rest[..rest.len().min(bytes_max)]);
            (rest.len() > bytes_max).then(|| [element, offset + bytes_max])
        };
        let Self::Listing(listing) = self else { return copy(self.bytes()?, PART_BYTES) };
        let (page, len) = listing.encode(element, PART_BYTES, protocol);
        copy(&page, SLICE_BYTES).or((element + len < listing.len()).then_some([element + len, 0]))
    }
}

impl Attachment for LongReply {
    fn part(&self, start: PartStart, out: &mut Vec<u8>) -> Option<PartStart> {
        let [mut index, mut within @ ..] = start.map(|number| number as usize);
        while out.len() < PART_BYTES {
            (index, within) = match self.sections.get(index)?.append(within, self.protocol, out) {
                Some(rest) => (index, rest),
                None => (index + 1, [0; 2]),
            };
        }
        (index < self.sections.len()).then(|| [index, within[0], within[1]].map(|it| it as u64))
    }

    fn blocks(&self) -> Vec<(usize, usize)> {
        let mut own_bytes = size_of_val(&self.sections[..]);
        let mut blocks = Vec::new();
        for section in &self.sections {
            match section {
                Section::Text(text) => own_bytes += text.len(),
                Section::Shared(string) => blocks.push((string.as_ptr().addr(), string.len())),
                Section::Listing(listing) => blocks.extend(listing.collection().roots()),
            }
        }
        blocks.push((self.sections.as_ptr().addr(), own_bytes));
        blocks
    }

    fn is_repeatable(&self) -> bool {
        self.only_reads
    }
}
