//! The hash that gives each key its partition. Stored data depends on it, so it never changes.

use psmr_runtime::Key;
use xxhash_rust::xxh3::xxh3_64;

use super::State;

/// A key together with its hash, which is thus computed once for a command.
#[derive(Clone, Copy)]
pub(crate) struct Hashed<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) hash: Key,
    pub(crate) database: u8,
}

impl<'a> Hashed<'a> {
    #[inline]
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, hash: hash(bytes), database: 0 }
    }

    #[inline]
    pub(crate) fn within(self, database: u8) -> Self {
        Self { database, ..self }
    }

    /// The only key of the running command.
    #[inline]
    pub(crate) fn declared(bytes: &'a [u8], state: &State<'_>) -> Self {
        Self { bytes, hash: state.declared_key().unwrap_or_else(|| hash_any(bytes)), database: 0 }
    }
}

/// XXH3 of the key's hash tag, or of the whole key if it has none.
#[inline(always)]
pub(crate) fn hash(key: &[u8]) -> Key {
    let is_plain = |word: &[u8; 8]| !word.iter().fold(false, |any, &byte| any | (byte == b'{'));
    match (key.first_chunk(), key.last_chunk()) {
        // With the length bounded, the search is two vector comparisons and the hash has one branch.
        (Some(first), Some(last)) if key.len() <= 16 && is_plain(first) && is_plain(last) => {
            Key(xxh3_64(key))
        }
        _ => hash_any(key),
    }
}

#[inline(never)]
fn hash_any(key: &[u8]) -> Key {
    Key(xxh3_64(tag(key).unwrap_or(key)))
}

/// As in Redis: what stands between the first `{` and the next `}`, unless that is empty.
pub(crate) fn tag(key: &[u8]) -> Option<&[u8]> {
    // Most keys have no tag, and `contains` searches a word at a time.
    if !key.contains(&b'{') {
        return None;
    }
    let rest = &key[key.iter().position(|&byte| byte == b'{')? + 1..];
    let tag = &rest[..rest.iter().position(|&byte| byte == b'}')?];
    (!tag.is_empty()).then_some(tag)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn never_changes() {
        let vectors: [(&[u8], u64); 6] = [
            (b"", 0x2d06_8005_38d3_94c2),
            (b"a", 0xe6c6_32b6_1e96_4e1f),
            (&1_u64.to_be_bytes(), 0xf36b_4a1a_44f7_8bf3),
            (b"key:000000000042", 0x698c_cf97_aff6_cd95),
            (b"{user1}:name", 0xeff8_9d01_8b2a_ae9c),
            (&[7; 4096], 0x63a6_bf87_74b6_859d),
        ];
        for (key, expected) in vectors {
            assert_eq!(hash(key), Key(expected), "{}", key.escape_ascii());
        }
    }

    #[test]
    fn honours_hash_tags_as_redis_does() {
        for (key, hashed) in [
            ("{user1000}.following", "user1000"),
            ("abc{de}f", "de"),
            ("foo{}{bar}", "foo{}{bar}"),
            ("foo{{bar}}zap", "{bar"),
            ("foo{bar}{zap}", "bar"),
            ("}open{ed", "}open{ed"),
        ] {
            assert_eq!(hash(key.as_bytes()), Key(xxh3_64(hashed.as_bytes())), "{key}");
        }
    }
}
