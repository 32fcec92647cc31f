//! What one side brings to every step. It holds no key bit: those pass from state to state.

use std::sync::Arc;

use super::block::Block;
use super::levels::Levels;
use super::whole::Whole;
use super::{Plan, PublicRecord, Report};
use super::{Role, assumptions};
use crate::entropy::Entropy;
use crate::events::Doubts;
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
    /// The peer has said in P1 that it reads detections as masks.
    pub(super) peer_takes_masks: bool,
}

impl Party {
    pub(super) fn new(
        plan: Plan,
        block: Block,
        public_seed: [u8; 32],
        entropy: Arc<dyn Entropy>,
    ) -> Self {
        Self {
            report: Report::opened(&plan),
            record: PublicRecord { public_seed, ..PublicRecord::default() },
            test_levels: Levels::default(),
            key_levels: Levels::default(),
            whole: Whole::default(),
            lates: Vec::new(),
            doubts: Doubts::default(),
            peer_takes_masks: false,
            plan,
            block,
            entropy,
        }
    }

    /// Reports the doubts about either side's time tags.
    pub(super) fn doubt(&mut self, side: Role, doubts: Doubts) {
        self.report.note(doubts.findings(["Alice", "Bob"][side.index()]));
        let assumed = &mut self.report.assumptions;
        if doubts.has(Doubts::FROM_TAGS) && !assumed.iter().any(|line| line == assumptions::TIMES) {
            *assumed = assumptions::with_times(assumed);
        }
    }

    /// The bits that are reconciled and hashed.
    pub(super) fn key_bits(&self) -> usize {
        let dropped = self.whole.counts.dropped_pairs;
        dropped.map_or(self.report.key_bits, |dropped| self.report.key_bits / 2 - dropped) as usize
    }

    /// The reconciler's, with no test.
    pub(super) fn setup(&self) -> Setup {
        let (seed, haste) = (self.record.public_seed, self.plan.haste);
        Setup { key_bits: self.key_bits(), seed, haste, ..Setup::default() }
    }

    /// Completes both with what the block has counted.
    pub(super) fn finish(self) -> (Report, PublicRecord) {
        let key_bits = self.key_bits() as f64;
        let Self { block, mut report, record, whole, .. } = self;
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
