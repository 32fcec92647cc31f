//! What two greetings settle: a version, the features that both have, and whether blocks can be
//! made.
//!
//! Custody works alike in every version from 2 on, and changes only by features. So two daemons
//! that share no version, or whose settings differ, still serve the key that they have.

use crate::outage::{Difference, Disagreement};
use crate::policy::Declaration;
use qdistill_core::proto;
use qdistill_core::protocol::{Estimate, VERSION, differences};

/// An addition to the peer protocol. It is used only if both greetings name it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Feature {
    /// The link opens for key requests even if no block can be made.
    CustodyAlone,
    /// The greeting says what its sender has transferred by rebalancing.
    TransferredShares,
    /// A key request may be for whichever of its applications fetches first.
    FirstCome,
    /// With a passive receiver, a batch's size is told only after both sides' nonces for it.
    BatchNonces,
    /// The link can be a hop of a relayed link.
    Transit,
    /// Pads whose secrecy is not established are discarded while the link can do without them.
    Labels,
    /// The greeting names the store's lineage and each block's identity, and key IDs depend on
    /// those.
    History,
    /// Bob announces a long block's detections batch by batch, before the block opens.
    LongBlocks,
}

/// What the two nodes' greetings have settled for one connection.
#[derive(Default)]
pub(crate) struct Terms {
    pub(crate) features: Vec<Feature>,
    /// Why no block can be made, if none can.
    pub(crate) disagreement: Option<Disagreement>,
    /// Whether this node uses the estimate `sample` although it is set to `whole`, because its peer
    /// names no estimate, as an older daemon does.
    pub(crate) falls_back: bool,
    /// The lower of the two nodes' limits on the memory of blocks in flight.
    pub(crate) max_flight_bytes: u64,
}

impl Feature {
    pub(crate) const ALL: [Self; 8] = [
        Self::CustodyAlone,
        Self::TransferredShares,
        Self::FirstCome,
        Self::BatchNonces,
        Self::Transit,
        Self::Labels,
        Self::History,
        Self::LongBlocks,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::CustodyAlone => "custody-alone",
            Self::TransferredShares => "ceded-shares",
            Self::FirstCome => "first-come",
            Self::BatchNonces => "batch-nonces",
            Self::Transit => "transit",
            Self::Labels => "labels",
            Self::History => "history",
            Self::LongBlocks => "long-blocks",
        }
    }
}

impl Terms {
    /// Both sides come to the same terms, since each compares the same two greetings.
    pub(super) fn new(declared: &Declaration, hello: &proto::Hello) -> Self {
        let is_shared =
            |feature: &Feature| hello.features.iter().any(|name| name == feature.name());
        let oldest = hello.version;
        let newest = hello.max_version.max(hello.version);
        let mut own = declared.settings.clone();
        let mut peers = hello.settings.clone().unwrap_or_default();
        let falls_back = fall_back(&mut own, &peers);
        fall_back(&mut peers, &own);
        let mut found: Vec<_> =
            differences(&own, Some(&peers)).into_iter().map(Difference::Protocol).collect();
        if declared.block_bits != hello.block_bits {
            found
                .push(Difference::BlockBits { here: declared.block_bits, there: hello.block_bits });
        }
        if declared.routes != hello.routes {
            // If only one of the two links is relayed, comparing their other settings would
            // mislead.
            found = vec![Difference::Routes];
        }
        let disagreement = if !(oldest..=newest).contains(&VERSION) {
            Some(Disagreement::Version { oldest, newest })
        } else {
            (!found.is_empty()).then_some(Disagreement::Settings(found))
        };
        Self {
            features: Feature::ALL.into_iter().filter(is_shared).collect(),
            falls_back: falls_back && disagreement.is_none(),
            disagreement,
            max_flight_bytes: declared.max_flight_bytes.min(hello.max_flight_bytes),
        }
    }

    pub(crate) fn has(&self, feature: Feature) -> bool {
        self.features.contains(&feature)
    }
}

/// Puts `sample` in place of `whole` if the `other` side names no estimate, unless the settings
/// declare something that `sample` would assume away.
fn fall_back(settings: &mut proto::BlockSettings, other: &proto::BlockSettings) -> bool {
    let devices = settings.devices.clone().unwrap_or_default();
    // Sifted bits need even bases under `sample`. A laser has events, whose bases may have any
    // share.
    let is_even = settings.source == "decoy" || devices.x_share.iter().all(|&end| end == 0.5);
    let flaws = proto::DeviceSettings { x_share: Vec::new(), entangled: None, ..devices };
    let can = settings.estimate == Estimate::Whole.name()
        && other.estimate.is_empty()
        && is_even
        && flaws == Default::default()
        && settings.b_step != Some(true);
    if can {
        (settings.estimate, settings.devices, settings.b_step) = Default::default();
    }
    can
}
