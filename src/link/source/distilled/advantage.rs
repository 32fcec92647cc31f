//! Whether a block uses advantage distillation. Only earlier blocks' errors decide, never its own.

use std::ops::Range;

use super::DistilledPolicy;
use qdistill_core::events::BatchKind;
use qdistill_core::length::binary_entropy;
use qdistill_core::length::whole::Counts;
use qdistill_core::protocol::Settings;
use qdistill_core::reconcile::{LatencyLevel, Reconciler};

/// Outside this range of the QBER, advantage distillation gains nothing, even if the QBER was
/// measured roughly.
const WORTH_A_THOUGHT: Range<f64> = 0.07..0.15;
/// If no key is expected with it or without, it is the better bet from this QBER up.
const BETTER_BET: f64 = 0.095;

/// Gives the settings for a block with advantage distillation, if the link allows it for such a
/// block.
pub(super) fn settings(
    policy: &DistilledPolicy,
    link: &Settings,
    kind: BatchKind,
    bits: usize,
) -> Option<Settings> {
    let reconciler = policy.reconciler.unwrap_or(Settings::B_STEP_RECONCILER);
    let paired = Settings { b_step: true, reconciler, ..link.clone() };
    let may = link.is_whole() && policy.advantage_distillation != Some(false);
    (may && paired.check_block(kind, bits).is_ok()).then_some(paired)
}

/// Says whether a block of about so many `sifted_bits` is expected to give more key with it.
pub(super) fn gains(
    policy: &DistilledPolicy,
    paired: &Settings,
    sifted_bits: usize,
    last_rate: Option<f64>,
) -> bool {
    let Some(rate) = last_rate else { return policy.advantage_distillation == Some(true) };
    let secret_bits = |counts: Counts| {
        let (bits, errors) = counts.hashed();
        let rate = errors as f64 / bits.max(1) as f64;
        let efficiency =
            Reconciler::Cascade.forecast(bits as usize, rate, LatencyLevel::LeastLeak).efficiency;
        let leak = efficiency * bits as f64 * binary_entropy(rate);
        let length =
            paired.rule().and_then(|rule| rule.length(&Counts { located: true, ..counts }));
        length.map_or(0, |length| length.secret_bits(leak as u64))
    };
    let bits = sifted_bits as u64;
    let ways = || [Counts::expected_pairs(bits, rate), Counts::sifted(bits, 0).with_errors(rate)];
    WORTH_A_THOUGHT.contains(&rate)
        && match ways().map(secret_bits) {
            [0, 0] => rate >= BETTER_BET,
            [with, without] => with > without,
        }
}
