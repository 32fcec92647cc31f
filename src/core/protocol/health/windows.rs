//! Testing counts over short and long windows of a block, so that a passing fault is not diluted.
//! The shortest windows are called *leaves*.
//!
//! Counts of key bits go through arithmetic alone. The only branch that depends on them is the
//! outcome.

use std::f64::consts::LN_2;

use crate::bits::wipe;
use crate::simd::wide;

/// The number of windows that together make the next longer one.
pub(super) const PARTS: usize = 4;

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

/// The windows that are still growing, one for each length from the shortest up.
#[derive(Default)]
pub(super) struct OpenWindows {
    /// The counts of each, with the number of parts that it has so far.
    levels: Vec<(WindowCounts, usize)>,
}

impl OpenWindows {
    /// Adds a `part` that has been tested, and tests each window that this completes. The part's counts
    /// are used up, so that its memory can serve again.
    pub(super) fn add<T>(
        &mut self,
        part: &mut WindowCounts,
        test: impl Fn(&[u32]) -> Option<T>,
    ) -> Option<T> {
        for level in 0.. {
            if level == self.levels.len() {
                self.levels.push((WindowCounts(vec![0; part.0.len()]), 0));
            }
            let (window, parts) = &mut self.levels[level];
            match *parts {
                0 => std::mem::swap(window, part),
                _ => window.add(part),
            }
            *parts = (*parts + 1) % PARTS;
            if *parts != 0 {
                break;
            }
            std::mem::swap(window, part);
            if let Some(failure) = test(&part.0) {
                return Some(failure);
            }
        }
        None
    }

    /// Tests the unfinished windows, each with all shorter ones in it, the shortest being `rest`. Returns
    /// the counts of them all, or the first failure.
    pub(super) fn close<T>(
        self,
        mut rest: Option<WindowCounts>,
        test: impl Fn(&[u32]) -> Option<T>,
    ) -> Result<Option<WindowCounts>, T> {
        for (mut window, parts) in self.levels.into_iter().filter(|(_, parts)| *parts > 0) {
            rest.iter().for_each(|shorter| window.add(shorter));
            if parts > 1 || rest.is_some() {
                test(&window.0).map_or(Ok(()), Err)?;
            }
            rest = Some(window);
        }
        Ok(rest)
    }
}

impl WindowCounts {
    /// Adds counts, some of which may be negative numbers in two's complement.
    fn add(&mut self, other: &Self) {
        wide(
            #[inline(always)]
            || {
                for (sum, count) in self.0.iter_mut().zip(&other.0) {
                    *sum = sum.wrapping_add(*count);
                }
            },
        );
    }
}

impl Drop for WindowCounts {
    fn drop(&mut self) {
        wipe(&mut self.0);
    }
}

impl Thresholds {
    /// Sets the thresholds for a search over this many `leaves`, which tests this many `counts`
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
        // Single precision doubles the speed, and moves a threshold by only a few parts in 1e7. The
        // rest is counted before anything is rounded, so an empty one shows no difference.
        let real = |count: u32| count.cast_signed() as f32;
        let rest =
            Proportion { ones: all.ones.wrapping_sub(part.ones), of: all.of.wrapping_sub(part.of) };
        let scale = 1.0 / real(all.of.max(1));
        // The difference of the two shares is `gap / sizes`.
        let gap = (real(part.ones) * real(rest.of) - real(rest.ones) * real(part.of)).abs() * scale;
        let sizes = real(part.of) * real(rest.of) * scale;
        let rarer = real(all.ones.min(all.of.wrapping_sub(all.ones))) * scale;
        // The evidence is taken as Pinsker's lower bound on it, less ln 2n, which is the price of
        // not knowing either share. The exponent of 4n is no less than lg 2n.
        let price = LN_2 as f32 * real((real(all.of.max(1)).to_bits() >> 23).wrapping_sub(125));
        (2.0 * gap * gap > (self.evidence as f32 + price) * sizes) & (4.0 * gap > rarer * sizes)
    }
}

impl Proportion {
    /// Returns by how many the ones outnumber the zeros, or the zeros the ones.
    #[inline(always)]
    pub(super) fn excess(self) -> u32 {
        self.ones.abs_diff(self.of.wrapping_sub(self.ones))
    }
}
