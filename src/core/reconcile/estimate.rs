//! Estimating the key's error rate from the sample, and from the parity checks that disagree.

use std::collections::BTreeMap;

use libm::{exp, expm1, log, log1p, sqrt};

use crate::reconcile::Setup;

/// The rates considered run from 1/2 down to about 1e-5, evenly in their logarithm.
const GRID_POINTS: usize = 1100;
const GRID_STEP: f64 = 0.01;

/// The prior probability that the key's error rate is not the sample's, as when the two are in
/// different bases.
const UNLIKE_TEST: f64 = 0.1;

/// The standard deviation of the logarithm of the two rates' ratio, if they are not the same.
const UNLIKE_SPREAD: f64 = 1.0;

/// The prior weight that every rate has, whatever the sample says.
const ANY_RATE: f64 = 0.002;

/// A rate is dropped when its weight falls this far behind the best, in nats.
const HOPELESS: f64 = 40.0;

/// A Bayesian estimator of the error rate, over a grid of candidate rates.
pub(super) struct RateEstimator {
    /// The rates that are still credible, from high to low.
    candidates: Vec<Candidate>,
    /// The distance between the logarithms of neighbouring candidates.
    step: f64,
    /// For each degree (the number of bits in a check), the number of checks that are not yet
    /// weighed, and how many of them were odd.
    pending: BTreeMap<usize, (usize, usize)>,
}

struct Candidate {
    log_rate: f64,
    /// The value of ln(1 - 2 rate).
    log_agreement: f64,
    /// The logarithm of its posterior weight, up to a constant.
    weight: f64,
}

/// The median of the error rate's posterior distribution, and how uncertain it is.
#[derive(Clone, Copy)]
pub(super) struct RateEstimate {
    pub(super) rate: f64,
    /// A rate that is about one standard deviation lower.
    pub(super) low_rate: f64,
    /// A rate that the true one is all but sure to exceed.
    pub(super) least_rate: f64,
    /// About one standard deviation of the rate's logarithm.
    pub(super) spread: f64,
}

impl RateEstimator {
    /// Makes the prior from the sample. Without a sample the prior is centred on `guess`, which has
    /// the weight of half an error.
    pub(super) fn new(setup: &Setup, guess: f64) -> Self {
        let (errors, trials) = match setup.test_bits {
            0 => (0.5, 0.5 / guess),
            bits => (setup.test_errors.min(bits) as f64 + 0.5, bits as f64 + 1.0),
        };
        let center = log((errors / trials).clamp(exp(log_rate(GRID_POINTS - 1)), 0.2));
        // The errors of the sample and those of the key both fluctuate.
        let variance = 1.0 / errors + 1.0 / (exp(center) * setup.key_bits as f64 + 1.0);
        let normal = |x: f64, variance: f64| exp(-x * x / (2.0 * variance)) / sqrt(variance);
        let candidate = |point| {
            let distance = log_rate(point) - center;
            let like = normal(distance, variance + GRID_STEP * GRID_STEP);
            let unlike = normal(distance, variance + UNLIKE_SPREAD * UNLIKE_SPREAD);
            let weight = log((1.0 - UNLIKE_TEST) * like + UNLIKE_TEST * unlike + ANY_RATE);
            let log_rate = log_rate(point);
            Candidate { log_rate, log_agreement: log1p(-2.0 * exp(log_rate)), weight }
        };
        // With no sample, many rates stay credible for long, and a short block cannot tell
        // neighbouring ones apart.
        let stride = if setup.test_bits == 0 && setup.key_bits < 1 << 18 { 3 } else { 1 };
        let candidates = (0..GRID_POINTS).step_by(stride).map(candidate).collect();
        Self { candidates, step: stride as f64 * GRID_STEP, pending: BTreeMap::new() }
    }

    /// Records `checks` parities of `degree` bits of the error pattern each, of which `odd` were
    /// odd.
    pub(super) fn observe(&mut self, degree: usize, checks: usize, odd: usize) {
        if degree > 0 {
            let counts = self.pending.entry(degree).or_default();
            *counts = (counts.0 + checks, counts.1 + odd);
        }
    }

    /// Weighs the checks that were recorded, and returns the estimate.
    pub(super) fn estimate(&mut self) -> RateEstimate {
        for (degree, (checks, odd)) in std::mem::take(&mut self.pending) {
            for Candidate { log_agreement, weight, .. } in &mut self.candidates {
                let chance = -expm1(degree as f64 * *log_agreement) / 2.0;
                *weight += odd as f64 * log(chance) + (checks - odd) as f64 * log1p(-chance);
            }
            let best = self.best_weight();
            self.candidates.retain(|candidate| candidate.weight > best - HOPELESS);
        }
        let best = self.best_weight();
        let masses: Vec<_> = self.candidates.iter().map(|c| exp(c.weight - best)).collect();
        let total: f64 = masses.iter().sum();
        // Quantiles are used because the prior's long tails would swamp a mean and a variance.
        let [high, median, low, least] = [0.16, 0.5, 0.84, 0.9999].map(|share| {
            let mut left = share * total;
            for (candidate, &mass) in self.candidates.iter().zip(&masses) {
                if mass > left {
                    return candidate.log_rate + (0.5 - left / mass) * self.step;
                }
                left -= mass;
            }
            unreachable!("a share below 1 is less than the total")
        });
        let [rate, low_rate, least_rate] = [median, low, least].map(exp);
        RateEstimate { rate, low_rate, least_rate, spread: (high - low) / 2.0 }
    }

    fn best_weight(&self) -> f64 {
        self.candidates.iter().map(|candidate| candidate.weight).fold(f64::MIN, f64::max)
    }
}

fn log_rate(point: usize) -> f64 {
    -std::f64::consts::LN_2 - (point + 1) as f64 * GRID_STEP
}
