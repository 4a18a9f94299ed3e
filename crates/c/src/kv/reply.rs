//! How a command has ended, as C sees it.

use std::ffi::{c_char, c_void};
use std::fmt::{Display, Write};
use std::ptr;

use psmr_kvstore::Reply;
use psmr_runtime::{Error, Reason};

use crate::arguments::Bytes;
use crate::status::Status::{self, *};

/// A key with its value.
#[repr(C)]
pub struct KvEntry {
    /// The key.
    pub key: Bytes,
    /// Its value.
    pub value: Bytes,
}

/// How a command has ended. The fields for other kinds of command are 0, and so are all of those
/// unless the status is PSMR_OK.
#[repr(C)]
pub struct KvReply {
    /// PSMR_OK if it is done, PSMR_UNKNOWN if it may be, and otherwise it is not done.
    pub status: Status,
    /// Why the status is not PSMR_OK, or "".
    pub message: *const c_char,
    /// What psmr_kv_send() was given.
    pub tag: u64,
    /// Of a read: the value.
    pub value: Bytes,
    /// Of a range: its first entries, in order.
    pub entries: *const KvEntry,
    /// How many those are.
    pub entry_count: usize,
    /// Of a range: whether a limit has cut it short. It goes on from the last key plus a zero byte.
    pub more: bool,
    /// Of a transaction: whether every comparison has held.
    pub held: bool,
    /// Of a transaction: what each read that ran has found. For an absent key, `data` is NULL.
    pub reads: *const Bytes,
    /// How many those are.
    pub read_count: usize,
    /// Of PSMR_KV_USAGE: the bytes that the entries are charged together.
    pub used: u64,
    /// Of PSMR_KV_USAGE: the memory limit.
    pub limit: u64,
}

/// Takes a reply. That, and all that it points to, lasts until the handler returns. It may call
/// psmr_kv_send() and psmr_kv_unanswered(), and no other function of its client.
pub type KvReplyHandler = Option<unsafe extern "C" fn(context: *mut c_void, reply: *const KvReply)>;

pub(super) type Outcome = Result<Result<Reply, psmr_kvstore::Error>, Error>;

const EMPTY: KvReply = KvReply {
    status: PSMR_OK,
    message: c"".as_ptr(),
    tag: 0,
    value: Bytes::NULL,
    entries: ptr::null(),
    entry_count: 0,
    more: false,
    held: false,
    reads: ptr::null(),
    read_count: 0,
    used: 0,
    limit: 0,
};

/// The latest reply in C's form, with the arrays and the text that it points to.
pub(super) struct Presenter {
    reply: KvReply,
    entries: Vec<KvEntry>,
    reads: Vec<Bytes>,
    message: String,
}

impl Presenter {
    pub(super) fn new() -> Presenter {
        Presenter { reply: EMPTY, entries: Vec::new(), reads: Vec::new(), message: String::new() }
    }

    /// The result points into `outcome`, which must not even move: short strings are inline.
    #[inline]
    pub(super) fn present(&mut self, tag: u64, outcome: &Outcome) -> &KvReply {
        self.reply = KvReply { tag, ..EMPTY };
        match judge(outcome) {
            Ok(reply) => self.fill(reply),
            Err((status, cause)) => {
                self.message.clear();
                let _ = write!(self.message, "{cause}\0");
                (self.reply.status, self.reply.message) = (status, self.message.as_ptr().cast());
            }
        }
        &self.reply
    }

    #[inline]
    fn fill(&mut self, reply: &Reply) {
        let shown = &mut self.reply;
        match reply {
            Reply::Value(value) => shown.value = Bytes::of(value),
            Reply::Range { entries, more } => {
                self.entries.clear();
                for (key, value) in entries {
                    self.entries.push(KvEntry { key: Bytes::of(key), value: Bytes::of(value) });
                }
                (shown.entries, shown.entry_count) = (self.entries.as_ptr(), entries.len());
                shown.more = *more;
            }
            Reply::Transaction { held, reads } => {
                self.reads.clear();
                let found = reads.iter().map(|read| read.as_deref().map_or(Bytes::NULL, Bytes::of));
                self.reads.extend(found);
                (shown.reads, shown.read_count) = (self.reads.as_ptr(), reads.len());
                shown.held = *held;
            }
            Reply::Usage { used, limit } => (shown.used, shown.limit) = (*used, *limit),
            _ => {}
        }
    }
}

/// The reply of a command that is done, or else its status and the cause.
#[inline]
pub(super) fn judge(outcome: &Outcome) -> Result<&Reply, (Status, &dyn Display)> {
    match outcome {
        Ok(Ok(reply)) => Ok(reply),
        Ok(Err(refusal)) => Err((status_of_refusal(refusal), refusal)),
        Err(error) => Err((status_of_error(error), error)),
    }
}

pub(super) fn status_of_error(error: &Error) -> Status {
    match error {
        Error::NotDone(Reason::WindowFull) => PSMR_FULL,
        Error::NotDone(Reason::CommandTooLarge { .. }) => PSMR_TOO_LARGE,
        Error::NotDone(_) => PSMR_NOT_DONE,
        _ => PSMR_UNKNOWN,
    }
}

fn status_of_refusal(refusal: &psmr_kvstore::Error) -> Status {
    use psmr_kvstore::Error::*;
    match refusal {
        Exists => PSMR_EXISTS,
        NotFound => PSMR_NOT_FOUND,
        WrongType => PSMR_WRONG_TYPE,
        OutOfMemory => PSMR_OUT_OF_MEMORY,
        KeyTooLong { .. } | ValueTooLong { .. } => PSMR_TOO_LARGE,
        TransactionTooLong { .. } | ReplyTooLong { .. } => PSMR_TOO_LARGE,
        _ => PSMR_NOT_DONE,
    }
}
