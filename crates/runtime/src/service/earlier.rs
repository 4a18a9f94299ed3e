//! How a service stands in for an earlier version of itself.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Service;
use crate::support::{append, decode};

/// An earlier version of the service `S`, and how its state and settings differ from today's.
///
/// The program always holds today's types in memory. While the earlier version is active, it goes
/// *down* to that version's types for whatever it stores or sends, so that the earlier program can be
/// put back, and *up* for whatever it reads. At the upgrade every replica goes down and up once, so
/// the new state follows from the old state alone.
///
/// ```
/// # use psmr_runtime::{Abort, Access, EarlierVersion, Key, Service, State};
/// # struct Counter;
/// impl Service for Counter {
///     const VERSION: u32 = 2;
///     /// The count, which version 1 had alone, and the highest that it has been.
///     type Partition = (i64, i64);
///
///     fn earlier_versions(&self) -> Vec<EarlierVersion<Self>> {
///         vec![EarlierVersion::new(1).with_partition(|count| (count, count), |new: &(_, _)| new.0)]
///     }
/// #   const NAME: &'static str = "counter";
/// #   type Command = ();
/// #   type Reply = ();
/// #   type Shared = ();
/// #   fn new_shared(&self) {}
/// #   fn new_partition(&self, _: usize, _: usize) -> (i64, i64) { (0, 0) }
/// #   fn access(&self, _: &()) -> Access { Access::key(Key(0)) }
/// #   fn execute(&self, _: (), _: &mut State<Self>) -> Result<(), Abort> { Ok(()) }
/// }
/// ```
pub struct EarlierVersion<S: Service> {
    pub(crate) number: u32,
    pub(crate) settings: Option<String>,
    pub(crate) shared: Box<dyn Encoding<S::Shared>>,
    pub(crate) partition: Box<dyn Encoding<S::Partition>>,
    pub(crate) start: Option<Start<S::Shared, S::Partition>>,
}

/// Makes the shared value and the partitions of a new cluster.
pub(crate) type Start<Shared, Partition> =
    (Box<dyn Fn() -> Shared + Send + Sync>, Box<dyn Fn(usize, usize) -> Partition + Send + Sync>);

impl<S: Service> EarlierVersion<S> {
    /// The version with this number, whose state and settings were as they are today.
    pub fn new(number: u32) -> Self {
        Self {
            number,
            settings: None,
            shared: Box::new(Same),
            partition: Box::new(Same),
            start: None,
        }
    }

    /// Its shared value was an `Old`. Going `up` and then `down` must give an `Old` back unchanged.
    #[must_use]
    pub fn with_shared<Old: Serialize + DeserializeOwned + 'static>(
        self,
        up: impl Fn(Old) -> S::Shared + Send + Sync + 'static,
        down: impl Fn(&S::Shared) -> Old + Send + Sync + 'static,
    ) -> Self {
        Self { shared: Box::new(Converted { up: Box::new(up), down: Box::new(down) }), ..self }
    }

    /// Each of its partitions was an `Old`. Going `up` and then `down` must give that back unchanged.
    #[must_use]
    pub fn with_partition<Old: Serialize + DeserializeOwned + 'static>(
        self,
        up: impl Fn(Old) -> S::Partition + Send + Sync + 'static,
        down: impl Fn(&S::Partition) -> Old + Send + Sync + 'static,
    ) -> Self {
        Self { partition: Box::new(Converted { up: Box::new(up), down: Box::new(down) }), ..self }
    }

    /// Its [`Service::settings`] gave this text.
    #[must_use]
    pub fn with_settings(self, settings: impl Into<String>) -> Self {
        Self { settings: Some(settings.into()), ..self }
    }

    /// Its new clusters started from what these give, in today's types, in place of
    /// [`Service::new_shared`] and [`Service::new_partition`]. A replica may replay such a cluster's
    /// log from there.
    #[must_use]
    pub fn with_start(
        self,
        new_shared: impl Fn() -> S::Shared + Send + Sync + 'static,
        new_partition: impl Fn(usize, usize) -> S::Partition + Send + Sync + 'static,
    ) -> Self {
        Self { start: Some((Box::new(new_shared), Box::new(new_partition))), ..self }
    }

    /// The same for a service that wraps `S`.
    #[doc(hidden)]
    pub fn for_wrapper<T>(self) -> EarlierVersion<T>
    where
        T: Service<Shared = S::Shared, Partition = S::Partition>,
    {
        let Self { number, settings, shared, partition, start } = self;
        EarlierVersion { number, settings, shared, partition, start }
    }
}

/// How one version stores a piece of the state.
pub(crate) trait Encoding<T>: Send + Sync {
    fn append(&self, bytes: &mut Vec<u8>, piece: &T) -> postcard::Result<()>;

    fn decode(&self, bytes: &[u8]) -> Option<T>;

    /// Makes `piece` what it would be if it were stored and read again.
    fn convert(&self, piece: &mut T);
}

struct Same;

impl<T: Serialize + DeserializeOwned> Encoding<T> for Same {
    fn append(&self, bytes: &mut Vec<u8>, piece: &T) -> postcard::Result<()> {
        append(bytes, piece)
    }

    fn decode(&self, bytes: &[u8]) -> Option<T> {
        decode(bytes)
    }

    fn convert(&self, _: &mut T) {}
}

struct Converted<Old, T> {
    up: Box<dyn Fn(Old) -> T + Send + Sync>,
    down: Box<dyn Fn(&T) -> Old + Send + Sync>,
}

impl<Old: Serialize + DeserializeOwned, T> Encoding<T> for Converted<Old, T> {
    fn append(&self, bytes: &mut Vec<u8>, piece: &T) -> postcard::Result<()> {
        append(bytes, &(self.down)(piece))
    }

    fn decode(&self, bytes: &[u8]) -> Option<T> {
        decode(bytes).map(&self.up)
    }

    fn convert(&self, piece: &mut T) {
        *piece = (self.up)((self.down)(piece));
    }
}
