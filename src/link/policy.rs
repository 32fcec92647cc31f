//! A link's part of the configuration.

use crate::proto::{BlockSettings, Way};
use crate::protocol::{Estimate, Role, Settings};
use crate::reconcile::Reconciler;

#[derive(Debug, Clone)]
pub(crate) struct Policy {
    pub(crate) name: String,
    pub(crate) role: Role,
    /// Their reconciler and B step are replaced, for each block, as `reconciler` and `b_step` say.
    pub(crate) settings: Settings,
    /// The configuration names `sample`, so a peer that names `whole` disagrees.
    pub(crate) insists_on_sample: bool,
    /// Whether the first block takes a B step; earlier blocks decide for the later ones. `Some(false)` is never.
    pub(crate) b_step: Option<bool>,
    /// `None` is `auto`: Alice picks for each block.
    pub(crate) reconciler: Option<Reconciler>,
    /// The guard time that this side's detectors need, or 0 if they have no memory.
    pub(crate) guard_ps: u64,
    pub(crate) cores: usize,
    /// Batches are joined until a block has this many bits.
    pub(crate) block_bits: usize,
    pub(crate) max_queued_bits: u64,
    /// On disk.
    pub(crate) max_queued_bytes: u64,
    /// Batches are not written to the disk, so a restart loses them.
    pub(crate) queue_in_memory: bool,
    /// The memory that the blocks in flight may take. The lower of the two nodes' limits holds.
    pub(crate) max_flight_bytes: u64,
    pub(crate) max_stored_bits: u64,
    /// For each application on this node.
    pub(crate) max_uncollected_keys: u64,
    /// How long an uncollected key, or a batch that the peer never gets, is kept while the link runs.
    pub(crate) expiry_ms: u64,
    /// How long the peer may make no progress when it owes a message.
    pub(crate) peer_timeout_ms: u64,
    pub(crate) relaying: Relaying,
}

/// A link's part in chains: it is filled by relays if it has routes, and may be a hop if not.
#[derive(Debug, Clone, Default)]
pub(crate) struct Relaying {
    pub(crate) node: String,
    pub(crate) peer: String,
    /// The pairs of ends, in either order, between which this node passes key on.
    pub(crate) relay_for: Vec<[String; 2]>,
    /// This node relays, or has a route that begins with this link.
    pub(crate) is_hop: bool,
    /// No parcel takes the stored key below this.
    pub(crate) reserve_bytes: u64,
    /// The relays of each, from Alice's end.
    pub(crate) routes: Vec<Vec<String>>,
    pub(crate) fill_bytes: u64,
    /// `None` lets parcels grow.
    pub(crate) parcel_bytes: Option<u32>,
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
