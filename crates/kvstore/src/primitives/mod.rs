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

/// A number in its shortest form: without a plus, leading zeros or spaces.
#[inline]
pub(crate) fn parse_integer(text: &[u8]) -> Option<i64> {
    let (sign, digits) = match text {
        b"0" => return Some(0),
        [b'1'..=b'9', ..] => (1, text),
        [b'-', b'1'..=b'9', ..] => (-1, &text[1..]),
        _ => return None,
    };
    digits.iter().try_fold(0_i64, |number, &byte| {
        number.checked_mul(10)?.checked_add(sign * i64::from(char::from(byte).to_digit(10)?))
    })
}
