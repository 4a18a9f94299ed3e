//! What the tree and its entries are made of. These know nothing of keys or commands.

mod bytes;
pub(crate) mod cow;
pub(crate) mod prefetch;

pub use self::bytes::Bytes;
