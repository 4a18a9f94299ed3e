//! What to load into the cache for a request, together with those before and after it.

use super::Call;
use super::request::{Request, RequestKind};
use super::spec::{FAST, SCRIPTING};
use crate::Bytes;

impl Request {
    /// With its database. A request that has more keys prefetches them when it runs.
    #[inline]
    pub(crate) fn sole_key(&self) -> Option<(&Bytes, u8)> {
        self.as_call().and_then(|(call, database)| Some((call.sole_key()?, database)))
    }

    /// The word that most likely names a field or a member in that key.
    #[inline]
    pub(crate) fn element(&self) -> Option<&Bytes> {
        let (Call { spec, words }, _) = self.as_call().filter(|(call, _)| call.spec.has(FAST))?;
        match spec.family.category {
            "hash" | "set" => words.get(2),
            "sortedset" => words.get(2..)?.last(),
            _ => None,
        }
    }

    #[inline]
    fn as_call(&self) -> Option<(&Call, u8)> {
        match &self.0 {
            RequestKind::Call(_, call) => Some((call, 0)),
            RequestKind::CallIn(database, _, call) => Some((call, *database)),
            _ => None,
        }
    }
}

impl Call {
    /// Its [only key](Self::only_key), or the one that a script declares.
    #[inline]
    pub(super) fn sole_key(&self) -> Option<&Bytes> {
        match &self.words[..] {
            [_, _, count, key, ..] if self.spec.has(SCRIPTING) => (**count == *b"1").then_some(key),
            _ => self.only_key(),
        }
    }
}
