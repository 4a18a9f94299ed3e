//! `LCS`: the longest common subsequence of two values.

use super::limits::LCS_CELLS_MAX;
use super::value::Value;
use super::{CallResult, integer, keyword};
use crate::Bytes;
use crate::collection::Kind;
use crate::store::overlay::Overlay;

/// Bytes that follow each other in both values.
struct Run {
    starts: [usize; 2],
    len: usize,
}

pub(super) fn lcs(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    for key in &words[..2] {
        if overlay.outline(key)?.is_some_and(|it| it.kind != Kind::String) {
            Err(Value::error("The specified keys must contain string values"))?;
        }
    }
    let (mut wants_len, mut wants_runs, mut with_lens, mut len_min) = (false, false, false, 0);
    let mut options = words[2..].iter();
    while let Some(option) = options.next() {
        match &*keyword(option) {
            b"len" => wants_len = true,
            b"idx" => wants_runs = true,
            b"withmatchlen" => with_lens = true,
            b"minmatchlen" => len_min = integer(options.next().ok_or_else(Value::syntax_error)?)?,
            _ => Err(Value::syntax_error())?,
        }
    }
    if wants_len && wants_runs {
        Err(Value::error("If you want both the length and indexes, please just use IDX."))?;
    }
    let left = overlay.value(&words[0])?.unwrap_or_default();
    let right = overlay.value(&words[1])?.unwrap_or_default();
    if left.len() * right.len() > LCS_CELLS_MAX {
        Err(Value::error(format!(
            "the product of the lengths is over the limit of {LCS_CELLS_MAX}"
        )))?;
    }
    overlay.spend((left.len() + 1) * (right.len() + 1))?;
    let runs = common_runs(&left, &right);
    let len: usize = runs.iter().map(|run| run.len).sum();
    Ok(if wants_runs {
        let listed = runs.iter().filter(|run| run.len as i64 >= len_min);
        let matches = listed.map(|run| run.describe(with_lens)).collect();
        Value::map([("matches", Value::Array(matches)), ("len", len.into())])
    } else if wants_len {
        len.into()
    } else {
        let pieces = runs.iter().rev().flat_map(|run| &left[run.starts[0]..][..run.len]);
        Value::Bulk(pieces.copied().collect::<Vec<_>>().into())
    })
}

impl Run {
    fn describe(&self, with_len: bool) -> Value {
        let ends = |start: usize| Value::Array(vec![start.into(), (start + self.len - 1).into()]);
        let len = with_len.then(|| self.len.into());
        Value::Array(self.starts.map(ends).into_iter().chain(len).collect())
    }
}

/// The subsequence from its end. Among equally long ones it is the one that Redis gives.
fn common_runs(left: &[u8], right: &[u8]) -> Vec<Run> {
    // The length for each pair of prefixes. The limit keeps the shorter value's within 16 bits.
    let width = right.len() + 1;
    let mut lens = vec![0_u16; (left.len() + 1) * width];
    for (row, left_byte) in (1..).zip(left) {
        for (cell, right_byte) in (row * width + 1..).zip(right) {
            lens[cell] = match left_byte == right_byte {
                true => lens[cell - width - 1] + 1,
                false => lens[cell - width].max(lens[cell - 1]),
            };
        }
    }
    let (mut runs, mut row, mut column) = (Vec::new(), left.len(), right.len());
    while row > 0 && column > 0 {
        let backwards = left[..row].iter().rev().zip(right[..column].iter().rev());
        let (len, cell) = (backwards.take_while(|(a, b)| a == b).count(), row * width + column);
        if len > 0 {
            (row, column) = (row - len, column - len);
            runs.push(Run { starts: [row, column], len });
        } else if lens[cell - width] > lens[cell - 1] {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    runs
}
