//! Unions, intersections and differences of sorted sets. A plain set counts as one whose scores are all 1.

use super::reply;
use crate::Bytes;
use crate::collection::{Kind, Set, SortedSet};
use crate::redis_commands::elements::{search_steps, store};
use crate::redis_commands::value::Value;
use crate::redis_commands::{CallError, CallResult, float, integer, keyword, sets};
use crate::store::Failure;
use crate::store::overlay::Overlay;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Operation {
    Union,
    Intersection,
    Difference,
}

enum Members {
    Plain(Set),
    Sorted(SortedSet),
}

struct Source {
    members: Members,
    weight: f64,
}

impl Source {
    fn read(overlay: &Overlay<'_, '_>, key: &[u8]) -> Result<Self, Failure> {
        let members = match overlay.outline(key)?.map(|it| it.kind) {
            Some(Kind::Set) => Members::Plain(overlay.read(key)?),
            _ => Members::Sorted(overlay.read(key)?),
        };
        Ok(Self { members, weight: 1.0 })
    }

    fn len(&self) -> usize {
        match &self.members {
            Members::Plain(set) => set.len(),
            Members::Sorted(set) => set.len(),
        }
    }

    /// Each member with its weighted score.
    fn iter(&self) -> Box<dyn Iterator<Item = (Bytes, f64)> + '_> {
        match &self.members {
            Members::Plain(set) => Box::new(set.iter().map(|member| (member, self.weight))),
            Members::Sorted(set) => Box::new(
                set.iter().map(|(member, score)| (member.into(), zero_if_nan(score * self.weight))),
            ),
        }
    }

    /// Weighted, which may make it a NaN.
    fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.members {
            Members::Plain(set) => set.contains(member).then_some(self.weight),
            Members::Sorted(set) => Some(set.score(member)? * self.weight),
        }
    }
}

fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

fn sum(total: f64, score: f64) -> f64 {
    zero_if_nan(total + score)
}

struct Query {
    sources: Vec<Source>,
    aggregate: fn(f64, f64) -> f64,
    with_scores: bool,
    /// The most members of an intersection, unless it is zero.
    limit: usize,
}

impl Query {
    /// Takes in the keys, and returns also the words after them.
    fn open<'a>(
        overlay: &Overlay<'_, '_>,
        words: &'a [Bytes],
        name: &str,
    ) -> Result<(Self, &'a [Bytes]), CallError> {
        let count @ 1.. = integer(&words[0])? else {
            return Err(Value::error(format!(
                "at least 1 input key is needed for '{name}' command"
            ))
            .into());
        };
        let (keys, options) =
            words[1..].split_at_checked(count as usize).ok_or_else(Value::syntax_error)?;
        let sources =
            keys.iter().map(|key| Source::read(overlay, key)).collect::<Result<_, _>>()?;
        Ok((Self { sources, aggregate: sum, with_scores: false, limit: 0 }, options))
    }

    fn take_options(
        &mut self,
        mut options: &[Bytes],
        operation: Operation,
        stores: bool,
    ) -> Result<(), Value> {
        let combines = operation != Operation::Difference;
        while let [option, rest @ ..] = options {
            options = match (&*keyword(option), rest) {
                (b"weights", _) if combines && rest.len() >= self.sources.len() => {
                    for (source, word) in self.sources.iter_mut().zip(rest) {
                        let weight = float::parse_double(word);
                        source.weight =
                            weight.ok_or_else(|| Value::error("weight value is not a float"))?;
                    }
                    &rest[self.sources.len()..]
                }
                (b"aggregate", [word, rest @ ..]) if combines => {
                    self.aggregate = match &*keyword(word) {
                        b"sum" => sum,
                        b"min" => f64::min,
                        b"max" => f64::max,
                        _ => return Err(Value::syntax_error()),
                    };
                    rest
                }
                (b"withscores", _) if !stores => {
                    self.with_scores = true;
                    rest
                }
                _ => return Err(Value::syntax_error()),
            };
        }
        Ok(())
    }

    fn run(
        &mut self,
        overlay: &Overlay<'_, '_>,
        operation: Operation,
    ) -> Result<SortedSet, Failure> {
        // The order of a sum shows in its last digits, and this is Redis's.
        if operation != Operation::Difference {
            self.sources.sort_by_key(Source::len);
        }
        let (mut result, aggregate) = (SortedSet::default(), self.aggregate);
        let (walked, others) = self.sources.split_at(if operation == Operation::Union {
            self.sources.len()
        } else {
            1
        });
        for (member, score) in walked.iter().flat_map(Source::iter) {
            let mut searches = 2;
            let score = others.iter().try_fold(score, |total, other| {
                searches += 1;
                match (other.score(&member), operation) {
                    (found, Operation::Difference) => found.is_none().then_some(total),
                    (found, _) => Some(aggregate(total, found?)),
                }
            });
            overlay.spend(searches * search_steps(&member))?;
            if let Some(score) = score {
                result.update(&member, |old| Some(old.map_or(score, |old| aggregate(old, score))));
                if result.len() == self.limit {
                    break;
                }
            }
        }
        Ok(result)
    }
}

pub(super) fn read(
    overlay: &Overlay<'_, '_>,
    words: &[Bytes],
    operation: Operation,
    name: &str,
) -> CallResult {
    let (mut query, options) = Query::open(overlay, words, name)?;
    query.take_options(options, operation, false)?;
    reply(overlay, query.run(overlay, operation)?.iter(), query.with_scores)
}

pub(super) fn write(
    overlay: &mut Overlay<'_, '_>,
    words: &[Bytes],
    operation: Operation,
    name: &'static str,
) -> CallResult {
    let (mut query, options) = Query::open(overlay, &words[1..], name)?;
    query.take_options(options, operation, true)?;
    store(overlay, &words[0], query.run(overlay, operation)?, name)
}

pub(super) fn zintercard(overlay: &mut Overlay<'_, '_>, words: &[Bytes]) -> CallResult {
    let (mut query, options) = Query::open(overlay, words, "zintercard")?;
    query.limit = sets::limit(options)?;
    Ok(query.run(overlay, Operation::Intersection)?.len().into())
}
