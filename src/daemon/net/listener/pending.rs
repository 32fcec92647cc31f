//! Limits the connections that have not been authenticated, so that strangers can only delay
//! others.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::task::AbortHandle;

/// The tasks of such connections, of which only a limited number may be unfinished.
pub(crate) struct PendingConnections {
    waiting: Vec<Waiting>,
    limit: usize,
}

struct Waiting {
    task: AbortHandle,
    source: IpAddr,
    has_spoken: Arc<AtomicBool>,
}

impl PendingConnections {
    pub(crate) fn new(limit: usize) -> Self {
        // Strangers must not take the file handles that the stores need.
        Self { waiting: Vec::new(), limit: limit.min(qdistill_os::open_file_limit() / 16).max(8) }
    }

    /// Adds the task that `spawn` starts, which is to set its flag once the other end has sent
    /// something. Says whether another task was ended to make room.
    pub(crate) fn push(
        &mut self,
        from: SocketAddr,
        spawn: impl FnOnce(Arc<AtomicBool>) -> AbortHandle,
    ) -> bool {
        self.waiting.retain(|waiting| !waiting.task.is_finished());
        let is_full = self.waiting.len() >= self.limit;
        if is_full {
            let groups =
                self.waiting.iter().map(|w| (w.source, w.has_spoken.load(Ordering::Relaxed)));
            let index = pick(&groups.collect::<Vec<_>>(), getrandom::u32().unwrap_or(0) as usize);
            self.waiting.swap_remove(index).task.abort();
        }
        let has_spoken = Arc::<AtomicBool>::default();
        let task = spawn(has_spoken.clone());
        self.waiting.push(Waiting { task, source: source(from.ip()), has_spoken });
        is_full
    }
}

/// Picks the task to end. It is from the largest group, so that a flood pushes out its own
/// connections. Within the group it is chosen at random: ending the oldest would end a slow
/// client's handshake every time, wherever a proxy hides the sources.
fn pick(groups: &[(IpAddr, bool)], random: usize) -> usize {
    let mut sizes = HashMap::new();
    groups.iter().for_each(|group| *sizes.entry(group).or_insert(0) += 1);
    let largest = sizes.values().max();
    let places: Vec<_> = (0..groups.len()).filter(|&i| sizes.get(&groups[i]) == largest).collect();
    places[random % places.len()]
}

/// The address by which connections are grouped. For IPv6 it is the /64 network, since one host may
/// have all of that.
fn source(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_pushes_out_only_its_own() {
        let from = |address: String| (source(address.parse().unwrap()), true);
        let mut groups = vec![from("2001:db8:1::1".into())];
        groups.extend((1..9).map(|host| from(format!("2001:db8:2::{host}"))));
        assert!((0..100).all(|random| pick(&groups, random) != 0));
        groups.fill(from("192.0.2.1".into()));
        assert_eq!((0..90).filter(|&random| pick(&groups, random) == 0).count(), 10);
    }
}
