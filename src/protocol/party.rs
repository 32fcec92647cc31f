//! What one side brings to every step. It holds no key bit: those pass from state to state.

use std::sync::Arc;

use super::block::Block;
use super::levels::Levels;
use super::{Plan, PublicRecord, Report};
use crate::entropy::Entropy;
use crate::length::binary_entropy;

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
            plan,
            block,
            entropy,
        }
    }

    pub(super) fn key_bits(&self) -> usize {
        self.report.key_bits as usize
    }

    /// Completes both with what the block has counted.
    pub(super) fn finish(self) -> (Report, PublicRecord) {
        let Self { block, mut report, record, .. } = self;
        let key_bits = report.key_bits as f64;
        let ideal = key_bits * binary_entropy(report.corrected_errors as f64 / key_bits);
        report.leak_bits = block.leak_bits();
        report.efficiency = (ideal > 0.0).then(|| report.leak_bits as f64 / ideal);
        report.eps_total += block.forgery_probability();
        (report, PublicRecord { messages: block.into_messages(), ..record })
    }
}
