//! The tail bounds W, W', Q, Lower and Upper of `docs/internals/whole.md`. Each takes ln x, where x
//! is its failure probability, and rounds towards a shorter key.

use libm::{ceil, exp2, floor, log, log1p};

use crate::length::hypergeometric::ln_binomial;

/// Every threshold is lowered by this many nats, which is more than the rounding error of a tail.
const THRESHOLD_MARGIN: f64 = 1e-9;
/// Every sum is moved towards a shorter key by this share of the total size of its terms.
const SUM_MARGIN: f64 = 1e-13;
/// The integers i that give the values z = 1 / (1 + 2^(i/2)). Each value takes an equal part of the
/// failure probability.
const TILTS: std::ops::Range<i32> = -8..24;

/// One observable cell: the number of items that fell into it, and its weight.
pub(super) type Cell = (u64, f64);

/// Returns W, the upper bound on the errors that stay hidden while `seen` errors show, if each
/// shows with the probability `chance`. It is capped at `most`.
pub(super) fn hidden_errors(seen: u64, chance: f64, ln_failure: f64, most: u64) -> u64 {
    largest(most, |w| {
        ln_at_most(seen, seen + w, chance, 1.0 - chance) > ln_failure - THRESHOLD_MARGIN
    })
}

/// Returns W', the counterpart of [`hidden_errors`] that allows for optional stopping: it holds
/// wherever Eve ends the block.
pub(super) fn hidden_under_optional_stopping(seen: u64, chance: f64, ln_failure: f64) -> u64 {
    upper(&[(seen, 1.0 / chance)], ln_failure).saturating_sub(seen)
}

/// Returns Q, the upper bound on the successes in `trials` trials that each succeed with the
/// probability `chance`.
pub(super) fn successes(trials: u64, chance: f64, ln_failure: f64) -> u64 {
    if chance <= 0.0 {
        return 0;
    }
    largest(trials, |t| {
        ln_at_most(trials - t, trials, 1.0 - chance, chance) > ln_failure - THRESHOLD_MARGIN
    })
}

/// Returns Lower, the lower bound on the number of targets, such as detections of single photons.
/// At least one weight must be negative.
pub(super) fn lower(cells: &[Cell], ln_failure: f64) -> u64 {
    let least = cells.iter().map(|cell| cell.1).fold(0.0, f64::min);
    let bounds = bounds(cells, least, ln_failure).map(|(bound, margin)| bound - margin);
    ceil(bounds.fold(0.0, f64::max)) as u64
}

/// Returns Upper, the upper bound on the number of targets. At least one weight must be positive.
pub(super) fn upper(cells: &[Cell], ln_failure: f64) -> u64 {
    let most = cells.iter().map(|cell| cell.1).fold(0.0, f64::max);
    let bounds = bounds(cells, most, ln_failure).map(|(bound, margin)| bound + margin);
    floor(bounds.fold(f64::INFINITY, f64::min)) as u64
}

/// Returns the bound B(-z / `extreme`) for each z at which it is finite, together with a margin for
/// its rounding error.
fn bounds(cells: &[Cell], extreme: f64, ln_failure: f64) -> impl Iterator<Item = (f64, f64)> {
    let log_inverse_failure = log(TILTS.len() as f64) - ln_failure;
    let at = move |step: i32| {
        let tilt = -1.0 / (1.0 + exp2(f64::from(step) / 2.0)) / extreme;
        let terms = cells.iter().map(|&(count, weight)| count as f64 * log1p(tilt * weight));
        let (sum, size) = terms
            .fold((-log_inverse_failure, log_inverse_failure), |(sum, size), term| {
                (sum + term, size + term.abs())
            });
        (sum / log1p(tilt), SUM_MARGIN * size / log1p(tilt).abs())
    };
    TILTS.map(at).filter(|(bound, margin)| bound.is_finite() && margin.is_finite() && *margin > 0.0)
}

/// Returns `ln P[Bin(trials, p) <= hits]`, where q = 1 - p.
///
/// From the mean up it returns 0. The true probability is then at least 1/2, above any threshold.
pub(super) fn ln_at_most(hits: u64, trials: u64, p: f64, q: f64) -> f64 {
    let mut x = hits as f64;
    let n = trials as f64;
    if x >= n * p {
        return 0.0;
    }
    let ln_top = ln_binomial(x, n, p, q);
    // Below the mean the terms fall ever faster, so the sum can stop once they vanish.
    let mut sum = 1.0;
    let mut term = 1.0;
    while term > sum * 1e-19 {
        term *= x * q / ((n - x + 1.0) * p);
        sum += term;
        x -= 1.0;
    }
    ln_top + log(sum)
}

/// Finds by bisection the largest number up to `most` that `is_plausible`. The predicate must hold
/// for 0, and stay false once it has become false.
fn largest(most: u64, is_plausible: impl Fn(u64) -> bool) -> u64 {
    let mut plausible = 0;
    let mut excluded = most + 1;
    while excluded - plausible > 1 {
        let middle = plausible + (excluded - plausible) / 2;
        *(if is_plausible(middle) { &mut plausible } else { &mut excluded }) = middle;
    }
    plausible
}
