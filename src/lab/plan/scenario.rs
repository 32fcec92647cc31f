//! The block to expect of a link, when every count is at its mean.

use crate::theory::PublishedLength;
use qdistill_core::length::{BasisCounts, QubitCounts, binary_entropy};
use qdistill_core::protocol::{Settings, Source};
use qdistill_core::reconcile::LatencyLevel;
use qdistill_sim::Optics;

/// Beyond this loss, `f64` cannot tell a pulse's chance of detection from 0.
pub(super) const MAX_LOSS_DB: f64 = 120.0;

/// The part of the leak that verification takes, which the published bounds charge by themselves.
const VERIFICATION_BITS: u64 = 55;

/// A link, and what may still be chosen of it.
#[derive(Debug, Clone)]
pub(super) struct Scenario {
    /// The optics, whose loss leaves out the fibre's. Their values that are `free` are only stand-ins.
    pub(super) optics: Optics,
    pub(super) distance_km: f64,
    pub(super) db_per_km: f64,
    pub(super) size: Size,
    /// The devices sift, with unbiased bases unless a share is declared.
    pub(super) is_sifted: bool,
    pub(super) free: Free,
    /// The protocol's settings. The optics decide the source, and the share of basis X unless it is declared.
    pub(super) settings: Settings,
}

/// How the size of a block is fixed.
#[derive(Debug, Clone, Copy)]
pub(super) enum Size {
    /// The size as a link counts it: Bob's detections, or the sifted bits if the devices sift.
    Bits(f64),
    Pulses(f64),
}

/// What the search may change.
#[derive(Debug, Clone, Copy)]
pub(super) struct Free {
    pub(super) key_basis_share: bool,
    pub(super) intensities: bool,
    pub(super) probabilities: bool,
}

/// The key-length formulas that a plan compares.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Formula {
    Sample,
    Whole,
    Published,
}

/// One block, with every count at its mean.
#[derive(Debug, Clone)]
pub(super) struct ExpectedBlock {
    pub(super) optics: Optics,
    pub(super) pulses: f64,
    /// The block's size, in the sense of [`Size::Bits`].
    pub(super) bits: u64,
    pub(super) key_bits: u64,
    pub(super) test_bits: u64,
    pub(super) error_rate: f64,
    pub(super) leak_bits: u64,
    pub(super) refund_bits: u64,
    /// The key length before the leak.
    pub(super) entropy_bits: u64,
}

impl Scenario {
    /// The name of the published bound for this source.
    pub(super) fn published_name(&self) -> &'static str {
        match self.optics.source.intensities() {
            None => "tomamichel2012",
            Some(2) => "rusca2018",
            Some(_) => "lim2014",
        }
    }

    /// Returns the formula that its settings call for.
    pub(super) fn formula(&self) -> Formula {
        if self.settings.is_whole() { Formula::Whole } else { Formula::Sample }
    }

    /// Returns the loss of the fibre and all other parts together.
    pub(super) fn loss_db(&self) -> f64 {
        self.optics.loss_db + self.distance_km * self.db_per_km
    }

    /// The block of a link with these optics, if `key_share` of its sifted bits are of the key basis,
    /// or are not tested.
    pub(super) fn block(&self, optics: Optics, key_share: f64, formula: Formula) -> ExpectedBlock {
        let rates = optics.expected_rates();
        let sifted_share = optics.expected_sifted_share();
        let probabilities = match &optics.source {
            Source::Qubit => &[1.0],
            Source::Decoy(source) => source.probabilities(),
        };
        let gains: Vec<_> =
            rates.iter().zip(probabilities).map(|(rates, p)| rates.gain * p).collect();
        let gain: f64 = gains.iter().sum();
        let counted = if self.is_sifted { sifted_share } else { gain };
        let pulses = match self.size {
            Size::Bits(bits) => bits / counted,
            Size::Pulses(pulses) => pulses,
        };
        let [key, test] = [key_share, 1.0 - key_share].map(|share| {
            let means = gains.iter().map(|part| pulses * sifted_share * share * part / gain);
            let counts = means.zip(&rates).map(|(mean, rates)| {
                (mean.round() as u64, (mean * rates.error_rate).round() as u64)
            });
            counts.unzip::<_, _, Vec<_>, Vec<_>>()
        });
        let [key, test] =
            [&key, &test].map(|(detections, errors)| BasisCounts { detections, errors });

        let errors: f64 =
            gains.iter().zip(&rates).map(|(gain, rates)| gain * rates.error_rate).sum();
        let error_rate = if gain > 0.0 { errors / gain } else { 0.0 };
        let [key_bits, test_bits] = [key, test].map(|basis| basis.detections.iter().sum());
        let block = ExpectedBlock {
            pulses,
            bits: (pulses * counted).round() as u64,
            key_bits,
            test_bits,
            error_rate,
            leak_bits: 0,
            refund_bits: 0,
            entropy_bits: 0,
            optics,
        };
        if formula == Formula::Whole {
            return self.whole(block, [key, test]);
        }
        let entropy_bits = self.entropy_bits(&block.optics.source, key, test, formula).unwrap_or(0);
        ExpectedBlock { leak_bits: self.leak_bits(key_bits, error_rate), entropy_bits, ..block }
    }

    pub(super) fn leak_bits(&self, key_bits: u64, error_rate: f64) -> u64 {
        let forecast = self.settings.reconciler.forecast(
            key_bits as usize,
            error_rate,
            LatencyLevel::LeastLeak,
        );
        let leak = forecast.efficiency * key_bits as f64 * binary_entropy(error_rate);
        (leak as u64).max(VERIFICATION_BITS)
    }

    /// Returns the key length before the leak, or `None` for counts that have none, such as an empty basis.
    fn entropy_bits(
        &self,
        source: &Source,
        key: BasisCounts,
        test: BasisCounts,
        formula: Formula,
    ) -> Option<u64> {
        let Settings { eps_sec, eps_cor, .. } = self.settings;
        let published = match source {
            Source::Qubit => {
                let counts =
                    QubitCounts::new(key.detections[0], test.detections[0], test.errors[0]).ok()?;
                if formula == Formula::Sample {
                    return Some(counts.length(eps_sec).ok()?.secret_bits(0));
                }
                PublishedLength::tomamichel2012(&counts, eps_sec, eps_cor)
            }
            Source::Decoy(source) => match (formula, source.means().len()) {
                (Formula::Sample, _) => {
                    return Some(source.length(key, test, eps_sec).ok()?.secret_bits(0));
                }
                (_, 2) => PublishedLength::rusca2018(source, key, test, eps_sec, eps_cor),
                _ => PublishedLength::lim2014(source, key, test, eps_sec, eps_cor),
            },
        };
        let bits = published.ok()?.secret_bits(0);
        (bits > 0).then_some(bits + VERIFICATION_BITS)
    }
}

impl ExpectedBlock {
    /// Returns the key length in whole bytes, as a link gives it.
    pub(super) fn secret_bits(&self) -> u64 {
        self.entropy_bits.saturating_sub(self.leak_bits) / 8 * 8
    }

    /// Returns the secret bits for each pulse.
    pub(super) fn rate(&self) -> f64 {
        self.secret_bits() as f64 / self.pulses
    }
}
