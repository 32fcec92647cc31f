//! Cascade's schedule: the sizes of the blocks, and when to sprint. It trades leak against round
//! trips.
//!
//! A bisection costs only its ideal leak, unless it ends at an error that another odd leaf also
//! held. That happens once for every two odd blocks of the second pass. Longer blocks there waste
//! less, but leave fewer searches to share the work, and so take more round trips. Each higher
//! latency level halves those blocks.

use crate::reconcile::LatencyLevel;

/// Every frame has this many passes. It gets more if a digest shows errors, or if it is stuck.
pub(super) const USUAL_PASSES: usize = 3;

/// The first pass opens this many levels too high, in case the sample overstated the error rate.
const HEADROOM: u32 = 2;

/// The highest level of the first pass. Every error found costs a step for each word of its block,
/// so those blocks must stay short.
const MAX_FIRST_LEVEL: u32 = 10;

/// The third pass opens once a wave has fewer searches than this for each block of the second.
const LAST_SEARCHES: f64 = 0.012;

/// For each latency level, the share of the leak so far that one round trip of a sprint may waste.
const SPRINT_WASTE: [f64; 3] = [8e-5, 8e-5, 3e-4];

/// What a search wastes in each round trip when passes work at once, in bits.
const COLLISION_WASTE: f64 = 0.3;

const MAX_SPRINT_DEPTH: u32 = 5;

/// The schedule for one error rate and latency level.
#[derive(Clone, Copy)]
pub(super) struct Schedule {
    /// The value of lg(1 / error rate).
    rarity: f64,
    latency_level: LatencyLevel,
}

impl Schedule {
    pub(super) fn new(error_rate: f64, latency_level: LatencyLevel) -> Self {
        Self { rarity: -libm::log2(error_rate.min(0.5)), latency_level }
    }

    pub(super) fn at_rate(self, error_rate: f64) -> Self {
        Self::new(error_rate, self.latency_level)
    }

    pub(super) fn opening_level(self) -> u32 {
        (self.first_level() + HEADROOM).min(MAX_FIRST_LEVEL)
    }

    /// Returns the level of the first pass, whose blocks hold about 0.6 to 1.3 errors.
    pub(super) fn first_level(self) -> u32 {
        ((0.93 * self.rarity + 0.65) as u32).min(MAX_FIRST_LEVEL)
    }

    /// Returns the level of the second pass. At latency level 0, its blocks held about 3 to 7
    /// errors before the first pass.
    pub(super) fn second_level(self) -> u32 {
        (0.88 * self.rarity + 3.3) as u32 - self.latency_level as u32
    }

    pub(super) fn third_level(self) -> u32 {
        self.second_level() + 5
    }

    pub(super) fn wants_third_pass(self, frame_bits: usize, searches: usize) -> bool {
        searches as f64 <= LAST_SEARCHES * (frame_bits >> self.second_level()) as f64
    }

    /// Returns whether the searches are too few for the errors, given that they have gone on for
    /// `age` round trips since the last of `passes` opened. That happens when the error rate was
    /// badly underestimated.
    pub(super) fn is_stuck(passes: usize, age: usize) -> bool {
        age > if passes <= 2 { 320 } else { 96 }
    }

    /// Returns the level of a further pass, for a frame that still has errors after `passes`
    /// passes. The last of those `found` this many. The blocks shrink until, at worst, they are
    /// single bits.
    pub(super) fn extra_level(frame_bits: usize, passes: usize, found: usize) -> u32 {
        let earlier = passes.saturating_sub(USUAL_PASSES);
        let blocks = 32 << earlier << earlier.saturating_sub(6);
        // A second pass that got stuck has usually found most of its errors by then.
        let left = if passes < USUAL_PASSES { found / 8 } else { found };
        (frame_bits / left.max(blocks)).max(1).ilog2()
    }

    /// Returns how many levels each of `searches` can afford to descend in one round trip, with all
    /// passes at work. It is `None` if they cannot afford a sprint. Descending d levels takes 2^d -
    /// 1 parities instead of d.
    pub(super) fn sprint(self, searches: usize, leak: usize) -> Option<u32> {
        let spare =
            SPRINT_WASTE[self.latency_level as usize] * leak as f64 / searches.max(1) as f64;
        let waste = |depth: u32| f64::from((1 << depth) - 1 - depth) + COLLISION_WASTE;
        (1..=MAX_SPRINT_DEPTH).take_while(|&depth| waste(depth) <= spare).last()
    }
}
