//! A write to a file, on its way through a back end.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::sync::Arc;

pub(crate) struct FileWrite {
    pub(crate) file: Arc<File>,
    /// Where the unwritten bytes go.
    pub(crate) offset: u64,
    pub(crate) buffer: Vec<u8>,
    /// Where in `buffer` they start.
    pub(crate) start: usize,
    pub(crate) token: u64,
}

impl FileWrite {
    pub(crate) fn unwritten(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    /// Takes the result of one attempt, and returns the write's own unless it has to go on.
    pub(crate) fn advance(&mut self, attempt: io::Result<usize>) -> Option<io::Result<()>> {
        match attempt {
            Ok(written) if written == self.unwritten().len() => Some(Ok(())),
            Ok(0) => Some(Err(ErrorKind::WriteZero.into())),
            Ok(written) => {
                self.start += written;
                self.offset += written as u64;
                None
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => None,
            Err(error) => Some(Err(error)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_or_interrupted_write_goes_on_where_it_stopped() {
        let file = Arc::new(tempfile::tempfile().unwrap());
        let mut write = FileWrite { file, offset: 10, buffer: b"..abc".into(), start: 2, token: 0 };
        assert!(write.advance(Ok(1)).is_none());
        assert!(write.advance(Err(ErrorKind::Interrupted.into())).is_none());
        assert_eq!((write.offset, write.unwritten()), (11, &b"bc"[..]));
        assert!(write.advance(Ok(0)).unwrap().is_err());
        assert!(write.advance(Ok(2)).unwrap().is_ok());
    }
}
