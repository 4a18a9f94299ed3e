//! Runs a future without a thread of its own: whoever wakes it polls it.

use std::pin::Pin;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::sync::{Arc, Mutex};
use std::task::{Context, Wake};
use std::time::Duration;

use futures_lite::FutureExt;

type Work = Pin<Box<dyn Future<Output = ()> + Send>>;

struct Task {
    /// Empty once it is done.
    work: Mutex<Option<Work>>,
    /// The wake-ups that no poll has followed yet. Whoever counts the first polls for all.
    wakes: AtomicUsize,
}

/// Runs `work` as far as it goes. It must never block.
pub(super) fn spawn(work: impl Future<Output = ()> + Send + 'static) {
    Arc::new(Task { work: Mutex::new(Some(Box::pin(work))), wakes: AtomicUsize::new(0) }).wake();
}

impl Wake for Task {
    fn wake(self: Arc<Self>) {
        if self.wakes.fetch_add(1, AcqRel) > 0 {
            return;
        }
        let waker = self.clone().into();
        while let Ok(mut work) = self.work.lock() {
            let seen = self.wakes.load(Acquire);
            work.take_if(|work| work.as_mut().poll(&mut Context::from_waker(&waker)).is_ready());
            if self.wakes.fetch_sub(seen, AcqRel) == seen {
                break;
            }
        }
    }
}

/// The time starts at the first poll.
pub(super) async fn sleep(duration: Duration) {
    if !duration.is_zero() {
        futures_timer::Delay::new(duration).await;
    }
}

/// The outcome of `work`, unless `end` comes first.
pub(super) async fn unless<T>(end: impl Future, work: impl Future<Output = T>) -> Option<T> {
    let ended = async {
        end.await;
        None
    };
    async { Some(work.await) }.or(ended).await
}
