//! Atomic multicast on its own: [`multicast`](Endpoint::multicast) a message to groups, and
//! [`deliver`](Receiver::deliver) it in each.
//!
//! The nodes run the service [`Multicast`]. Its groups are the cluster's partitions, numbered from
//! zero, so groups on different workers are ordered side by side. Senders and receivers are clients,
//! and a group can have any number of both.
//!
//! | Guarantee | |
//! |---|---|
//! | Validity | A message whose [`Receipt`] is `Ok` is delivered in each of its groups |
//! | Atomicity | Any message is delivered in all of its groups or in none, whatever its sender heard |
//! | Integrity | It is delivered at most once in a group, and only if it was multicast there |
//! | Agreement | All receivers of a group deliver the same message at the same position |
//! | Order | One order of all messages fits every group's sequence. In it, a message follows those whose receipts came before it was multicast |
//! | Sender order | In each group, one endpoint's messages keep the order in which it multicast them |
//!
//! A group keeps only its latest [`kept_bytes`](Multicast::kept_bytes) of messages, and no receiver
//! holds a sender up. One that falls further behind gets [`MulticastError::Missed`], never a silent
//! gap.

mod endpoint;
mod service;

pub use endpoint::{Endpoint, Receipt, Receiver};
pub use service::Multicast;

/// The largest message.
pub const MESSAGE_BYTES_MAX: usize = 1 << 20;

/// A message, as one of its groups delivers it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delivery {
    /// How many messages come before it in this group.
    pub position: u64,
    /// All the groups that it was multicast to, in rising order.
    pub groups: Vec<usize>,
    /// What was multicast.
    pub message: Vec<u8>,
}

/// Why a message was not multicast or delivered.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MulticastError {
    /// The message names no group.
    #[error("a message needs at least one group")]
    NoGroups,
    /// A group is out of range.
    #[error("there is no group {group}: the cluster has {groups}, numbered from 0")]
    NoSuchGroup {
        /// The group that was named.
        group: usize,
        /// How many there are.
        groups: usize,
    },
    /// The message is over [`MESSAGE_BYTES_MAX`].
    #[error("the message takes {bytes} bytes, over the limit of {MESSAGE_BYTES_MAX}")]
    TooLarge {
        /// Its size.
        bytes: usize,
    },
    /// The receiver goes on at position `to`.
    #[error("the messages from position {from} up to {to} are no longer kept")]
    Missed {
        /// The first position that was missed.
        from: u64,
        /// The oldest that is still kept.
        to: u64,
    },
    /// It says whether a message may yet be delivered.
    #[error(transparent)]
    Cluster(#[from] crate::Error),
}
