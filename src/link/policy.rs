//! A link's part of the configuration.

use qdistill_core::proto::{BlockSettings, Way};
use qdistill_core::protocol::{Estimate, Role, Settings};
use qdistill_core::reconcile::Reconciler;

#[derive(Debug, Clone)]
pub struct Policy {
    pub name: String,
    pub role: Role,
    /// Their reconciler and B step are replaced, for each block, as `reconciler` and `b_step` say.
    pub settings: Settings,
    /// The configuration names `sample`, so a peer that names `whole` disagrees.
    pub insists_on_sample: bool,
    /// Whether the first block takes a B step; earlier blocks decide for the later ones. `Some(false)` is never.
    pub b_step: Option<bool>,
    /// `None` is `auto`: Alice picks for each block.
    pub reconciler: Option<Reconciler>,
    /// The guard time that this side's detectors need, or 0 if they have no memory.
    pub guard_ps: u64,
    pub cores: usize,
    /// Batches are joined until a block has this many bits.
    pub block_bits: usize,
    pub max_queued_bits: u64,
    /// On disk.
    pub max_queued_bytes: u64,
    /// Batches are not written to the disk, so a restart loses them.
    pub queue_in_memory: bool,
    /// The memory that the blocks in flight may take. The lower of the two nodes' limits holds.
    pub max_flight_bytes: u64,
    pub max_stored_bits: u64,
    /// For each application on this node.
    pub max_uncollected_keys: u64,
    /// How long an uncollected key, or a batch that the peer never gets, is kept while the link runs.
    pub expiry_ms: u64,
    /// How long the peer may make no progress when it owes a message.
    pub peer_timeout_ms: u64,
    pub relaying: Relaying,
}

/// A link's part in chains: it is filled by relays if it has routes, and may be a hop if not.
#[derive(Debug, Clone, Default)]
pub struct Relaying {
    pub node: String,
    pub peer: String,
    /// The pairs of ends, in either order, between which this node passes key on.
    pub relay_for: Vec<[String; 2]>,
    /// This node relays, or has a route that begins with this link.
    pub is_hop: bool,
    /// No parcel takes the stored key below this.
    pub reserve_bytes: u64,
    /// The relays of each, from Alice's end.
    pub routes: Vec<Vec<String>>,
    pub fill_bytes: u64,
    /// `None` lets parcels grow.
    pub parcel_bytes: Option<u32>,
}

impl Policy {
    pub(super) fn is_relayed(&self) -> bool {
        !self.relaying.routes.is_empty()
    }

    /// Each route's whole path.
    pub(super) fn ways(&self) -> Vec<Way> {
        let Relaying { node, peer, routes, .. } = &self.relaying;
        let (first, last) = if self.role == Role::Alice { (node, peer) } else { (peer, node) };
        let path = |relays| [first].into_iter().chain(relays).chain([last]).cloned().collect();
        routes.iter().map(|relays| Way { path: path(relays), ticket: 0 }).collect()
    }

    /// The settings as they are configured, which for the reconciler may be `auto`.
    pub(super) fn named_settings(&self) -> BlockSettings {
        let reconciler = self.reconciler.map_or("auto", |fixed| fixed.name()).into();
        let b_step = self.b_step.filter(|_| self.settings.is_whole());
        let mut named = BlockSettings { reconciler, b_step, ..self.settings.to_wire() };
        if self.insists_on_sample {
            named.estimate = Estimate::Sample.name().into();
        }
        named
    }
}
