//! What one side brings to every step. It holds no key bit: those pass from state to state.

use std::sync::Arc;

use super::block::Block;
use super::crossings::Crossings;
use super::health::Tables;
use super::levels::Levels;
use super::whole::Whole;
use super::{Abort, Plan, PublicRecord, Report};
use super::{Role, assumptions};
use crate::bits::Bits;
use crate::entropy::Entropy;
use crate::events::{Doubts, Provenance};
use crate::length::binary_entropy;
use crate::reconcile::Setup;

pub(super) struct Party {
    pub(super) plan: Plan,
    pub(super) block: Block,
    pub(super) entropy: Arc<dyn Entropy>,
    /// The counts so far, but for the leak, which is the block's.
    pub(super) report: Report,
    /// What is public so far, but for the messages, which are the block's.
    pub(super) record: PublicRecord,
    /// The intensities of the test bits and of the key bits, which P2 makes public.
    pub(super) test_levels: Levels,
    pub(super) key_levels: Levels,
    pub(super) whole: Whole,
    /// Alice, with time tags: how late Bob's event of each pair was. They never leave her.
    pub(super) lates: Vec<i32>,
    /// Those about this side's own time tags.
    pub(super) doubts: Doubts,
    /// Whether Alice's events, and whether Bob's, were made from time tags.
    pub(super) from_tags: [bool; 2],
    /// That of this side's batches. Its findings are in the report.
    pub(super) provenance: Provenance,
    pub(super) crossings: Crossings,
    pub(super) device_tests: DeviceTests,
    /// Alice: a gross fault that ends the block at P6.
    pub(super) refusal: Option<Abort>,
    pub(super) peer: Peer,
}

/// How far the tests of the devices have come.
#[derive(Default)]
pub(super) enum DeviceTests {
    /// Sifted bits have none, and neither has a block with a peer that has no verdict.
    #[default]
    None,
    /// Bob: his packed bits where the bases differ, until he has sent them.
    Spare(Vec<u8>),
    /// Alice: her bases and bits there, and the sifted bits of each basis.
    Waiting { bases: Bits, bits: Bits, sifted: [u64; 2] },
    /// Alice, until she knows the errors.
    Counted(Tables),
}

/// What the peer has said of itself in P1.
#[derive(Clone, Copy, Default)]
pub(super) struct Peer {
    /// It reads detections as masks.
    pub(super) takes_masks: bool,
    pub(super) strict: Option<bool>,
}

impl Peer {
    /// An older peer has no verdict on secrecy, and knows nothing that only the verdict needs.
    pub(super) fn has_verdict(self) -> bool {
        self.strict.is_some()
    }
}

impl Party {
    pub(super) fn new(
        plan: Plan,
        block: Block,
        public_seed: [u8; 32],
        entropy: Arc<dyn Entropy>,
        peer: Peer,
    ) -> Self {
        Self {
            report: Report::opened(&plan),
            record: PublicRecord { public_seed, ..PublicRecord::default() },
            test_levels: Levels::default(),
            key_levels: Levels::default(),
            whole: Whole::default(),
            lates: Vec::new(),
            doubts: Doubts::default(),
            from_tags: [false; 2],
            provenance: Provenance::default(),
            crossings: Crossings::default(),
            device_tests: DeviceTests::default(),
            refusal: None,
            peer,
            plan,
            block,
            entropy,
        }
    }

    /// Reports the doubts about either side's time tags.
    pub(super) fn doubt(&mut self, side: Role, doubts: Doubts) {
        self.report.note(doubts.findings(side.title()));
        self.from_tags[side.index()] |= doubts.has(Doubts::FROM_TAGS);
    }

    /// Whether either side's events were made from time tags.
    pub(super) fn has_tags(&self) -> bool {
        self.from_tags.contains(&true)
    }

    /// The bits that are reconciled and hashed.
    pub(super) fn key_bits(&self) -> usize {
        let dropped = self.whole.counts.dropped_pairs;
        dropped.map_or(self.report.key_bits, |dropped| self.report.key_bits / 2 - dropped) as usize
    }

    /// The reconciler's, with no test.
    pub(super) fn setup(&self) -> Setup {
        let seed = self.record.public_seed;
        let haste = self.plan.haste;
        Setup { key_bits: self.key_bits(), seed, haste, ..Setup::default() }
    }

    /// Completes both with what the block has counted.
    pub(super) fn finish(self) -> (Report, PublicRecord) {
        let key_bits = self.key_bits() as f64;
        let has_tags = self.has_tags();
        let Self { plan, block, mut report, record, whole, .. } = self;
        let detectors = match whole.counts.memory {
            Some(_) => assumptions::Detectors::WithMemory,
            None if has_tags => assumptions::Detectors::Uncovered,
            None => assumptions::Detectors::Memoryless,
        };
        report.assumptions = assumptions::of(&plan, detectors);
        let is_paired = whole.counts.dropped_pairs.is_some();
        let errors = if is_paired { whole.counts.hashed().1 } else { report.corrected_errors };
        let ideal = key_bits * binary_entropy(errors as f64 / key_bits);
        whole.describe(&mut report);
        report.leak_bits = block.leak_bits();
        report.efficiency = (ideal > 0.0).then(|| report.leak_bits as f64 / ideal);
        report.eps_total += block.forgery_probability();
        (report, PublicRecord { messages: block.into_messages(), ..record })
    }
}
