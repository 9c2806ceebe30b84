//! Keeps a late reply from being taken for a later request's. It does no I/O.
//!
//! A meter answers in order, and only a ping accepts a ping's reply. So once a ping that followed a lost request
//! is answered, that request's reply has passed. But the answer may be that of an earlier ping, which was lost
//! too: it takes one more answer for each of those.

/// A meter does not queue more requests than this.
const MAX_STRAYS: u8 = 4;

#[derive(Debug, Default)]
pub struct Fence {
    /// Pings that must be answered before anything else is asked.
    owed: u8,
    /// Pings whose replies may still be on their way.
    strays: u8,
}

impl Fence {
    pub fn is_up(&self) -> bool {
        self.owed > 0
    }

    pub fn ping_answered(&mut self) {
        self.owed = self.owed.saturating_sub(1);
    }

    pub fn ping_lost(&mut self) {
        self.strays = (self.strays + 1).min(MAX_STRAYS);
    }

    /// Some work lost a reply. If the fence is still up, that was one of its own pings.
    pub fn reply_lost(&mut self) {
        if !self.is_up() {
            self.owed = self.strays + 1;
        }
    }

    /// Some work had all of its replies, so every older one has passed.
    pub fn all_answered(&mut self) {
        if !self.is_up() {
            self.strays = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answers_needed(fence: &mut Fence) -> usize {
        std::iter::from_fn(|| fence.is_up().then(|| fence.ping_answered())).count()
    }

    #[test]
    fn the_reply_to_a_lost_ping_does_not_vouch_for_a_later_request() {
        let mut fence = Fence::default();
        fence.reply_lost();
        fence.ping_lost();
        fence.reply_lost();
        assert_eq!(answers_needed(&mut fence), 1);
        fence.reply_lost();
        assert_eq!(answers_needed(&mut fence), 2);
        fence.all_answered();
        fence.reply_lost();
        assert_eq!(answers_needed(&mut fence), 1);
    }
}
