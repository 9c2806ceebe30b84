//! Waits out the gap between frames.
//!
//! Tokio's timer ends a millisecond or two late, which at 19200 baud would cost Modbus RTU a twentieth of its line.
//! The kernel's is exact.

use std::os::fd::{AsFd, AsRawFd, RawFd};

use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::time::{Instant, sleep_until};

struct Descriptor(TimerFd);

impl AsRawFd for Descriptor {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_fd().as_raw_fd()
    }
}

/// By default it is tokio's timer, which a test can pause.
#[derive(Default)]
pub struct Timer(Option<AsyncFd<Descriptor>>);

impl Timer {
    /// The kernel's timer, if one can be had.
    #[expect(unsafe_code, reason = "tokio has no safe way to watch a descriptor")]
    pub fn exact() -> Self {
        let timer =
            TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC);
        // SAFETY: `Descriptor` owns the descriptor, so it stays open and the same for as long as it is watched.
        let watch =
            |timer| unsafe { AsyncFd::register_with_interest(Descriptor(timer), Interest::READABLE) }.ok();
        Self(timer.ok().and_then(watch))
    }

    pub async fn wait_until(&self, until: Instant) {
        // A signal that is left over from a wait that was given up only sends this round again.
        while let Some(left) = until.checked_duration_since(Instant::now()).filter(|left| !left.is_zero()) {
            let expiry = Expiration::OneShot(left.into());
            let armed = self
                .0
                .as_ref()
                .filter(|timer| timer.get_ref().0.set(expiry, TimerSetTimeFlags::empty()).is_ok());
            let Some(timer) = armed else { return sleep_until(until).await };
            match timer.readable().await {
                Ok(mut ready) => ready.clear_ready(),
                Err(_) => return sleep_until(until).await,
            }
        }
    }
}
