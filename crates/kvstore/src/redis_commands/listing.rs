//! The replies that list a range of a collection. A long one is never put together: it keeps a clone of the
//! collection, which later writes leave alone, and is encoded page by page.

use std::ops::Range;

use super::CallResult;
use super::elements::Part;
use super::value::{Protocol, Value, number_line};
use crate::collection::stream::{Entry, Stream};
use crate::collection::{Collection, End, Hash, List, Scored, Set, SortedSet};
use crate::limits::COPIED_BYTES_MAX;
use crate::store::overlay::Overlay;

/// So short a one is put together whatever has come before it. A long one counts as much work.
const SHORT_BYTES: usize = 1 << 10;

/// A collection, and what is listed of each element.
pub(super) enum Source {
    List(List),
    Set(Set),
    Hash(Hash),
    Fields(Hash),
    Values(Hash),
    Members(SortedSet),
    Scored(SortedSet),
    Stream(Stream),
}

pub(crate) struct Listing {
    source: Source,
    ranks: Range<usize>,
    from: End,
}

/// Some of the elements, as a reply of their own.
struct Page {
    value: Value,
    len: usize,
    /// Its encoding is no shorter.
    bytes: usize,
}

pub(super) fn pair((member, score): Scored<'_>) -> (Value, Value) {
    (member.into(), Value::Double(score))
}

pub(super) fn entry((id, fields): Entry) -> Value {
    Value::Array(vec![id.into(), Value::Array(fields.into_iter().map(Value::Bulk).collect())])
}

impl Source {
    /// The reply that lists all of it.
    #[inline]
    pub(super) fn list_all(self, overlay: &Overlay<'_, '_>) -> CallResult {
        let len = self.collection().len();
        self.list(overlay, 0..len, End::Left)
    }

    /// The reply that lists these `ranks`. Only sorted sets and streams are listed `from` the right.
    pub(super) fn list(
        self,
        overlay: &Overlay<'_, '_>,
        ranks: Range<usize>,
        from: End,
    ) -> CallResult {
        let (listing, room) = (Listing { source: self, ranks, from }, overlay.listing_room.get());
        let bytes_max = room.max(SHORT_BYTES);
        if listing.is_likely_within(bytes_max) {
            let Page { value, len, bytes } = listing.page(0, bytes_max.min(overlay.steps_left()));
            overlay.spend(bytes)?;
            overlay.listing_room.set(room.saturating_sub(bytes));
            if len == listing.ranks.len() {
                return Ok(value);
            }
        }
        overlay.spend(SHORT_BYTES)?;
        Ok(Value::Listing(listing.into()))
    }

    #[inline]
    fn collection(&self) -> &Collection {
        match self {
            Self::List(list) => list.as_ref(),
            Self::Set(set) => set.as_ref(),
            Self::Hash(hash) | Self::Fields(hash) | Self::Values(hash) => hash.as_ref(),
            Self::Members(set) | Self::Scored(set) => set.as_ref(),
            Self::Stream(stream) => stream.as_ref(),
        }
    }
}

impl Listing {
    pub(super) fn len(&self) -> usize {
        self.ranks.len()
    }

    pub(super) fn collection(&self) -> &Collection {
        self.source.collection()
    }

    /// Appends the line that comes before the elements.
    pub(super) fn begin(&self, protocol: Protocol, out: &mut Vec<u8>) {
        match (&self.source, protocol) {
            (Source::Hash(_) | Source::Scored(_), Protocol::Resp2) => {
                number_line(out, b'*', 2 * self.len())
            }
            (Source::Hash(_), Protocol::Resp3) => number_line(out, b'%', self.len()),
            (Source::Set(_), Protocol::Resp3) => number_line(out, b'~', self.len()),
            _ => number_line(out, b'*', self.len()),
        }
    }

    /// The encoding of about so many `bytes` of the elements from number `start` on, and how many those are.
    pub(super) fn encode(
        &self,
        start: usize,
        bytes: usize,
        protocol: Protocol,
    ) -> (Vec<u8>, usize) {
        let (Page { value, len, .. }, mut encoded) = (self.page(start, bytes), Vec::new());
        value.encode(protocol, &mut encoded, usize::MAX);
        let first_line = encoded.iter().take_while(|&&byte| byte != b'\n').count() + 1;
        encoded.drain(..first_line);
        (encoded, len)
    }

    /// Going by the average element spares gathering what would be thrown away.
    #[inline]
    fn is_likely_within(&self, bytes: usize) -> bool {
        let collection = self.collection();
        collection.charge() <= bytes
            || self.len() <= 1
            || (collection.charge() / collection.len()).saturating_mul(self.len()) <= bytes
    }

    /// The elements from number `start` on, up to the one that passes `bytes_max` or the limit on copying.
    fn page(&self, start: usize, bytes_max: usize) -> Page {
        let (Range { start: first, end }, from) = (self.ranks.clone(), self.from);
        let ranks = match (from, start.min(self.len())) {
            (End::Left, start) => first + start..end,
            (End::Right, start) => first..end - start,
        };
        match &self.source {
            Source::List(list) => {
                Page::of(list.range(ranks).map(Value::Bulk), bytes_max, Value::Array)
            }
            Source::Set(set) => Page::of(set.range(ranks).map(Value::Bulk), bytes_max, Value::Set),
            Source::Hash(hash) => {
                let pairs = hash.range(ranks).map(|(field, value)| (field.into(), value.into()));
                Page::of(pairs, bytes_max, Value::Map)
            }
            Source::Fields(hash) => {
                Page::of(hash.range(ranks).map(|(field, _)| field.into()), bytes_max, Value::Array)
            }
            Source::Values(hash) => {
                Page::of(hash.range(ranks).map(|(_, value)| value.into()), bytes_max, Value::Array)
            }
            Source::Members(set) => {
                let members = from.walk(set.range(ranks)).map(|(member, _)| member.into());
                Page::of(members, bytes_max, Value::Array)
            }
            Source::Scored(set) => {
                Page::of(from.walk(set.range(ranks)).map(pair), bytes_max, Value::Pairs)
            }
            Source::Stream(stream) => {
                Page::of(from.walk(stream.range(ranks)).map(entry), bytes_max, Value::Array)
            }
        }
    }
}

impl Page {
    #[inline]
    fn of<T: Part>(
        parts: impl Iterator<Item = T>,
        bytes_max: usize,
        wrap: fn(Vec<T>) -> Value,
    ) -> Self {
        let (mut gathered, mut bytes, mut overhead) = (Vec::new(), 0, 0);
        for part in parts {
            bytes += part.bytes_min();
            overhead += part.overhead_bytes();
            gathered.push(part);
            if bytes > bytes_max || bytes + overhead > COPIED_BYTES_MAX {
                break;
            }
        }
        Self { len: gathered.len(), value: wrap(gathered), bytes }
    }
}
