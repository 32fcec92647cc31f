//! Tells the user why a block with a sample gave no key. Nothing here decides a length.

use crate::events::BatchKind;
use crate::length::binary_entropy;
use crate::protocol::counts::BlockCounts;
use crate::protocol::{Abort, Reason, Settings, Slip};
use crate::wording::SettingName;

/// `endless_entropy` gives the secret share of the key bits that a far longer block would have before
/// any leak, or the scheme's own reason why even that block would give no key.
pub(in crate::protocol::scheme) fn explain(
    settings: &Settings,
    kind: BatchKind,
    counts: &BlockCounts,
    leak_bits: u64,
    endless_entropy: impl FnOnce() -> Result<f64, Abort>,
) -> Abort {
    let by_sample = by_sample(settings, kind.has_events(), counts);
    if !kind.has_events() || by_sample.reason == Reason::ErrorRate {
        return by_sample;
    }
    if counts.key_bits == 0 || counts.disclosed_bits == 0 {
        return Reason::TooShort.because(format!(
            "Of {} detections, {} match in the key basis and {} in the test basis. A key \
             needs many in both.",
            counts.detections, counts.key_bits, counts.disclosed_bits
        ));
    }
    // Too few bits say nothing about what a longer block would give.
    if counts.key_bits.min(counts.disclosed_bits) < 1000 {
        return by_sample;
    }
    let endless = match endless_entropy() {
        Ok(share) => share,
        Err(abort) => return abort,
    };
    let rate = counts.disclosed_error_rate();
    // Correction that is cut short has cost at least this much.
    let spent = leak_bits as f64 / counts.key_bits as f64;
    if spent > 0.5 * endless && spent > 2.0 * binary_entropy(rate) + 0.1 {
        return Reason::ErrorRate.because(format!(
            "Correction used up the key: the key basis has many more errors than the test basis, \
             which has {:.2}%. If only the key basis is anticorrelated, try {}.",
            100.0 * rate,
            SettingName("invert_basis")
        ));
    }
    by_sample
}

/// Says whether the errors or the block's length are to blame.
fn by_sample(settings: &Settings, has_events: bool, counts: &BlockCounts) -> Abort {
    let sifted_bits = counts.sifted_bits;
    let test_bits = counts.disclosed_bits;
    let test_errors = counts.disclosed_errors;
    let rate = counts.disclosed_error_rate();
    let seen = format!("{test_errors} of {test_bits} test bits differ ({:.2}%)", 100.0 * rate);
    // Phase errors cost h and reconciliation about 1.1 h, however long the block.
    let hopeless = 2.1 * binary_entropy(rate) >= 1.0;
    // Below this, a few unlucky test bits say nothing about the channel.
    let telling = test_errors >= 16;
    if !(hopeless && telling) {
        let test = if has_events { "share of the test basis" } else { "test size" };
        return Reason::TooShort.because(format!(
            "{sifted_bits} sifted bits are too few for a key when {seen}. Use a longer block, \
                 or a better {test}."
        ));
    }
    let cause = match Slip::of(rate, settings) {
        Some(Slip::Unrelated) if has_events => {
            "The two sides look unrelated in the test basis: check for misalignment (an offset \
                 between the indices, or swapped names of the bases). Or Eve measures the key basis."
                .into()
        }
        Some(slip) => slip.to_string(),
        None => "No key is left above about 10%: the channel is too noisy, or Eve is listening.".into(),
    };
    Reason::ErrorRate.because(format!("The error rate is too high: {seen}. {cause}"))
}
