//! What the links of one node hand each other along a route. It is in memory only, and may be lost.

use super::problem::{Cause, HopTrouble};
use qdistill_core::bits::WipedBytes;
use qdistill_core::proto::{Obstacle, ParcelHeader, Passage, RouteProbe, Way};
use qdistill_core::protocol::Reason;
use qdistill_core::secrecy::Secrecy;

pub struct Handoff {
    /// This node's, in the path.
    pub(super) place: usize,
    pub(super) way: Way,
    pub(super) payload: Payload,
}

pub(super) enum Payload {
    /// For the next hop or, on the last node, for the end.
    Probe(Probe),
    /// Likewise. On the first node it has no key yet.
    Message(RelayMessage),
    /// For the first end: the key that its hop has sent off.
    FirstHopKey(RelayMessage),
    /// For the hop before or, on the first node, for the end.
    Reply(ProbeReply),
}

/// What a probe asks of each hop.
#[derive(Clone, Copy)]
pub(super) struct Probe {
    /// It is 0 after a hop that lacks key. The probe then only looks for a fault further on.
    pub(super) least_bytes: u32,
    pub(super) bytes: u32,
    /// Every node so far would take key whose secrecy is not established, and carry its label.
    pub(super) takes_unestablished: bool,
}

/// A probe's answer, or a parcel's refusal.
#[derive(Clone, Copy, Default)]
pub(super) struct ProbeReply {
    /// With no obstacle: what every hop can spare.
    pub(super) bytes: u32,
    /// With no obstacle: as in [`Probe`], for the whole route.
    pub(super) takes_unestablished: bool,
    pub(super) obstacle: Obstacle,
    pub(super) hop: u32,
    /// That of the hop, if it lacks key or pads.
    pub(super) trouble: HopTrouble,
}

pub(super) struct RelayMessage {
    pub(super) header: ParcelHeader,
    pub(super) key: WipedBytes,
    /// Of the blocks and tags so far.
    pub(super) eps: f64,
    /// The worst label of the hops so far.
    pub(super) secrecy: Secrecy,
}

/// One of a node's links.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Address {
    pub peer: String,
    pub is_relayed: bool,
}

impl Handoff {
    pub fn address(&self) -> Address {
        let place = self.place;
        let last = self.way.path.len() - 1;
        let (peer, is_relayed) = match self.payload {
            Payload::Probe(_) | Payload::Message(_) if place < last => (place + 1, false),
            Payload::Probe(_) | Payload::Message(_) => (0, true),
            Payload::Reply(_) if place > 0 => (place - 1, false),
            Payload::Reply(_) | Payload::FirstHopKey(_) => (last, true),
        };
        Address { peer: self.way.path[peer].clone(), is_relayed }
    }

    /// The answer to one whose link has stopped or, if not `is_known`, does not exist.
    pub fn bounce(self, is_known: bool) -> Option<Self> {
        let obstacle = match (is_known, self.address().is_relayed) {
            (true, false) => Obstacle::Down,
            (true, true) => Obstacle::NotAwaited,
            (false, false) => Obstacle::NoLink,
            (false, true) => Obstacle::UnknownRoute,
        };
        let is_onward = matches!(self.payload, Payload::Probe(_) | Payload::Message(_));
        is_onward.then(|| Self::refusal(self.place, self.way, obstacle))
    }

    /// From the hop after `place`, or the last end.
    pub(super) fn refusal(place: usize, way: Way, obstacle: Obstacle) -> Self {
        let hop = place.min(way.path.len() - 2) as u32;
        Self { place, way, payload: Payload::Reply(ProbeReply::refusal(obstacle, hop)) }
    }
}

impl Probe {
    pub(super) fn from_wire(probe: &RouteProbe) -> Self {
        let RouteProbe { least_bytes, bytes, takes_unestablished, .. } = *probe;
        Self { least_bytes, bytes, takes_unestablished }
    }

    pub(super) fn to_wire(self, way: Way) -> RouteProbe {
        let Self { least_bytes, bytes, takes_unestablished } = self;
        RouteProbe { way: Some(way), least_bytes, bytes, takes_unestablished }
    }
}

impl ProbeReply {
    pub(super) fn refusal(obstacle: Obstacle, hop: u32) -> Self {
        Self { obstacle, hop, ..Self::default() }
    }

    /// Hops that only lack key are no fault, as a device that sends nothing is none.
    pub(super) fn is_fault(self) -> bool {
        self.trouble.cause.is_some()
            || !matches!(self.obstacle, Obstacle::None | Obstacle::TooLittleKey)
    }

    /// An obstacle of a later version counts as a hop that is down.
    pub(super) fn from_wire(passage: &Passage) -> Self {
        Self {
            bytes: passage.bytes,
            takes_unestablished: passage.takes_unestablished,
            obstacle: Obstacle::try_from(passage.obstacle).unwrap_or(Obstacle::Down),
            hop: passage.hop,
            trouble: HopTrouble::from_wire(passage),
        }
    }

    pub(super) fn to_wire(self, way: Option<Way>) -> Passage {
        Passage {
            way,
            bytes: self.bytes,
            takes_unestablished: self.takes_unestablished,
            obstacle: self.obstacle.into(),
            hop: self.hop,
            cause: self.trouble.cause.map_or("", Cause::name).into(),
            reason: self.trouble.reason.map_or("", Reason::name).into(),
        }
    }
}
