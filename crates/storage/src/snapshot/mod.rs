//! The byte format of checkpoints, state transfers and backups: a sequence of opaque pieces.
//!
//! Truncation, damage and reordering are noticed. A piece is handed out only once it has been
//! checked, but the sequence is complete only at its end mark.
//!
//! ```
//! use psmr_storage::snapshot::{Decoder, Encoder};
//!
//! let (mut encoder, mut bytes) = (Encoder::new(), Vec::new());
//! encoder.piece(b"a partition", &mut bytes);
//! encoder.finish(&mut bytes);
//!
//! let mut decoder = Decoder::new();
//! decoder.feed(&bytes);
//! assert_eq!(decoder.next_piece()?.unwrap(), b"a partition");
//! assert_eq!(decoder.next_piece()?, None);
//! assert!(decoder.is_finished());
//! # Ok::<(), psmr_storage::Error>(())
//! ```

mod codec;
mod file;

pub use codec::{Decoder, Encoder};
pub use file::{Reader, Writer};
