//! Judging counts over short and long parts of a block, so that a passing fault is not diluted.
//!
//! Counts of key bits go through arithmetic alone. The only branch on them is the verdict.

use std::f64::consts::LN_2;

use crate::bits::wipe;
use crate::simd::wide;

/// So many windows make the next longer one.
const PARTS: usize = 4;

/// They are wiped as one slice, since `Zeroizing` would take longer than the counting.
pub(super) struct Counts(pub(super) Vec<u32>);

/// What one search refuses.
#[derive(Clone, Copy)]
pub(super) struct Doubt {
    /// The evidence, in nats, that an ideal source gives anywhere in the search with probability 2^-70.
    evidence: f64,
    /// A [`Share::excess`] is gross beyond this share of the bits.
    gross: f64,
}

/// Some trials, and the ones among them.
#[derive(Clone, Copy)]
pub(super) struct Share {
    pub(super) ones: u32,
    pub(super) of: u32,
}

/// Judges each leaf, each 4 leaves, each 16 and so on up to all of them: under two windows for a leaf.
pub(super) fn search<T>(
    leaves: impl Iterator<Item = Counts>,
    judge: impl Fn(&[u32]) -> Option<T>,
) -> Option<T> {
    // The unfinished window of each length, and how many parts it has.
    let mut open: Vec<Option<(Counts, usize)>> = Vec::new();
    for mut window in leaves {
        for level in 0.. {
            if let Some(finding) = judge(&window.0) {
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
        if let Some(finding) = (parts > 1).then(|| judge(&window.0)).flatten() {
            return Some(finding);
        }
        rest = Some(window);
    }
    None
}

fn join(unfinished: Option<(Counts, usize)>, part: Counts) -> (Counts, usize) {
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

impl Drop for Counts {
    fn drop(&mut self) {
        wipe(&mut self.0);
    }
}

impl Doubt {
    /// For a [`search`] that judges this many counts in each window. The declared flaws explain a bias of `allowed`.
    pub(super) fn new(counts: usize, leaves: usize, allowed: f64) -> Self {
        let evidence = 71.0 * LN_2 + libm::log(2.0 * counts as f64 * leaves.max(1) as f64);
        Self { evidence, gross: 2.0 * (1.0 / 16.0 + allowed) }
    }

    /// Whether at most `of` fair bits cannot have this [`Share::excess`], and it is gross.
    #[inline(always)]
    pub(super) fn is_unfair(self, excess: u32, of: u32) -> bool {
        let excess = f64::from(excess);
        let of = f64::from(of.max(1));
        // The series of D(q || 1/2) in (2q - 1)^2 has positive terms, so its start is a lower bound.
        let square = (excess / of) * (excess / of);
        let term = |sum: f64, k: u32| square * (sum + 1.0 / f64::from(2 * k * (2 * k - 1)));
        let evidence = of * (1..=12).rev().fold(0.0, term);
        // Four deviations past 1/16, or among so many windows a mild bias would pass for a gross one.
        (evidence > self.evidence) & (excess > of * self.gross + 4.0 * of.sqrt())
    }

    /// Whether `part` has another share of ones than the rest of `all`, grossly and beyond doubt.
    /// The true share need not be known.
    #[inline(always)]
    pub(super) fn differs(self, part: Share, all: Share) -> bool {
        let ones = f64::from(part.ones);
        let of = f64::from(part.of);
        let all_ones = f64::from(all.ones);
        let all_of = f64::from(all.of);
        // The difference of the two shares is `gap / sizes`.
        let gap = (ones * all_of - all_ones * of).abs();
        let sizes = of * (all_of - of);
        let rarer = (all_of - (2.0 * all_ones - all_of).abs()) / 2.0;
        // Pinsker's bound on the evidence, less the price ln 2n of not knowing either share.
        let price = LN_2 * f64::from(33 - all.of.leading_zeros());
        (2.0 * gap * gap > (self.evidence + price) * sizes * all_of)
            & (4.0 * gap * all_of > rarer * sizes)
    }
}

impl Share {
    /// How far the ones outnumber the zeros, or the zeros the ones.
    #[inline(always)]
    pub(super) fn excess(self) -> u32 {
        self.ones.abs_diff(self.of - self.ones)
    }
}
