//! Appending to a bit string that may be secret.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::{Bits, WipedBytes, wipe_words, zeroed_words};
use crate::simd::wide;

/// Builds a bit string piece by piece. It leaves no copy behind when it grows or is dropped.
#[derive(Default)]
pub struct Builder {
    words: Vec<u64>,
    len: usize,
    expected: usize,
}

/// An announced length is not trusted far. One step of growth reserves at most this many times the
/// usual amount, or 4 MiB if that is more.
const MAX_GROWTH_FACTOR: usize = 4;
const TRUSTED_BITS: usize = 1 << 25;

impl Builder {
    pub(crate) fn with_capacity(bits: usize) -> Self {
        Self { words: zeroed_words(bits / 64 + 2), len: 0, expected: 0 }
    }

    /// Announces a final length of `bits`, so that the string grows in few steps. A false
    /// announcement takes little memory.
    pub fn expect(&mut self, bits: usize) {
        self.expected = bits;
    }

    /// Returns the number of bits so far.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Makes room for `bits` bits in all. Returns whether there was memory for them.
    pub fn try_reserve(&mut self, bits: usize) -> bool {
        let wanted = bits / 64 + 2;
        let mut larger = Vec::new();
        if wanted > self.words.len() {
            if larger.try_reserve_exact(wanted).is_err() {
                return false;
            }
            larger.extend_from_slice(&self.words);
            larger.resize(wanted, 0);
            wipe_words(std::mem::replace(&mut self.words, larger));
        }
        true
    }

    /// Returns the first whole bytes, top bit first, and at most `most` of them.
    pub fn head(&self, most: usize) -> WipedBytes {
        let mut bytes = WipedBytes::zeros(most.min(self.len / 8));
        let packed = self.words.iter().flat_map(|word| word.reverse_bits().to_be_bytes());
        bytes.iter_mut().zip(packed).for_each(|(to, byte)| *to = byte);
        bytes
    }

    /// Appends one bit.
    pub fn push(&mut self, bit: bool) {
        self.push_word(u64::from(bit), 1);
    }

    /// Appends the low `count` bits of `word`, for `count` up to 64.
    #[inline]
    pub fn push_word(&mut self, word: u64, count: usize) {
        let index = self.len / 64;
        self.make_room(self.len);
        let placed = (u128::from(word) & ((1 << count) - 1)) << (self.len % 64);
        self.words[index] |= placed as u64;
        self.words[index + 1] = (placed >> 64) as u64;
        self.len += count;
    }

    /// Appends whole bytes, top bit first.
    pub fn push_packed(&mut self, bytes: &[u8]) {
        let (whole, rest) = bytes.as_chunks::<8>();
        self.push_words(whole.iter().map(|chunk| u64::from_be_bytes(*chunk).reverse_bits()));
        for byte in rest {
            self.push_word(byte.reverse_bits().into(), 8);
        }
    }

    /// Appends the first `count` bits of `words`.
    pub(crate) fn push_prefix(&mut self, words: &[u64], count: usize) {
        self.push_words(words[..count / 64].iter().copied());
        self.push_word(words.get(count / 64).copied().unwrap_or(0), count % 64);
    }

    pub(crate) fn push_ones(&mut self, count: usize) {
        self.push_words(std::iter::repeat_n(u64::MAX, count / 64));
        self.push_word(u64::MAX, count % 64);
    }

    /// Appends zeros up to the length `len`.
    #[inline]
    pub(crate) fn pad_to(&mut self, len: usize) {
        self.make_room(len);
        self.len = self.len.max(len);
    }

    /// Appends, for each gap, that many zeros and then a one. `count` is the number of bits that
    /// this makes in all.
    pub(crate) fn push_gaps(&mut self, gaps: &[u8], count: usize) {
        self.make_room(self.len + count);
        let words = &mut self.words[..];
        let mut len = self.len;
        wide(
            #[inline(always)]
            || {
                // The current word stays in a register, so that no step waits for the previous
                // step's store.
                let mut index = len / 64;
                let mut open = words[len / 64];
                for &gap in gaps {
                    let position = len + usize::from(gap);
                    open = select_unpredictable(position / 64 == index, open, 0)
                        | 1 << (position % 64);
                    index = position / 64;
                    len = position + 1;
                    words[index] = open;
                }
            },
        );
        self.len = len;
    }

    pub(crate) fn push_range(&mut self, from: &Bits, range: Range<usize>) {
        assert!(range.end <= from.len(), "the range is out of bounds");
        // Each whole word of the range is cut from two words of `from`, so the last word is
        // appended separately.
        let whole = range.len().saturating_sub(1) / 64;
        let shift = range.start % 64;
        let pairs = from.words()[range.start / 64..].windows(2).take(whole);
        self.push_words(pairs.map(|pair| pair[0] >> shift | pair[1] << 1 << (63 - shift)));
        let rest = range.start + 64 * whole;
        self.push_word(from.word_at(rest), range.end - rest);
    }

    /// Returns the finished string. Wrap it in `SecretBits` if it is secret.
    pub fn finish(self) -> Bits {
        let len = self.len;
        self.finish_at(len)
    }

    /// Returns the first `len` bits. `len` may reach past the end, into the zeros of the capacity.
    pub(super) fn finish_at(mut self, len: usize) -> Bits {
        self.words.truncate(len.max(self.len).div_ceil(64));
        Bits::from_words(std::mem::take(&mut self.words), len)
    }

    fn push_words(&mut self, words: impl ExactSizeIterator<Item = u64>) {
        let index = self.len / 64;
        let shift = self.len % 64;
        let count = words.len();
        self.make_room(self.len + 64 * count);
        let slots = &mut self.words[index..=index + count];
        self.len += 64 * count;
        if shift == 0 {
            return wide(
                #[inline(always)]
                || slots.iter_mut().zip(words).for_each(|(slot, word)| *slot = word),
            );
        }
        slots[count] = wide(
            #[inline(always)]
            || {
                let mut spill = slots[0];
                for (slot, word) in slots.iter_mut().zip(words) {
                    *slot = spill | word << shift;
                    spill = word >> 1 >> (63 - shift);
                }
                spill
            },
        );
    }

    #[inline]
    fn make_room(&mut self, bits: usize) {
        if bits / 64 + 2 > self.words.len() {
            self.grow(bits);
        }
    }

    #[cold]
    fn grow(&mut self, bits: usize) {
        let doubled = bits.max(128 * self.words.len()) + 512;
        let room = if self.expected >= bits {
            self.expected.min(TRUSTED_BITS.max(MAX_GROWTH_FACTOR * doubled))
        } else {
            doubled
        };
        let mut larger = zeroed_words(room / 64 + 2);
        larger[..self.words.len()].copy_from_slice(&self.words);
        wipe_words(std::mem::replace(&mut self.words, larger));
    }
}

impl Drop for Builder {
    fn drop(&mut self) {
        wipe_words(std::mem::take(&mut self.words));
    }
}
