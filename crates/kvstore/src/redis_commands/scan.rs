//! `KEYS` and `SCAN`, which go through the keys in order.

use super::limits::{ARGUMENT_BYTES, SCAN_COUNT_MAX};
use super::value::Value;
use super::{CallError, CallResult, glob, integer, keyword};
use crate::Bytes;
use crate::limits::REPLY_BYTES_MAX;
use crate::store::check_key;
use crate::store::overlay::Overlay;

/// Each `SCAN` stops all groups, so it goes further than Redis's ten keys unless told otherwise.
const DEFAULT_COUNT: usize = 250;

/// Leaves room in a reply for the cursor, and for the key that passes this.
const PAGE_BYTES_MAX: usize = REPLY_BYTES_MAX - (8 << 10);

pub(super) fn keys(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    match page(overlay, &[], &words[0], usize::MAX)? {
        (keys, None) => Ok(Value::Array(keys)),
        _ => Err(Value::error(format!(
            "the keys take more than the {REPLY_BYTES_MAX} bytes that fit in a reply; use SCAN"
        )))?,
    }
}

pub(super) fn scan(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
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
    let from = overlay.state.shared_mut()?.cursors.resume(cursor);
    let (keys, next) = match wants_strings {
        true => page(overlay, &from, pattern, count.min(SCAN_COUNT_MAX))?,
        false => (Vec::new(), None),
    };
    let cursors = &mut overlay.state.shared_mut()?.cursors;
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
    overlay: &Overlay<'_, '_>,
    from: &[u8],
    pattern: &[u8],
    count: usize,
) -> Result<(Vec<Value>, Option<Bytes>), CallError> {
    check_key(pattern).map_err(Value::from)?;
    let prefix = glob::prefix(pattern);
    let candidates =
        overlay.iter_from(from.max(prefix))?.take_while(|(key, _)| key.starts_with(prefix));
    let (mut keys, mut bytes) = (Vec::new(), 0);
    for (seen, (key, _)) in candidates.enumerate() {
        if seen == count || bytes > PAGE_BYTES_MAX {
            return Ok((keys, Some(key)));
        }
        let (matches, steps) = glob::try_match(pattern, &key);
        overlay.pass_keys(1).and_then(|()| overlay.spend(steps))?;
        if matches {
            bytes += key.len() + ARGUMENT_BYTES;
            keys.push(key.into());
        }
    }
    Ok((keys, None))
}
