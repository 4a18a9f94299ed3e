//! Encodes and decodes values, for the wire and the disk alike.

use serde::Serialize;
use serde::de::DeserializeOwned;

/// Appends one of the runtime's own types to `bytes`.
pub(crate) fn encode(value: &impl Serialize, bytes: Vec<u8>) -> Vec<u8> {
    postcard::to_extend(value, bytes).expect("wire types always encode")
}

#[inline]
pub(crate) fn append(bytes: &mut Vec<u8>, value: &impl Serialize) -> postcard::Result<()> {
    postcard::serialize_with_flavor(value, Append(bytes))
}

/// The value that `bytes` encode, with nothing left over.
#[inline]
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Some(value),
        _ => None,
    }
}

/// Like [`decode`], but appends the value to `values`, which spares moving it from result to result.
#[inline]
pub(crate) fn decode_onto<T: DeserializeOwned>(bytes: &[u8], values: &mut Vec<T>) -> Option<()> {
    let mut decoder = postcard::Deserializer::from_bytes(bytes);
    match T::deserialize(&mut decoder) {
        Ok(value) => values.push(value),
        Err(_) => return None,
    }
    if decoder.finalize() != Ok(&[]) {
        values.pop();
        return None;
    }
    Some(())
}

/// Lets postcard write to the end of a vector that it does not own.
struct Append<'a>(&'a mut Vec<u8>);

impl postcard::ser_flavors::Flavor for Append<'_> {
    type Output = ();

    #[inline]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    #[inline(always)]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        // A varint or a word costs less than the call to `memcpy`.
        match (bytes, bytes.as_array::<8>()) {
            (&[byte], _) => self.0.push(byte),
            (_, Some(word)) => self.0.extend_from_slice(word),
            _ => self.0.extend_from_slice(bytes),
        }
        Ok(())
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}
