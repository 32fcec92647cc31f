//! Appending to a bit string that may be secret.

use std::ops::Range;

use zeroize::Zeroize;

use super::{Bits, WipedBytes};
use crate::simd::wide;

/// Builds a bit string piece by piece. It leaves no copy behind when it grows or is dropped.
#[derive(Default)]
pub(crate) struct Builder {
    words: Vec<u64>,
    len: usize,
}

impl Builder {
    pub(crate) fn with_capacity(bits: usize) -> Self {
        Self { words: vec![0; bits / 64 + 2], len: 0 }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Makes room for `bits` in all, and says whether there was memory for them.
    pub(crate) fn try_reserve(&mut self, bits: usize) -> bool {
        let (wanted, mut larger) = (bits / 64 + 2, Vec::new());
        if wanted > self.words.len() {
            if larger.try_reserve_exact(wanted).is_err() {
                return false;
            }
            larger.extend_from_slice(&self.words);
            larger.resize(wanted, 0);
            std::mem::replace(&mut self.words, larger)[..].zeroize();
        }
        true
    }

    /// The first whole bytes, at most `most` of them, top bit first.
    pub(crate) fn head(&self, most: usize) -> WipedBytes {
        let mut bytes = WipedBytes::zeros(most.min(self.len / 8));
        let packed = self.words.iter().flat_map(|word| word.reverse_bits().to_be_bytes());
        bytes.iter_mut().zip(packed).for_each(|(to, byte)| *to = byte);
        bytes
    }

    pub(crate) fn push(&mut self, bit: bool) {
        self.push_word(u64::from(bit), 1);
    }

    /// Appends the low `count` bits of `word`, for `count` up to 64.
    #[inline]
    pub(crate) fn push_word(&mut self, word: u64, count: usize) {
        let index = self.len / 64;
        if index + 2 > self.words.len() {
            self.grow(0);
        }
        let placed = (u128::from(word) & ((1 << count) - 1)) << (self.len % 64);
        self.words[index] |= placed as u64;
        self.words[index + 1] = (placed >> 64) as u64;
        self.len += count;
    }

    /// Appends whole bytes, top bit first.
    pub(crate) fn push_packed(&mut self, bytes: &[u8]) {
        let (whole, rest) = bytes.as_chunks::<8>();
        self.push_words(whole.iter().map(|chunk| u64::from_be_bytes(*chunk).reverse_bits()));
        for byte in rest {
            self.push_word(byte.reverse_bits().into(), 8);
        }
    }

    pub(crate) fn push_range(&mut self, from: &Bits, range: Range<usize>) {
        assert!(range.end <= from.len(), "the range is out of bounds");
        // Each whole word of the range is cut from two of `from`, so the last goes by itself.
        let (whole, shift) = (range.len().saturating_sub(1) / 64, range.start % 64);
        let pairs = from.words()[range.start / 64..].windows(2).take(whole);
        self.push_words(pairs.map(|pair| pair[0] >> shift | pair[1] << 1 << (63 - shift)));
        let rest = range.start + 64 * whole;
        self.push_word(from.word_at(rest), range.end - rest);
    }

    pub(crate) fn finish(self) -> Bits {
        let len = self.len;
        self.finish_at(len)
    }

    /// The first `len` bits, which may go on into the zeros of the capacity.
    pub(super) fn finish_at(mut self, len: usize) -> Bits {
        self.words.truncate(len.max(self.len).div_ceil(64));
        Bits::from_words(std::mem::take(&mut self.words), len)
    }

    fn push_words(&mut self, words: impl ExactSizeIterator<Item = u64>) {
        let (index, shift, count) = (self.len / 64, self.len % 64, words.len());
        if index + count + 2 > self.words.len() {
            self.grow(count);
        }
        let slots = &mut self.words[index..=index + count];
        slots[count] = wide(
            #[inline(always)]
            || {
                let mut spill = slots[0];
                for (slot, word) in slots.iter_mut().zip(words) {
                    (*slot, spill) = (spill | word << shift, word >> 1 >> (63 - shift));
                }
                spill
            },
        );
        self.len += 64 * count;
    }

    #[cold]
    fn grow(&mut self, more: usize) {
        let mut larger = vec![0; self.words.len() * 2 + more + 8];
        larger[..self.words.len()].copy_from_slice(&self.words);
        std::mem::replace(&mut self.words, larger)[..].zeroize();
    }
}

impl Drop for Builder {
    fn drop(&mut self) {
        self.words[..].zeroize();
    }
}
