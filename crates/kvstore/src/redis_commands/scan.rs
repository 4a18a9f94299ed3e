//! `KEYS` and `SCAN`, which give keys in order.

use std::ops::ControlFlow;

use super::limits::{ARGUMENT_BYTES, SCAN_COUNT_MAX};
use super::value::Value;
use super::{CallError, CallResult, glob, integer, keyword};
use crate::Bytes;
use crate::collection::Kind;
use crate::limits::{COPIED_BYTES_MAX, PAGE_BYTES_MAX};
use crate::store::overlay::Overlay;
use crate::store::{Failure, check_key};

/// Each `SCAN` stops all groups, so it goes further than Redis's ten keys unless told otherwise.
const DEFAULT_COUNT: usize = 250;

/// What it counts as work to put a key in its place among the others.
const SORT_STEPS: usize = 16;

/// The room in a reply for the cursor, and for the key that fills it.
const MARGIN_BYTES: usize = 8 << 10;

pub(super) fn keys(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let (pattern, is_first_version) = (&words[0], overlay.state.version() == 1);
    let limit = if is_first_version { PAGE_BYTES_MAX } else { COPIED_BYTES_MAX };
    // Which limit a command meets first depends on its way through the keys.
    let (keys, is_whole) = if is_first_version {
        page(overlay, &[], pattern, usize::MAX).map(|(keys, next)| (keys, next.is_none()))?
    } else {
        let mut matches = Matches::new(overlay, pattern, limit)?;
        let flow = overlay.visit_keys(glob::prefix(pattern), |key| {
            matches.look_at(key)?;
            Ok(if matches.is_full() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        overlay.spend(SORT_STEPS * matches.keys.len())?;
        matches.keys.sort_unstable();
        (matches.keys, flow.is_continue())
    };
    if !is_whole {
        Err(Value::error(format!(
            "the keys take more than the {limit} bytes that fit in a reply; use SCAN"
        )))?;
    }
    Ok(array(keys))
}

pub(super) fn scan(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let cursor = parse_cursor(&words[0])?;
    let (mut pattern, mut count, mut type_name) = (&b"*"[..], DEFAULT_COUNT, None);
    for option in words[1..].chunks(2) {
        match (&*keyword(&option[0]), option.get(1)) {
            (b"count", Some(word)) if integer(word)? > 0 => count = integer(word)? as usize,
            (b"match", Some(word)) => pattern = word,
            (b"type", Some(word)) => type_name = Some(keyword(word)),
            _ => Err(Value::syntax_error())?,
        }
    }
    let from = overlay.state.shared_mut()?.cursors.resume(cursor);
    let kinds = if overlay.state.version() == 1 { &[Kind::String][..] } else { &Kind::ALL };
    let kind = type_name.map(|name| kinds.iter().find(|kind| *kind.name().as_bytes() == *name));
    let (mut keys, next) = match kind {
        Some(None) => (Vec::new(), None),
        _ => page(overlay, &from, pattern, count.min(SCAN_COUNT_MAX))?,
    };
    if let Some(Some(&kind)) = kind {
        keys.retain(|key| matches!(overlay.outline(key), Ok(Some(it)) if it.kind == kind));
    }
    let cursors = &mut overlay.state.shared_mut()?.cursors;
    let next = next.map_or(0, |key| cursors.add(cursor, &key));
    Ok(Value::Array(vec![next.to_string().as_str().into(), array(keys)]))
}

/// Reads what C's `strtoul` reads.
pub(super) fn parse_cursor(word: &[u8]) -> Result<u64, Value> {
    let cursor = str::from_utf8(word).ok().and_then(|text| match text {
        "" => Some(0),
        text => text
            .strip_prefix('-')
            .filter(|rest| !rest.starts_with('+'))
            .map_or_else(|| text.parse().ok(), |size| size.parse().ok().map(u64::wrapping_neg)),
    });
    cursor.ok_or_else(|| Value::error("invalid cursor"))
}

/// Looks at up to `count` keys from `from` on, and passes a bounded number that have expired.
/// Returns those that match, and the next to look at.
fn page(
    overlay: &Overlay<'_, '_>,
    from: &[u8],
    pattern: &[u8],
    count: usize,
) -> Result<(Vec<Bytes>, Option<Bytes>), CallError> {
    let (mut matches, prefix) =
        (Matches::new(overlay, pattern, PAGE_BYTES_MAX)?, glob::prefix(pattern));
    let (mut seen, mut expired) = (0, 0);
    for (key, has_expired) in overlay.keys_from(from.max(prefix), overlay.state.version() > 1)? {
        if !key.starts_with(prefix) {
            break;
        } else if seen == count || expired == SCAN_COUNT_MAX || matches.is_full() {
            return Ok((matches.keys, Some(key)));
        } else if has_expired {
            expired += 1;
        } else {
            seen += 1;
            overlay.pass_keys(1)?;
            matches.look_at(&key)?;
        }
    }
    Ok((matches.keys, None))
}

fn array(keys: Vec<Bytes>) -> Value {
    Value::Array(keys.into_iter().map(Value::from).collect())
}

/// The keys that have matched a pattern so far.
struct Matches<'a, 'o, 's> {
    overlay: &'a Overlay<'o, 's>,
    pattern: &'a [u8],
    keys: Vec<Bytes>,
    bytes: usize,
    reply_bytes_max: usize,
}

impl<'a, 'o, 's> Matches<'a, 'o, 's> {
    fn new(
        overlay: &'a Overlay<'o, 's>,
        pattern: &'a [u8],
        reply_bytes_max: usize,
    ) -> Result<Self, Value> {
        check_key(pattern)?;
        Ok(Self { overlay, pattern, keys: Vec::new(), bytes: 0, reply_bytes_max })
    }

    fn look_at(&mut self, key: &[u8]) -> Result<(), Failure> {
        let (matches, steps) = glob::try_match(self.pattern, key);
        if matches {
            self.bytes += key.len() + ARGUMENT_BYTES;
            self.keys.push(key.into());
        }
        self.overlay.spend(steps)
    }

    fn is_full(&self) -> bool {
        self.bytes > self.reply_bytes_max - MARGIN_BYTES
    }
}
