//! What the links of one node hand each other along a route. It is in memory only, and may be lost.

use crate::bits::WipedBytes;
use crate::proto::{Obstacle, ParcelHeader, Passage, RouteProbe, Way};

pub(crate) struct Pass {
    /// This node's, in the path.
    pub(super) place: usize,
    pub(super) way: Way,
    pub(super) errand: Errand,
}

pub(super) enum Errand {
    /// For the next hop or, on the last node, for the end.
    Probe { least_bytes: u32, bytes: u32 },
    /// Likewise. On the first node it has no key yet.
    Parcel(Cargo),
    /// For the first end: the key that its hop has sent off.
    Sent(Cargo),
    /// For the hop before or, on the first node, for the end.
    Passage { bytes: u32, obstacle: Obstacle, hop: u32 },
}

pub(super) struct Cargo {
    pub(super) header: ParcelHeader,
    pub(super) key: WipedBytes,
    /// Of the blocks and tags so far.
    pub(super) eps: f64,
}

/// One of a node's links.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Address {
    pub(crate) peer: String,
    pub(crate) is_relayed: bool,
}

impl Pass {
    pub(crate) fn address(&self) -> Address {
        let (place, last) = (self.place, self.way.path.len() - 1);
        let (peer, is_relayed) = match self.errand {
            Errand::Probe { .. } | Errand::Parcel(_) if place < last => (place + 1, false),
            Errand::Probe { .. } | Errand::Parcel(_) => (0, true),
            Errand::Passage { .. } if place > 0 => (place - 1, false),
            Errand::Passage { .. } | Errand::Sent(_) => (last, true),
        };
        Address { peer: self.way.path[peer].clone(), is_relayed }
    }

    /// The answer to one whose link has stopped or, if not `is_known`, does not exist.
    pub(crate) fn bounce(self, is_known: bool) -> Option<Self> {
        let obstacle = match (is_known, self.address().is_relayed) {
            (true, false) => Obstacle::Down,
            (true, true) => Obstacle::NotAwaited,
            (false, false) => Obstacle::NoLink,
            (false, true) => Obstacle::UnknownRoute,
        };
        let is_onward = matches!(self.errand, Errand::Probe { .. } | Errand::Parcel(_));
        is_onward.then(|| Self::refusal(self.place, self.way, obstacle))
    }

    /// From the hop after `place`, or the last end.
    pub(super) fn refusal(place: usize, way: Way, obstacle: Obstacle) -> Self {
        let hop = place.min(way.path.len() - 2) as u32;
        Self { place, way, errand: Errand::Passage { bytes: 0, obstacle, hop } }
    }
}

impl RouteProbe {
    pub(super) fn new(way: Way, least_bytes: u32, bytes: u32) -> Self {
        Self { way: Some(way), least_bytes, bytes }
    }
}

impl Passage {
    pub(super) fn new(way: Way, bytes: u32, obstacle: Obstacle, hop: u32) -> Self {
        Self { way: Some(way), bytes, obstacle: obstacle.into(), hop }
    }

    /// An obstacle of a later version counts as a hop that is down.
    pub(super) fn known_obstacle(&self) -> Obstacle {
        Obstacle::try_from(self.obstacle).unwrap_or(Obstacle::Down)
    }
}
