//! A script's text, its digest and its first line.

use sha1::{Digest as _, Sha1};

/// The SHA-1 of a text, in lower-case hexadecimal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Digest([u8; 40]);

impl Digest {
    /// That of `text`.
    pub fn of(text: &[u8]) -> Self {
        let hash = Sha1::digest(text);
        Self(std::array::from_fn(|at| {
            b"0123456789abcdef"[usize::from(hash[at / 2] >> (4 - at % 2 * 4) & 15)]
        }))
    }

    /// As a client names it, in either case.
    pub fn parse(word: &[u8]) -> Option<Self> {
        let mut digits: [u8; 40] = word.try_into().ok()?;
        digits.make_ascii_lowercase();
        Some(Self(digits))
    }

    /// Its 40 digits.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

/// A script, which need not be valid.
#[derive(Clone, Copy, Debug)]
pub struct Script<'a> {
    /// As a client has sent it.
    pub source: &'a [u8],
    /// That of the source.
    pub digest: Digest,
}

/// What a first line such as `#!lua flags=no-writes` says. Redis's other flags are accepted, and mean nothing here.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags {
    /// There is such a line.
    pub are_declared: bool,
    /// The script promises not to write.
    pub no_writes: bool,
}

impl<'a> Script<'a> {
    /// Works out the digest.
    pub fn new(source: &'a [u8]) -> Self {
        Self { source, digest: Digest::of(source) }
    }

    /// Its flags and its Lua code, or the text of an error.
    pub(crate) fn split(&self) -> Result<(Flags, &'a [u8]), Vec<u8>> {
        if !self.source.starts_with(b"#!") {
            return Ok((Flags::default(), self.source));
        }
        let error = |text: &str, word: &[u8]| [b"ERR ", text.as_bytes(), word].concat();
        let end = self.source.iter().position(|&byte| byte == b'\n');
        // The line's end stays, so that the others keep their numbers.
        let (line, code) =
            self.source.split_at(end.ok_or_else(|| error("Invalid script shebang", b""))?);
        let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        if let Some(engine) = words.next().filter(|&engine| engine != b"#!lua") {
            return Err(error("Unexpected engine in script shebang: ", engine));
        }
        let mut flags = Flags { are_declared: true, no_writes: false };
        for word in words {
            let names = word.strip_prefix(b"flags=");
            let names = names.ok_or_else(|| error("Unknown lua shebang option: ", word))?;
            for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
                match name {
                    b"no-writes" => flags.no_writes = true,
                    b"allow-oom" | b"allow-stale" | b"no-cluster" | b"allow-cross-slot-keys" => {}
                    _ => return Err(error("Unexpected flag in script shebang: ", name)),
                }
            }
        }
        Ok((flags, code))
    }
}
