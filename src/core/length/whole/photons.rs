//! The decoy-state bounds on a laser's single photons, when each intensity is known only to lie
//! within a range.

use libm::exp;

use super::tails::{Cell, lower, upper};
use super::{ByIntensity, Devices};
use crate::length::{BoundError, Intensities};

/// The weights G with which two bounds on the errors are mixed. Each mixture takes an equal part of
/// the failure probability.
const MIXTURES: [f64; 4] = [0.0, 1.0 / 3.0, 2.0 / 3.0, 1.0];

/// The ranges of a laser's intensities: intensity k lies from `low[k]` to `high[k]`. If there are
/// only two intensities, the third entries are 0.
#[derive(Debug, Clone, Copy)]
pub(super) struct IntensityRanges {
    count: usize,
    low: [f64; 3],
    high: [f64; 3],
    chances: [f64; 3],
}

impl IntensityRanges {
    /// Widens the intensities by the declared tolerances, and refuses ranges for which the bounds
    /// do not hold.
    pub(super) fn new(source: &Intensities, devices: &Devices) -> Result<Self, BoundError> {
        let padded = |list: &[f64]| [0, 1, 2].map(|k| list.get(k).copied().unwrap_or(0.0));
        let means = padded(source.means());
        let tolerance = devices.intensity_tolerance;
        let [low, mut high] = [1.0 - tolerance, 1.0 + tolerance].map(|by| means.map(|u| u * by));
        high[2] += devices.vacuum_tolerance;
        if low[0] <= high[1] || low[1] <= high[2] {
            return Err(BoundError::Decoy(
                "the intensities' ranges overlap, so their counts say nothing of photon \
                        numbers: set the intensities further apart, or calibrate them better",
            ));
        }
        if low != high && high[0] > 1.0 {
            return Err(BoundError::Decoy(
                "with a tolerance, the first intensity's range must end at 1 or below",
            ));
        }
        let chances = padded(source.probabilities());
        Ok(Self { count: source.means().len(), low, high, chances })
    }

    pub(super) fn count(&self) -> usize {
        self.count
    }

    /// Returns the lower bound s on the single photons. If the errors are `located` it counts only
    /// those among the `right` bits, and otherwise those among all bits.
    pub(super) fn singles(
        &self,
        right: ByIntensity,
        wrong: ByIntensity,
        located: bool,
        ln_failure: f64,
    ) -> u64 {
        let Self { count, low, high, chances: p } = *self;
        let v = [low[0], high[1], low[2]];
        let a = |k: usize| {
            let others = || (0..count).filter(move |&j| j != k).map(|j| v[j]);
            let y = others().sum::<f64>() / if count == 2 { v[k] } else { 1.0 };
            -self.tau(v) * exp(v[k]) / p[k] * y / others().map(|u| v[k] - u).product::<f64>()
        };
        let a1 = a(0);
        let a2 = a(1);
        let last = count - 1;
        let a0 = (a1 * p[0] * exp(-high[0]) + a2 * p[1] * exp(-low[1])) * exp(high[last]) / p[last];
        let of_right = [a1, a2, if count == 3 { -a0 } else { 0.0 }];
        let of_wrong = match (count, located) {
            (3, true) => [0.0; 3],
            (3, false) => of_right,
            (_, true) => [0.0, -a0, 0.0],
            (_, false) => [a1, a2 - 2.0 * a0, 0.0],
        };
        lower(&[cells(right, of_right), cells(wrong, of_wrong)].concat(), ln_failure)
    }

    /// Returns the upper bound V on the single photons among the `wrong` bits.
    pub(super) fn single_errors(&self, wrong: ByIntensity, ln_failure: f64) -> u64 {
        let Self { count, low, high, chances: p } = *self;
        let b = |i: usize, j: usize| {
            let mut weights = [0.0; 3];
            let scale = self.tau(high) / (low[i] - high[j]);
            weights[i] = scale * exp(high[i]) / p[i];
            if j < count {
                weights[j] = -scale * exp(low[j]) / p[j];
            }
            weights
        };
        let bright = b(0, count - 1);
        let dim = b(1, 2);
        let ln_part = ln_failure - libm::log(MIXTURES.len() as f64);
        let mixed = |g: f64| [0, 1, 2].map(|k| g * bright[k] + (1.0 - g) * dim[k]);
        let bounds = MIXTURES.map(|g| upper(&cells(wrong, mixed(g)), ln_part));
        bounds.into_iter().fold(wrong.iter().sum(), u64::min)
    }

    /// Returns the probability that a pulse has exactly one photon, if the intensities are `means`.
    fn tau(&self, means: [f64; 3]) -> f64 {
        means.into_iter().zip(self.chances).map(|(u, p)| p * u * exp(-u)).sum()
    }
}

fn cells(counts: ByIntensity, weights: [f64; 3]) -> [Cell; 3] {
    [0, 1, 2].map(|k| (counts[k], weights[k]))
}
