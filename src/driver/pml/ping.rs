//! Which request shows that a meter is there.

use crate::driver::Error;

/// The usual ping is a small request that live data does not need. A meter that has never answered it is asked for
/// its setup instead, so that one missing message does not keep it offline.
#[derive(Debug, Default)]
pub struct Pings {
    answered: bool,
    missed: bool,
}

impl Pings {
    pub fn use_setup(&self) -> bool {
        self.missed && !self.answered
    }

    /// Passes on the outcome of the usual ping.
    pub fn note<T>(&mut self, outcome: Result<T, Error>) -> Result<(), Error> {
        self.answered |= outcome.is_ok();
        self.missed |=
            outcome.as_ref().is_err_and(|error| !matches!(error, Error::Preempted | Error::Port(_)));
        outcome.map(drop)
    }
}
