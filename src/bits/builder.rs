//! Appending to a bit string that may be secret.

use std::ops::Range;

use zeroize::Zeroize;

use super::Bits;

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

    pub(crate) fn push(&mut self, bit: bool) {
        self.push_word(u64::from(bit), 1);
    }

    /// Appends the low `count` bits of `word`, for `count` up to 64.
    pub(crate) fn push_word(&mut self, word: u64, count: usize) {
        let index = self.len / 64;
        if index + 2 > self.words.len() {
            self.grow();
        }
        let placed = (u128::from(word) & ((1 << count) - 1)) << (self.len % 64);
        self.words[index] |= placed as u64;
        self.words[index + 1] = (placed >> 64) as u64;
        self.len += count;
    }

    /// Appends whole bytes, top bit first.
    pub(crate) fn push_packed(&mut self, bytes: &[u8]) {
        let (whole, rest) = bytes.as_chunks::<8>();
        for chunk in whole {
            self.push_word(u64::from_be_bytes(*chunk).reverse_bits(), 64);
        }
        for byte in rest {
            self.push_word(byte.reverse_bits().into(), 8);
        }
    }

    pub(crate) fn push_range(&mut self, from: &Bits, range: Range<usize>) {
        assert!(range.end <= from.len(), "the range is out of bounds");
        for start in range.clone().step_by(64) {
            self.push_word(from.word_at(start), (range.end - start).min(64));
        }
    }

    pub(crate) fn finish(mut self) -> Bits {
        self.words.truncate(self.len.div_ceil(64));
        Bits::from_words(std::mem::take(&mut self.words), self.len)
    }

    #[cold]
    fn grow(&mut self) {
        let mut larger = vec![0; self.words.len() * 2 + 8];
        larger[..self.words.len()].copy_from_slice(&self.words);
        std::mem::replace(&mut self.words, larger).zeroize();
    }
}

impl Drop for Builder {
    fn drop(&mut self) {
        self.words.zeroize();
    }
}
