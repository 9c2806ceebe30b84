//! How a waiting command makes a poll give way.

use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::Notify;

/// Tells the link that a command is waiting.
#[derive(Debug, Default)]
pub struct Interrupt {
    raised: AtomicBool,
    wake: Notify,
}

impl Interrupt {
    pub fn raise(&self) {
        self.raised.store(true, Ordering::Release);
        self.wake.notify_one();
    }

    pub fn clear(&self) {
        self.raised.store(false, Ordering::Release);
    }

    pub(super) async fn wait(&self) {
        while !self.raised.load(Ordering::Acquire) {
            self.wake.notified().await;
        }
    }
}
