//! Runs a future without a thread of its own: whoever wakes it polls it.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Wake};

type Work = Pin<Box<dyn Future<Output = ()> + Send>>;

/// Empty once the work is done.
struct Task(Mutex<Option<Work>>);

/// Runs `work` as far as it goes. It must never block, nor wake itself.
pub(super) fn spawn(work: impl Future<Output = ()> + Send + 'static) {
    Arc::new(Task(Mutex::new(Some(Box::pin(work))))).wake();
}

impl Wake for Task {
    fn wake(self: Arc<Self>) {
        let Ok(mut work) = self.0.lock() else { return };
        let waker = self.clone().into();
        work.take_if(|work| work.as_mut().poll(&mut Context::from_waker(&waker)).is_ready());
    }
}
