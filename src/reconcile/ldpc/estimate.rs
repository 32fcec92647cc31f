//! The key's error rate, inferred from the test and from the checks that disagree.

use std::collections::BTreeMap;

use libm::{exp, expm1, log, log1p, log2, sqrt};

use crate::reconcile::Setup;

/// The rates considered run from 1/2 down to about 1e-5, evenly in their logarithm.
const GRID_POINTS: usize = 1100;
const GRID_STEP: f64 = 0.01;

/// The prior chance that the key's rate is not the test's, as when the bases differ.
const UNLIKE_TEST: f64 = 0.1;

/// The standard deviation of the logarithm of their ratio in that case.
const UNLIKE_SPREAD: f64 = 1.0;

pub(super) struct Evidence {
    /// The logarithm of each rate's posterior weight, up to a constant.
    weights: Vec<f64>,
    /// By degree, the checks not yet weighed and how many of them were odd.
    pending: BTreeMap<usize, (usize, usize)>,
}

#[derive(Clone, Copy)]
pub(super) struct Estimate {
    pub(super) rate: f64,
    /// The standard deviation of the rate's logarithm.
    pub(super) spread: f64,
}

impl Evidence {
    pub(super) fn new(setup: &Setup) -> Self {
        let errors = setup.test_errors.min(setup.test_bits) as f64 + 0.5;
        let trials = setup.test_bits as f64 + 1.0;
        let center = log((errors / trials).clamp(exp(log_rate(GRID_POINTS - 1)), 0.2));
        // The test and the key are both samples.
        let variance = 1.0 / errors + 1.0 / (exp(center) * setup.key_bits as f64 + 1.0);
        let normal = |x: f64, variance: f64| exp(-x * x / (2.0 * variance)) / sqrt(variance);
        let weight = |point| {
            let distance = log_rate(point) - center;
            let like = normal(distance, variance + GRID_STEP * GRID_STEP);
            let unlike = normal(distance, variance + UNLIKE_SPREAD * UNLIKE_SPREAD);
            log((1.0 - UNLIKE_TEST) * like + UNLIKE_TEST * unlike)
        };
        Self { weights: (0..GRID_POINTS).map(weight).collect(), pending: BTreeMap::new() }
    }

    /// Notes `checks` parities of `degree` error bits each, of which `odd` were odd.
    pub(super) fn observe(&mut self, degree: usize, checks: usize, odd: usize) {
        if degree > 0 {
            let counts = self.pending.entry(degree).or_default();
            *counts = (counts.0 + checks, counts.1 + odd);
        }
    }

    pub(super) fn estimate(&mut self) -> Estimate {
        for (degree, (checks, odd)) in std::mem::take(&mut self.pending) {
            for (point, weight) in self.weights.iter_mut().enumerate() {
                let chance = -expm1(degree as f64 * log1p(-2.0 * exp(log_rate(point)))) / 2.0;
                *weight += odd as f64 * log(chance) + (checks - odd) as f64 * log1p(-chance);
            }
        }
        let peak = self.weights.iter().copied().fold(f64::MIN, f64::max);
        let (mut total, mut sum, mut squares) = (0.0, 0.0, 0.0);
        for (point, weight) in self.weights.iter().enumerate().filter(|w| *w.1 > peak - 20.0) {
            let (weight, x) = (exp(weight - peak), log_rate(point));
            (total, sum, squares) = (total + weight, sum + weight * x, squares + weight * x * x);
        }
        let mean = sum / total;
        Estimate { rate: exp(mean), spread: sqrt((squares / total - mean * mean).max(0.0)) }
    }
}

impl Estimate {
    /// The binary entropy of the rate that lies `deviations` below the estimate.
    pub(super) fn entropy(&self, deviations: f64) -> f64 {
        let rate = self.rate * exp(-deviations * self.spread);
        -rate * log2(rate) - (1.0 - rate) * log2(1.0 - rate)
    }
}

fn log_rate(point: usize) -> f64 {
    -std::f64::consts::LN_2 - (point + 1) as f64 * GRID_STEP
}
