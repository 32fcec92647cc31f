//! What the two sides agree on in P1.

use super::{PAD_BYTES, Settings};
use crate::reconcile::Haste;

/// All that is fixed about a block before it starts.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Plan {
    pub(crate) settings: Settings,
    pub(crate) block: u64,
    pub(crate) batches: Vec<Batch>,
    /// The batches hold events. The test is then a whole basis, and `test_bits` is 0.
    pub(crate) has_events: bool,
    pub(crate) test_bits: usize,
    pub(crate) refill: Refill,
    pub(crate) haste: Haste,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Batch {
    pub(crate) number: u64,
    /// Sifted bits, or Bob's detections.
    pub(crate) bits: usize,
}

/// How many pads a block gives to each side's tags, Alice's first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Refill(pub(crate) [u32; 2]);

impl Plan {
    /// A block by itself: one batch, no pool to refill, and no round trip to save.
    pub(crate) fn alone(settings: Settings, bits: usize, test_bits: usize) -> Self {
        let (batches, refill, haste) =
            (vec![Batch { number: 1, bits }], Refill::default(), Haste::Patient);
        Self { settings, block: 1, batches, has_events: false, test_bits, refill, haste }
    }

    /// With events, the detections: the most that sifting can leave.
    pub(crate) fn sifted_bits(&self) -> usize {
        self.batches.iter().map(|batch| batch.bits).sum()
    }
}

impl Refill {
    pub(crate) fn bytes(self) -> usize {
        self.0.iter().map(|&pads| pads as usize * PAD_BYTES).sum()
    }

    /// The shortest key worth finishing: one byte more than the two tags cost a pool.
    pub(super) fn least_key_bits(self) -> usize {
        8 * (1 + self.bytes().min(2 * PAD_BYTES))
    }
}
