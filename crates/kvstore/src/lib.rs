//! A replicated B+-tree key-value store.

mod bytes;
mod cow;
mod prefetch;
mod tree;

pub use bytes::Bytes;
pub use tree::Tree;
