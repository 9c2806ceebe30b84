//! Follows the primary host's STATE.

use std::collections::BTreeMap;

use serde::Deserialize;

use crate::spool::Spool;

/// The STATE timestamp under which we were last born.
const BORN_UNDER: &str = "host-state";

#[derive(Deserialize)]
struct State {
    online: bool,
    timestamp: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum HostChange {
    None,
    Came,
    Left,
    /// It is online with a later timestamp, and we saw no death between.
    Replaced,
    Unreadable,
}

#[derive(Debug, Default)]
pub struct PrimaryHost {
    /// The last online timestamp on each server. They are never compared across servers.
    seen: BTreeMap<usize, u64>,
    /// The timestamp, while it is online on this connection.
    online: Option<u64>,
    /// Whether it has been offline since we were last born.
    was_away: bool,
}

impl PrimaryHost {
    /// On a new connection nothing is known yet.
    pub fn connected(&mut self) {
        self.online = None;
    }

    pub fn is_online(&self) -> bool {
        self.online.is_some()
    }

    pub fn state(&mut self, server: usize, payload: &[u8]) -> HostChange {
        let Ok(State { online, timestamp }) = serde_json::from_slice(payload) else {
            return HostChange::Unreadable;
        };
        if self.seen.get(&server).is_some_and(|last| timestamp < *last) {
            return HostChange::None;
        }
        if !online {
            (self.online, self.was_away) = (None, true);
            return HostChange::Left;
        }
        self.seen.insert(server, timestamp);
        match self.online.replace(timestamp) {
            None => HostChange::Came,
            Some(before) if before < timestamp => HostChange::Replaced,
            Some(_) => HostChange::None,
        }
    }

    /// Call at each birth: whether the host has been away since the last one, also across our own restart.
    pub fn has_returned(&mut self, spool: &mut Spool) -> bool {
        let Some(timestamp) = self.online.map(|timestamp| timestamp.to_string()) else { return false };
        let changed = spool.get(BORN_UNDER).is_some_and(|before| before != timestamp);
        spool.set(BORN_UNDER, timestamp);
        std::mem::take(&mut self.was_away) || changed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_older_state_is_ignored_but_only_on_its_own_server() {
        let mut host = PrimaryHost::default();
        let mut state = |server, online, timestamp| {
            host.state(server, format!(r#"{{"online": {online}, "timestamp": {timestamp}}}"#).as_bytes())
        };
        assert_eq!(state(0, true, 100), HostChange::Came);
        assert_eq!(state(0, false, 99), HostChange::None);
        assert_eq!(state(0, true, 101), HostChange::Replaced);
        assert_eq!(state(0, false, 101), HostChange::Left);
        assert_eq!(state(0, true, 100), HostChange::None);
        assert_eq!(state(1, true, 5), HostChange::Came);
        assert_eq!(host.state(1, b"ONLINE"), HostChange::Unreadable);
    }

    proptest::proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn only_a_well_formed_state_brings_the_host_online(online in "true|false|.{0,3}", timestamp in "-?[0-9]{0,22}|.{0,3}") {
            let mut host = PrimaryHost::default();
            host.state(0, format!(r#"{{"online": {online}, "timestamp": {timestamp}}}"#).as_bytes());
            assert_eq!(host.is_online(), online == "true" && serde_json::from_str::<u64>(&timestamp).is_ok());
        }
    }
}
