//! Testing counts over short and long windows of a block, so that a passing fault is not diluted.
//! The shortest windows are called *leaves*.
//!
//! Counts of key bits go through arithmetic alone. The only branch that depends on them is the
//! outcome.

use std::f64::consts::LN_2;

use crate::bits::wipe;
use crate::simd::wide;

/// The number of windows that together make the next longer one.
const PARTS: usize = 4;

/// The counts of one window. They are wiped as one slice, since `Zeroizing` would take longer than
/// the counting.
pub(super) struct WindowCounts(pub(super) Vec<u32>);

/// The thresholds at which one search refuses a block.
#[derive(Clone, Copy)]
pub(super) struct Thresholds {
    /// The evidence, in nats, that is beyond doubt. An ideal source gives this much anywhere in the
    /// search with a probability of at most 2^-70.
    evidence: f64,
    /// A [`Proportion::excess`] is gross if it is more than this share of the bits.
    gross: f64,
}

/// A number of `ones` out `of` some number of bits.
#[derive(Clone, Copy)]
pub(super) struct Proportion {
    pub(super) ones: u32,
    pub(super) of: u32,
}

/// Applies `test` to each leaf, then to each 4 leaves together, each 16, and so on up to all of
/// them. That makes fewer than two windows for each leaf. Returns the first failure.
pub(super) fn search<T>(
    leaves: impl Iterator<Item = WindowCounts>,
    test: impl Fn(&[u32]) -> Option<T>,
) -> Option<T> {
    // For each length, this holds the unfinished window and the number of parts that it has so far.
    let mut open: Vec<Option<(WindowCounts, usize)>> = Vec::new();
    for mut window in leaves {
        for level in 0.. {
            if let Some(finding) = test(&window.0) {
                return Some(finding);
            }
            if level == open.len() {
                open.push(None);
            }
            match join(open[level].take(), window) {
                (whole, PARTS) => window = whole,
                unfinished => {
                    open[level] = Some(unfinished);
                    break;
                }
            }
        }
    }
    let mut rest = None;
    for unfinished in open.into_iter().flatten() {
        let (window, parts) = match rest {
            Some(shorter) => join(Some(unfinished), shorter),
            None => unfinished,
        };
        if let Some(finding) = (parts > 1).then(|| test(&window.0)).flatten() {
            return Some(finding);
        }
        rest = Some(window);
    }
    None
}

fn join(unfinished: Option<(WindowCounts, usize)>, part: WindowCounts) -> (WindowCounts, usize) {
    let Some((mut sums, parts)) = unfinished else { return (part, 1) };
    wide(
        #[inline(always)]
        || {
            for (sum, count) in sums.0.iter_mut().zip(&part.0) {
                *sum += count;
            }
        },
    );
    (sums, parts + 1)
}

impl Drop for WindowCounts {
    fn drop(&mut self) {
        wipe(&mut self.0);
    }
}

impl Thresholds {
    /// Sets the thresholds for a [`search`] over this many `leaves`, which tests this many `counts`
    /// in each window. `allowed` is the bias that the declared flaws explain.
    pub(super) fn new(counts: usize, leaves: usize, allowed: f64) -> Self {
        let evidence = 71.0 * LN_2 + libm::log(2.0 * counts as f64 * leaves.max(1) as f64);
        Self { evidence, gross: 2.0 * (1.0 / 16.0 + allowed) }
    }

    /// Returns whether this [`Proportion::excess`] is gross, and is beyond doubt for `of` or fewer
    /// fair bits.
    #[inline(always)]
    pub(super) fn is_unfair(self, excess: u32, of: u32) -> bool {
        let excess = f64::from(excess);
        let of = f64::from(of.max(1));
        // The series of D(q || 1/2) in (2q - 1)^2 has positive terms, so its start is a lower
        // bound.
        let square = (excess / of) * (excess / of);
        let term = |sum: f64, k: u32| square * (sum + 1.0 / f64::from(2 * k * (2 * k - 1)));
        let evidence = of * (1..=12).rev().fold(0.0, term);
        // The bias must pass 1/16 by four standard deviations. Otherwise, among so many windows, a
        // mild bias would somewhere look like a gross one.
        (evidence > self.evidence) & (excess > of * self.gross + 4.0 * of.sqrt())
    }

    /// Returns whether the share of ones in `part` differs from that in the rest of `all`, grossly
    /// and beyond doubt. The true share need not be known.
    #[inline(always)]
    pub(super) fn differs(self, part: Proportion, all: Proportion) -> bool {
        let ones = f64::from(part.ones);
        let of = f64::from(part.of);
        let all_ones = f64::from(all.ones);
        let all_of = f64::from(all.of);
        // The difference of the two shares is `gap / sizes`.
        let gap = (ones * all_of - all_ones * of).abs();
        let sizes = of * (all_of - of);
        let rarer = (all_of - (2.0 * all_ones - all_of).abs()) / 2.0;
        // The evidence is taken as Pinsker's lower bound on it, less ln 2n, which is the price of
        // not knowing either share.
        let price = LN_2 * f64::from(33 - all.of.leading_zeros());
        (2.0 * gap * gap > (self.evidence + price) * sizes * all_of)
            & (4.0 * gap * all_of > rarer * sizes)
    }
}

impl Proportion {
    /// Returns by how many the ones outnumber the zeros, or the zeros the ones.
    #[inline(always)]
    pub(super) fn excess(self) -> u32 {
        self.ones.abs_diff(self.of - self.ones)
    }
}
