//! The order of a frame's bits in each pass. It can be applied to a whole frame or to one position.

use std::sync::OnceLock;

use zeroize::Zeroizing;

use super::query::{DIGEST_BITS, MAX_PASSES};
use crate::cores;
use crate::reconcile::layout::{Layout, digest, transpose_squares};
use crate::reconcile::randomness::PublicRandomness;
use crate::reconcile::{MAX_REOPENINGS, Setup};
use crate::simd::wide;

/// The number of bits in a square of 64 words. A frame has at least one square.
const SQUARE: u32 = 64 * 64;

/// Every pass's order and every digest's key, each drawn when it is first needed. All frames use
/// the same ones.
pub(super) struct Orders {
    pub(super) layout: Layout,
    drawn: [OnceLock<Order>; MAX_PASSES],
    digest_keys: [OnceLock<Vec<u64>>; MAX_REOPENINGS + 1],
}

/// One pass's order, as rounds of a word permutation, word rotations and transposes. The first pass
/// has no rounds.
pub(super) struct Order {
    rounds: Vec<Round>,
    frame_bits: u32,
}

/// One round's permutation and rotations. For each word, it has the position that the word's bit 0
/// comes from, and the position that its bit 0 goes to.
struct Round {
    sources: Vec<u32>,
    targets: Vec<u32>,
}

impl Orders {
    pub(super) fn new(setup: &Setup) -> Self {
        Self {
            layout: Layout::at_least(setup, 64),
            drawn: Default::default(),
            digest_keys: Default::default(),
        }
    }

    pub(super) fn frame_bits(&self) -> usize {
        self.layout.columns * 64
    }

    /// Returns how many frames each thread gets, for an amount of `work` of which `least` is worth a thread.
    /// A short block stays on one, since its rounds are over before another has warmed its cache.
    pub(super) fn frames_for_a_thread(&self, work: usize, least: usize) -> usize {
        const LEAST_FRAMES: usize = 8;
        let frames = self.layout.frames;
        frames.div_ceil(cores::parts(if frames < LEAST_FRAMES { 0 } else { work }, least))
    }

    pub(super) fn digest(&self, index: usize, frame: &[u64]) -> u64 {
        let key = self.digest_keys[index].get_or_init(|| self.layout.digest_key(index));
        digest(key, DIGEST_BITS, frame)
    }

    pub(super) fn of(&self, pass: usize) -> &Order {
        self.drawn[pass].get_or_init(|| {
            let mut randomness = self.layout.pass_randomness(pass);
            let rounds = if pass == 0 { 0..0 } else { 0..2 };
            let rounds = rounds.map(|_| Round::new(self.layout.columns, &mut randomness)).collect();
            Order { rounds, frame_bits: self.frame_bits() as u32 }
        })
    }
}

impl Order {
    /// Returns the running parities of `frame`'s bits in this order. Bit `i` is the parity from the
    /// start of `i`'s block up to and including `i`. The frame is padded with zeros to whole
    /// blocks. `level` must be at least 6.
    pub(super) fn running_sums(&self, frame: &[u64], level: u32) -> Zeroizing<Vec<u64>> {
        let block_words = 1 << (level - 6);
        let mut sums = Zeroizing::new(vec![0; frame.len().next_multiple_of(block_words)]);
        let words = &mut sums[..frame.len()];
        if let [first, second] = &self.rounds[..] {
            let mut between = Zeroizing::new(vec![0; frame.len()]);
            first.apply(frame, &mut between);
            second.apply(&between, words);
        } else {
            words.copy_from_slice(frame);
        }
        wide(
            #[inline(always)]
            || {
                for word in sums.iter_mut() {
                    *word = [1, 2, 4, 8, 16, 32].iter().fold(*word, |sums, by| sums ^ sums << by);
                }
            },
        );
        let mut carry = 0;
        for (index, word) in sums.iter_mut().enumerate() {
            *word ^= if index & (block_words - 1) == 0 { 0 } else { carry };
            carry = (*word >> 63).wrapping_neg();
        }
        sums
    }

    /// Returns the position in this order of the frame's bit `position`.
    #[inline(always)]
    pub(super) fn forward(&self, position: u32) -> u32 {
        self.rounds.iter().fold(position, |position, round| {
            let position = self.across_whole(follow(&round.targets, position));
            self.in_overlap(position, |position| {
                transposed(position & !63 | (position + position / 64) & 63)
            })
        })
    }

    /// Undoes [`Self::forward`].
    #[inline(always)]
    pub(super) fn back(&self, position: u32) -> u32 {
        self.rounds.iter().rfold(position, |position, round| {
            let position = self.in_overlap(position, |position| {
                transposed((position + SQUARE - (position & 63) * 64) % SQUARE)
            });
            follow(&round.sources, self.across_whole(position))
        })
    }

    fn across_whole(&self, position: u32) -> u32 {
        if position < self.frame_bits / SQUARE * SQUARE { transposed(position) } else { position }
    }

    /// Applies `map` to a position in the last square. Words that fill no whole square are part of
    /// an overlapping one that ends with the frame.
    fn in_overlap(&self, position: u32, map: impl Fn(u32) -> u32) -> u32 {
        let start = self.frame_bits - SQUARE;
        let is_inside = position >= start && !start.is_multiple_of(SQUARE);
        if is_inside { start + map(position - start) } else { position }
    }
}

impl Round {
    fn new(columns: usize, randomness: &mut PublicRandomness) -> Self {
        let mut sources = vec![0; columns];
        for word in 0..columns {
            let draw = randomness.below((word + 1) * 64);
            sources[word] = sources[draw / 64];
            sources[draw / 64] = (word * 64 + draw % 64) as u32;
        }
        let mut targets = vec![0; columns];
        for (word, source) in (0..).zip(&sources) {
            targets[*source as usize / 64] = word * 64 + source.wrapping_neg() % 64;
        }
        Self { sources, targets }
    }

    fn apply(&self, from: &[u64], to: &mut [u64]) {
        for (word, &source) in to.iter_mut().zip(&self.sources) {
            *word = from[source as usize / 64].rotate_right(source % 64);
        }
        transpose_squares(to);
    }
}

fn follow(table: &[u32], position: u32) -> u32 {
    let first = table[position as usize / 64];
    first & !63 | (first + position) & 63
}

fn transposed(position: u32) -> u32 {
    position & !(SQUARE - 1) | (position & 63) << 6 | position >> 6 & 63
}
