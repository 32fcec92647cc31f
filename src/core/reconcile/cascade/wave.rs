//! The searches of one pass, run in step. The longest leaves go first and the others join at their
//! own level, so all end together.
//!
//! No other pass works meanwhile. Two passes that hunted the same error would both pay for it.

use super::order::Order;
use super::pass::{Answer, Leaf, Pass};
use super::query::{GO_ON, LEVELS, Writer};
use super::window::{self, WINDOW_LEVEL};
use crate::simd::wide;

/// The searches of one wave.
pub(super) struct Wave {
    pub(super) pass: usize,
    /// The odd leaves that are being searched, from the highest level down.
    leaves: Vec<Leaf>,
    /// The window of each leaf, once the leaf fits in one word.
    windows: Vec<u64>,
    /// The number of leaves at the front that have joined the wave. They are all at `level`.
    joined: usize,
    level: u32,
    /// For each leaf, a flag that says which half it took in the latest step.
    flags: Vec<u64>,
    /// The searches whose error was inferred without a last question.
    inferred: Vec<Leaf>,
    is_asking: bool,
}

impl Wave {
    pub(super) fn new(index: usize, pass: &mut Pass) -> Self {
        let leaves = pass.take_odd_leaves();
        let mut positions = [0; *LEVELS.end() as usize + 1];
        leaves.iter().for_each(|leaf| positions[leaf.level() as usize] += 1);
        positions.iter_mut().rfold(0, |start, position| start + std::mem::replace(position, start));
        let mut sorted = vec![Leaf::default(); leaves.len()];
        for &leaf in &leaves {
            sorted[positions[leaf.level() as usize]] = leaf;
            positions[leaf.level() as usize] += 1;
        }
        let level = sorted.first().map_or(0, |leaf| leaf.level());
        let flags = Vec::with_capacity(leaves.len().div_ceil(64));
        let inferred = Vec::new();
        let windows = sorted.iter().map(|&leaf| pass.window(leaf)).collect();
        Self {
            pass: index,
            leaves: sorted,
            windows,
            joined: 0,
            level,
            flags,
            inferred,
            is_asking: false,
        }
    }

    pub(super) fn searches(&self) -> usize {
        self.leaves.len()
    }

    pub(super) fn answer_bits(&self) -> usize {
        if self.is_asking { self.joined } else { 0 }
    }

    /// Asks for the next level, unless every search has ended, and returns whether it asked.
    /// `settled` marks the frame's bits that are known to be right.
    pub(super) fn ask(&mut self, order: &Order, settled: &[u64], query: &mut Writer) -> bool {
        let level = self.level;
        let earlier = self.joined;
        if level == 0 {
            return false;
        }
        self.joined += self.leaves[earlier..].partition_point(|leaf| leaf.level() == level);
        let dropped = if level == 1 { self.infer(order, settled) } else { Vec::new() };
        if self.inferred.len() < self.joined {
            query.request(self.pass, GO_ON + if earlier == 0 { level as usize } else { 0 });
            query.flags(&self.flags, earlier);
            query.names(level, self.leaves[earlier..self.joined].iter().map(|leaf| leaf.start()));
            query.flags(&dropped, if level == 1 { self.joined } else { 0 });
        }
        if level == 1 {
            window::keep_unflagged(&mut self.windows[..self.joined], dropped.iter().copied());
            let kept = window::keep_unflagged(&mut self.leaves[..self.joined], dropped.into_iter());
            self.leaves.drain(kept..self.joined);
            self.joined = kept;
        }
        self.is_asking = self.joined > 0;
        self.is_asking
    }

    pub(super) fn absorb(&mut self, pass: &mut Pass, answer: &mut Answer) {
        if !std::mem::take(&mut self.is_asking) {
            return;
        }
        let level = self.level;
        self.level -= 1;
        self.flags.clear();
        let windows = self.windows[..self.joined].chunks_mut(64);
        for (leaves, windows) in self.leaves.chunks_mut(64).zip(windows) {
            let leaves = &mut leaves[..windows.len()];
            let answers = answer.take(windows.len());
            let flags = if level > WINDOW_LEVEL {
                pass.bisect(leaves, level, answers)
            } else {
                bisect_windows(leaves, windows, level, answers)
            };
            if self.level == WINDOW_LEVEL {
                windows
                    .iter_mut()
                    .zip(leaves)
                    .for_each(|(window, leaf)| *window = pass.window(*leaf));
            }
            self.flags.push(flags);
        }
    }

    /// Ends the wave. Returns the positions of the errors in the pass's order, and how many at the
    /// front of that list have a neighbour that is now known to be right.
    pub(super) fn finish(self, pass: &mut Pass) -> (Vec<u32>, usize) {
        pass.retrace(&self.inferred);
        pass.retrace(&self.leaves);
        let positions = self.inferred.iter().chain(&self.leaves).map(|leaf| leaf.start());
        (positions.collect(), self.inferred.len() + self.joined)
    }

    /// Ends the searches whose odd pair has a bit that is known to be right, since those need no
    /// question. Returns a flag for each search, which is set if it has ended so.
    fn infer(&mut self, order: &Order, settled: &[u64]) -> Vec<u64> {
        // Only false answers lead into the padding, and the frame then refuses the error.
        let last_pair = settled.len() as u32 * 64 - 2;
        let is_settled = |position: u32| settled[position as usize / 64] >> (position % 64) & 1;
        let runs = self.leaves[..self.joined].chunks(64).map(|run| {
            let mut pairs = [[0; 2]; 64];
            for (pair, leaf) in pairs.iter_mut().zip(run) {
                let start = leaf.start().min(last_pair);
                *pair = [order.back(start), order.back(start + 1)];
            }
            let (first, second) =
                pairs[..run.len()].iter().rfold((0, 0), |(first, second), pair| {
                    (first << 1 | is_settled(pair[0]), second << 1 | is_settled(pair[1]))
                });
            let mut left = first | second;
            while left != 0 {
                let index = left.trailing_zeros();
                let mut leaf = run[index as usize];
                leaf.advance((first >> index & 1) as u32);
                self.inferred.push(leaf);
                left &= left - 1;
            }
            first | second
        });
        runs.collect()
    }
}

/// Does what [`Pass::bisect`] does, for leaves that fit in one word. The pass records their cuts
/// only at the end.
fn bisect_windows(leaves: &mut [Leaf], windows: &mut [u64], level: u32, answers: u64) -> u64 {
    let flags = !(window::middles(windows, level) ^ answers) & u64::MAX >> (64 - leaves.len());
    window::descend(windows, level - 1, flags);
    wide(
        #[inline(always)]
        || {
            for at in 0..leaves.len().min(64) {
                leaves[at].advance((flags >> at & 1) as u32 * (1 << (level - 1)));
            }
        },
    );
    flags
}
