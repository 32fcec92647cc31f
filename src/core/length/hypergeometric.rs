//! The lower tail of the hypergeometric distribution, in logarithms.
//!
//! Differences of log-factorials lose six digits at 1e9 bits. Loader's saddle-point form of the
//! binomial probability has no such cancellation, so the tail is built from that.

use std::f64::consts::TAU;

use libm::{lgamma, log, log1p};

/// A hypergeometric experiment: `draws` items are taken without replacement from `total` items, of
/// which `marked` are marked.
pub(super) struct Hypergeometric {
    pub(super) total: u64,
    pub(super) marked: u64,
    pub(super) draws: u64,
}

impl Hypergeometric {
    /// Returns ln P[at most `hits` marked items are drawn], for a possible `hits` below the mean.
    ///
    /// From the mean up it returns 0. The true probability is then at least 1/2, far above any
    /// threshold in use, and overstating it can only shorten a key.
    pub(super) fn ln_lower_tail(&self, hits: u64) -> f64 {
        let wide = u128::from;
        if wide(hits) * wide(self.total) >= wide(self.marked) * wide(self.draws) {
            return 0.0;
        }
        let [total, marked, draws] = [self.total, self.marked, self.draws].map(|x| x as f64);
        let mut x = hits as f64;
        let p = draws / total;
        let q = (total - draws) / total;
        let ln_top = ln_binomial(x, marked, p, q) + ln_binomial(draws - x, total - marked, p, q)
            - ln_binomial(draws, total, p, q);

        // Below the mean the terms fall ever faster, so the sum can stop once they vanish.
        let mut sum = 1.0;
        let mut term = 1.0;
        while term > sum * 1e-19 {
            term *= x * (total - marked - draws + x) / ((marked - x + 1.0) * (draws - x + 1.0));
            sum += term;
            x -= 1.0;
        }
        ln_top + log(sum)
    }
}

/// Returns ln P[x successes in n trials], where p is the probability of a success and q = 1 - p.
pub(super) fn ln_binomial(x: f64, n: f64, p: f64, q: f64) -> f64 {
    if x == 0.0 {
        return n * log1p(-p);
    }
    if x == n {
        return n * log1p(-q);
    }
    stirling_error(n)
        - stirling_error(x)
        - stirling_error(n - x)
        - deviance(x, n * p)
        - deviance(n - x, n * q)
        - 0.5 * log(TAU * x * (n - x) / n)
}

/// Returns ln n! minus Stirling's approximation of it.
fn stirling_error(n: f64) -> f64 {
    if n < 64.0 {
        return lgamma(n + 1.0) - (n + 0.5) * log(n) + n - 0.5 * log(TAU);
    }
    let square = n * n;
    (1.0 / 12.0 - (1.0 / 360.0 - 1.0 / (1260.0 * square)) / square) / n
}

/// Returns the deviance term of Loader's formula, x ln(x / mean) + mean - x.
fn deviance(x: f64, mean: f64) -> f64 {
    let excess = x - mean;
    x * log1p(excess / mean) - excess
}
