//! Borrowed stretches of a bit string, so that operands need not be copied.

use crate::bits::{Bits, Builder, SecretBits};

/// A polynomial whose coefficients, lowest first, are consecutive bits of a string.
#[derive(Clone, Copy)]
pub(crate) struct BitRange<'a> {
    bits: &'a Bits,
    start: usize,
    len: usize,
}

impl<'a> From<&'a Bits> for BitRange<'a> {
    fn from(bits: &'a Bits) -> Self {
        Self { bits, start: 0, len: bits.len() }
    }
}

impl BitRange<'_> {
    pub(crate) fn len(self) -> usize {
        self.len
    }

    pub(crate) fn split_at(self, middle: usize) -> (Self, Self) {
        (self.part(0, middle), self.part(middle, self.len - middle))
    }

    pub(crate) fn to_secret(self) -> SecretBits {
        self.join(self.part(0, 0))
    }

    /// Returns these bits followed by those of `next`.
    pub(crate) fn join(self, next: BitRange<'_>) -> SecretBits {
        let len = self.len + next.len;
        let mut words = vec![0; len.div_ceil(64)];
        self.add_to(&mut words, 0);
        next.add_to(&mut words, self.len);
        Bits::from_words(words, len).into()
    }

    /// Returns `sum`, which must be at least as long, with these bits added to its first bits
    /// modulo 2.
    pub(crate) fn added_to(self, sum: SecretBits) -> SecretBits {
        let mut words = sum.expose().words().to_vec();
        self.add_to(&mut words, 0);
        Bits::from_words(words, sum.len()).into()
    }

    /// Cuts the bits into pieces of `len`. The last may be shorter.
    pub(crate) fn pieces(self, len: usize) -> impl Iterator<Item = Self> {
        (0..self.len).step_by(len).map(move |start| self.part(start, len))
    }

    pub(super) fn append_to(self, out: &mut Builder) {
        out.push_range(self.bits, self.start..self.start + self.len);
    }

    /// Returns the `len` bits from `start` on, or as many of them as there are.
    pub(super) fn part(self, start: usize, len: usize) -> Self {
        let start = start.min(self.len);
        Self { bits: self.bits, start: self.start + start, len: len.min(self.len - start) }
    }

    /// Returns the 64 bits from `start` on, with zeros past the end.
    pub(super) fn word_at(self, start: usize) -> u64 {
        let kept = self.len.saturating_sub(start).min(64);
        self.bits.word_at(self.start + start) & ((1u128 << kept) - 1) as u64
    }

    /// Adds these bits to those of `words` from bit `offset` on.
    pub(super) fn add_to(self, words: &mut [u64], offset: usize) {
        let words = &mut words[offset / 64..(offset + self.len).div_ceil(64)];
        let Some((first, words)) = words.split_first_mut() else { return };
        *first ^= self.word_at(0) << (offset % 64);

        let Some((last, words)) = words.split_last_mut() else { return };
        let skipped = 64 - offset % 64;
        *last ^= self.word_at(skipped + 64 * words.len());

        let start = self.start + skipped;
        let source = &self.bits.words()[start / 64..];
        let shift = start % 64;
        for ((word, low), high) in words.iter_mut().zip(source).zip(&source[1..]) {
            *word ^= low >> shift | high << 1 << (63 - shift);
        }
    }
}
