//! What the tree and its entries are made of. These know nothing of keys or commands.

pub(crate) mod buffer;
mod bytes;
pub(crate) mod cow;
pub(crate) mod pages;
pub(crate) mod prefetch;

pub(crate) use self::bytes::Borrowed;
pub use self::bytes::Bytes;

/// Makes room, and then the item. `Vec::push` would keep that on the stack meanwhile, and copying it from
/// there stalls the processor.
#[inline(always)]
pub(crate) fn push_in_place<T>(items: &mut Vec<T>, make: impl FnOnce() -> T) {
    items.extend(std::iter::once_with(make));
}
