//! How single values are written in the cluster file.

use std::fmt;

use psmr_transport::{Address, Io};
use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer};

use super::CommandId;
use crate::service::deserialize_size;

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum IoKeyword {
    #[default]
    Auto,
    Uring,
    Epoll,
    Xdp,
}

impl From<IoKeyword> for Io {
    fn from(keyword: IoKeyword) -> Io {
        match keyword {
            IoKeyword::Auto => Io::Auto,
            IoKeyword::Uring => Io::Uring,
            IoKeyword::Epoll => Io::Epoll,
            IoKeyword::Xdp => Io::Xdp,
        }
    }
}

/// A number of bytes, such as `65536` or `"64MiB"`.
#[derive(Deserialize)]
pub(super) struct Size(#[serde(deserialize_with = "deserialize_size")] u64);

impl Size {
    pub(super) fn bytes(&self) -> usize {
        self.0 as usize
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(super) struct AddressText(pub(super) Address);

impl TryFrom<String> for AddressText {
    type Error = psmr_transport::ParseAddressError;

    fn try_from(text: String) -> Result<AddressText, Self::Error> {
        text.trim().parse().map(AddressText)
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(super) struct CommandText(pub(super) CommandId);

impl TryFrom<String> for CommandText {
    type Error = String;

    fn try_from(text: String) -> Result<CommandText, String> {
        text.parse().map(CommandText)
    }
}

/// A group's number, with or without quotes, or `all`.
pub(super) struct StreamName(pub(super) String);

impl StreamName {
    pub(super) fn index(&self, workers: usize) -> Result<usize, String> {
        match self.0.parse() {
            Ok(group) if group < workers => Ok(group),
            _ if self.0.eq_ignore_ascii_case("all") => Ok(workers),
            _ => Err(format!(
                "unknown stream `{}`; with workers = {workers} the streams are 0 to {} and all",
                self.0,
                workers - 1
            )),
        }
    }
}

impl<'de> Deserialize<'de> for StreamName {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<StreamName, D::Error> {
        deserializer.deserialize_any(StreamNameVisitor)
    }
}

struct StreamNameVisitor;

impl Visitor<'_> for StreamNameVisitor {
    type Value = StreamName;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(r#"a group's number or "all""#)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<StreamName, E> {
        Ok(StreamName(number.to_string()))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<StreamName, E> {
        Ok(StreamName(text.trim().to_owned()))
    }
}
