//! The `[kv]` table of the cluster file.

use std::fmt;

use serde::{Deserialize, Deserializer, de};

/// How a store is set up. Every node and client of a cluster must agree on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    /// Where the keys are kept.
    pub layout: Layout,
    /// The most that the entries of a new cluster may be charged together, until a
    /// [`SetMemoryLimit`](crate::Command::SetMemoryLimit). Each is charged its key, its value
    /// and the memory that holds them.
    #[serde(deserialize_with = "psmr_runtime::deserialize_size")]
    pub memory_limit: u64,
}

impl Settings {
    /// The same with another [`layout`](Self::layout).
    #[must_use]
    pub fn with_layout(self, layout: Layout) -> Self {
        Self { layout, ..self }
    }

    /// The same with another [`memory_limit`](Self::memory_limit).
    #[must_use]
    pub fn with_memory_limit(self, memory_limit: u64) -> Self {
        Self { memory_limit, ..self }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self { layout: Layout::default(), memory_limit: 4 << 30 }
    }
}

/// Where the keys are kept, which decides the groups that an insert or a delete goes to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Layout {
    /// A tree per partition. Every command on one key goes to one group.
    #[default]
    Partitioned,
    /// The paper's one tree. Inserts and deletes go to all groups.
    Shared,
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Partitioned => "partitioned",
            Self::Shared => "shared",
        })
    }
}

impl<'de> Deserialize<'de> for Layout {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let name = String::deserialize(deserializer)?;
        match name.to_ascii_lowercase().as_str() {
            "partitioned" => Ok(Self::Partitioned),
            "shared" => Ok(Self::Shared),
            _ => Err(de::Error::unknown_variant(&name, &["partitioned", "shared"])),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(table: &str) -> Result<Settings, String> {
        toml::from_str(table).map_err(|error| error.message().to_owned())
    }

    #[test]
    fn reads_layouts_and_sizes() {
        assert_eq!(parse(""), Ok(Settings { layout: Layout::Partitioned, memory_limit: 4 << 30 }));
        assert_eq!(parse("layout = 'SHARED'").unwrap().layout, Layout::Shared);
        for (text, bytes) in
            [("100", 100), ("'100'", 100), ("'512MiB'", 512 << 20), ("'2 gb'", 2_000_000_000)]
        {
            assert_eq!(parse(&format!("memory_limit = {text}")).unwrap().memory_limit, bytes);
        }
    }

    #[test]
    fn names_what_is_wrong() {
        assert!(parse("limit = 1").unwrap_err().contains("unknown field `limit`"));
        assert!(parse("layout = 'flat'").unwrap_err().contains("`partitioned` or `shared`"));
        for text in ["-1", "1.5", "''", "'MiB'", "'1.5GiB'", "'1é'", "'3 pages'", "'99999999TiB'"]
        {
            assert!(parse(&format!("memory_limit = {text}")).unwrap_err().contains("512MiB"));
        }
    }
}
