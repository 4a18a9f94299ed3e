//! `KEYS` and `SCAN`, which go through the keys in order.

use serde::{Deserialize, Serialize};

use super::{Fault, Outcome, integer, keyword};
use crate::draft::Draft;
use crate::limits::{REPLY_BYTES_MAX, check_key};
use crate::redis::glob;
use crate::redis::limits::{ARGUMENT_BYTES, CURSORS_MAX, SCAN_COUNT_MAX};
use crate::redis::value::Value;
use crate::{Bytes, Tree};

/// Each `SCAN` stops all groups, so it goes further than Redis's ten keys unless told otherwise.
const DEFAULT_COUNT: usize = 250;

/// Leaves room in a reply for the cursor, and for the key that passes this.
const PAGE_BYTES_MAX: usize = REPLY_BYTES_MAX - (8 << 10);

/// Where the scans under way have got to. Clients take a cursor for a number, too small to hold a key.
/// The table is replicated, so a scan can go on through any node.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Cursors {
    /// By cursor: the cursor that led to it, then the key to go on from.
    places: Tree,
    last: u64,
}

impl Cursors {
    /// A scan whose cursor is forgotten starts again, which repeats keys and misses none.
    fn resume(&mut self, cursor: u64) -> Bytes {
        let place = self.places.get(&cursor.to_be_bytes()).unwrap_or_default();
        let Some((earlier, key)) = place.split_first_chunk::<8>() else { return Bytes::default() };
        self.places.remove(earlier);
        key.into()
    }

    fn add(&mut self, earlier: u64, key: &[u8]) -> u64 {
        let oldest = self.places.iter().next().filter(|_| self.places.len() >= CURSORS_MAX);
        if let Some((oldest, _)) = oldest {
            self.places.remove(&oldest);
        }
        self.last = self.last.wrapping_add(1).max(1);
        self.places.insert(&self.last.to_be_bytes(), &Bytes::concat(&earlier.to_be_bytes(), key));
        self.last
    }
}

pub(super) fn keys(draft: &mut Draft<'_, '_>, words: &[Bytes]) -> Outcome {
    match page(draft, &[], &words[0], usize::MAX)? {
        (keys, None) => Ok(Value::Array(keys)),
        _ => Err(Value::error(format!(
            "the keys take more than the {REPLY_BYTES_MAX} bytes that fit in a reply; use SCAN"
        )))?,
    }
}

pub(super) fn scan(draft: &mut Draft<'_, '_>, words: &[Bytes]) -> Outcome {
    let cursor = parse_cursor(&words[0]).ok_or_else(|| Value::error("invalid cursor"))?;
    let (mut pattern, mut count, mut wants_strings) = (&b"*"[..], DEFAULT_COUNT, true);
    for option in words[1..].chunks(2) {
        match (&*keyword(&option[0]), option.get(1)) {
            (b"count", Some(word)) if integer(word)? > 0 => count = integer(word)? as usize,
            (b"match", Some(word)) => pattern = word,
            (b"type", Some(word)) => wants_strings = word.eq_ignore_ascii_case(b"string"),
            _ => Err(Value::syntax_error())?,
        }
    }
    let from = draft.state.shared_mut()?.cursors.resume(cursor);
    let (keys, next) = match wants_strings {
        true => page(draft, &from, pattern, count.min(SCAN_COUNT_MAX))?,
        false => (Vec::new(), None),
    };
    let cursors = &mut draft.state.shared_mut()?.cursors;
    let next = next.map_or(0, |key| cursors.add(cursor, &key));
    Ok(Value::Array(vec![next.to_string().as_str().into(), Value::Array(keys)]))
}

/// Reads what C's `strtoul` reads.
fn parse_cursor(word: &[u8]) -> Option<u64> {
    match str::from_utf8(word).ok()? {
        "" => Some(0),
        text => text
            .strip_prefix('-')
            .filter(|rest| !rest.starts_with('+'))
            .map_or_else(|| text.parse().ok(), |size| size.parse().ok().map(u64::wrapping_neg)),
    }
}

/// Looks at up to `count` keys from `from` on. Returns those that match, and the next to look at.
fn page(
    draft: &Draft<'_, '_>,
    from: &[u8],
    pattern: &[u8],
    count: usize,
) -> Result<(Vec<Value>, Option<Bytes>), Fault> {
    check_key(pattern).map_err(Value::from)?;
    let prefix = glob::prefix(pattern);
    let candidates =
        draft.iter_from(from.max(prefix))?.take_while(|(key, _)| key.starts_with(prefix));
    let (mut keys, mut bytes) = (Vec::new(), 0);
    for (seen, (key, _)) in candidates.enumerate() {
        if seen == count || bytes > PAGE_BYTES_MAX {
            return Ok((keys, Some(key)));
        }
        let (matches, steps) = glob::try_match(pattern, &key);
        draft.pass_keys(1).and_then(|()| draft.spend(steps))?;
        if matches {
            bytes += key.len() + ARGUMENT_BYTES;
            keys.push(key.into());
        }
    }
    Ok((keys, None))
}
