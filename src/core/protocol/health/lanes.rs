//! Counting ones in many bit positions at once, by adding words position by position.
//!
//! No branch and no address depends on a bit. Everything here is inlined into a caller that runs under
//! `simd::wide`, where each [`Lanes`] is one vector register.

use std::ops::{BitAnd, BitOr, BitXor};

/// The number of words that are worked on side by side.
pub(super) const LANES: usize = 8;
/// A [`Sums`] takes words in groups of this many.
pub(super) const GROUP: usize = 16;

/// Eight words that all go through the same steps.
#[derive(Clone, Copy, Default)]
pub(super) struct Lanes(pub(super) [u32; LANES]);

/// A sum for every bit position, as its binary digits from the lowest up. There must be at least 4.
pub(super) struct Sums<const DIGITS: usize>(pub(super) [Lanes; DIGITS]);

impl Lanes {
    #[inline(always)]
    pub(super) fn all(word: u32) -> Self {
        Self([word; LANES])
    }

    #[inline(always)]
    pub(super) fn of_bytes(bytes: &[u8]) -> Self {
        let words = bytes.as_chunks().0;
        Self::from_fn(
            #[inline(always)]
            |lane| u32::from_le_bytes(words[lane]),
        )
    }

    #[inline(always)]
    pub(super) fn from_fn(word: impl Fn(usize) -> u32) -> Self {
        Self([word(0), word(1), word(2), word(3), word(4), word(5), word(6), word(7)])
    }

    #[inline(always)]
    pub(super) fn write_bytes(self, bytes: &mut [u8]) {
        for (bytes, word) in bytes[..4 * LANES].as_chunks_mut().0.iter_mut().zip(self.0) {
            *bytes = word.to_le_bytes();
        }
    }
}

macro_rules! lane_by_lane {
    ($operator:ident, $method:ident) => {
        impl $operator for Lanes {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self::from_fn(
                    #[inline(always)]
                    |lane| self.0[lane].$method(other.0[lane]),
                )
            }
        }
    };
}

lane_by_lane!(BitAnd, bitand);
lane_by_lane!(BitOr, bitor);
lane_by_lane!(BitXor, bitxor);

impl<const DIGITS: usize> Sums<DIGITS> {
    #[inline(always)]
    pub(super) fn zeros() -> Self {
        Self([Lanes::all(0); DIGITS])
    }

    /// Adds the words that `word` gives for 0 to 15, with a tree of carry-save adders.
    #[inline(always)]
    pub(super) fn add_group(&mut self, word: impl Fn(usize) -> Lanes) {
        let eights = [self.add_eight(0, &word), self.add_eight(8, &word)];
        let mut carry = self.add(3, eights);
        for digit in &mut self.0[4..] {
            let sum = *digit ^ carry;
            carry = *digit & carry;
            *digit = sum;
        }
    }

    /// Returns, for each lane, the total of the sums at its 32 positions.
    #[inline(always)]
    pub(super) fn totals(&self) -> Lanes {
        let mut totals = Lanes::all(0);
        for (place, digit) in self.0.iter().enumerate() {
            totals = Lanes::from_fn(
                #[inline(always)]
                |lane| totals.0[lane].wrapping_add(digit.0[lane].count_ones() << place),
            );
        }
        totals
    }

    /// Adds eight words from the one numbered `first` on, and returns the carry of weight 8.
    #[inline(always)]
    fn add_eight(&mut self, first: usize, word: &impl Fn(usize) -> Lanes) -> Lanes {
        let fours = [self.add_four(first, word), self.add_four(first + 4, word)];
        self.add(2, fours)
    }

    #[inline(always)]
    fn add_four(&mut self, first: usize, word: &impl Fn(usize) -> Lanes) -> Lanes {
        let earlier = self.add(0, [word(first), word(first + 1)]);
        let later = self.add(0, [word(first + 2), word(first + 3)]);
        self.add(1, [earlier, later])
    }

    /// Adds two words to the digit at `place`, and returns the carry.
    #[inline(always)]
    fn add(&mut self, place: usize, [a, b]: [Lanes; 2]) -> Lanes {
        let digit = self.0[place];
        self.0[place] = digit ^ (a ^ b);
        a & b | digit & (a ^ b)
    }
}

impl Sums<8> {
    /// Turns the digits into bytes. Byte i of entry j is then the sum at bit j of byte i.
    #[inline(always)]
    pub(super) fn transpose(&mut self) {
        self.exchange::<4>(0x0f0f_0f0f);
        self.exchange::<2>(0x3333_3333);
        self.exchange::<1>(0x5555_5555);
    }

    /// One of the three steps that transpose each square of 8 by 8 bits.
    #[inline(always)]
    fn exchange<const WIDTH: usize>(&mut self, mask: u32) {
        for pair in 0..4 {
            let row = pair / WIDTH * 2 * WIDTH + pair % WIDTH;
            let upper = self.0[row];
            let lower = self.0[row + WIDTH];
            let moved = Lanes::from_fn(
                #[inline(always)]
                |lane| (upper.0[lane] >> WIDTH ^ lower.0[lane]) & mask,
            );
            self.0[row + WIDTH] = lower ^ moved;
            self.0[row] = Lanes::from_fn(
                #[inline(always)]
                |lane| upper.0[lane] ^ moved.0[lane] << WIDTH,
            );
        }
    }
}
