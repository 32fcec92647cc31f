//! Splitting a bit string by a public mask. Only the mask steers branches and addresses.

use super::Bits;
use crate::simd::wide;

impl Bits {
    /// The bits where `mask` is 1 and the bits where it is 0, each in their original order.
    pub(crate) fn partition(&self, mask: &Self) -> (Self, Self) {
        #[cfg(target_arch = "x86_64")]
        if let Some(pext) = crate::simd::Pext::detect() {
            return self.partition_by(
                mask,
                #[inline(always)]
                |word, marks| (pext.extract(word, marks), pext.extract(word, !marks)),
            );
        }
        self.partition_by(mask, split_word)
    }

    /// `split` does the same to one word.
    #[inline(always)]
    pub(super) fn partition_by(
        &self,
        mask: &Self,
        split: impl Fn(u64, u64) -> (u64, u64),
    ) -> (Self, Self) {
        assert_eq!(self.len(), mask.len(), "the mask has another length");
        let marked = mask.count_ones();
        let [mut chosen, mut others] =
            [marked, self.len() - marked].map(|len| vec![0; len / 64 + 2]);
        wide(
            #[inline(always)]
            || {
                let (mut chosen, mut others) = (Cursor::new(&mut chosen), Cursor::new(&mut others));
                // The zeros past the end count as unmarked, and are cut off below.
                for (&word, &marks) in self.words().iter().zip(mask.words()) {
                    let (picked, rest) = split(word, marks);
                    chosen.push(picked, marks.count_ones() as usize);
                    others.push(rest, marks.count_zeros() as usize);
                }
                chosen.push(0, 0);
                others.push(0, 0);
            },
        );
        (Self::from_words(chosen, marked), Self::from_words(others, self.len() - marked))
    }
}

/// Appends to words that have room. Unlike a builder, it lives in registers.
struct Cursor<'a> {
    words: &'a mut [u64],
    len: usize,
    /// The word at the end, which is stored by the next push.
    open: u64,
}

impl<'a> Cursor<'a> {
    fn new(words: &'a mut [u64]) -> Self {
        Self { words, len: 0, open: 0 }
    }

    /// `bits` has no one beyond the first `count`.
    #[inline(always)]
    fn push(&mut self, bits: u64, count: usize) {
        let used = self.len % 64;
        let (word, spill) = (self.open | bits << used, bits >> 1 >> (63 - used));
        self.words[self.len / 64] = word;
        self.open = std::hint::select_unpredictable(used + count < 64, word, spill);
        self.len += count;
    }
}

/// Takes the marked bits out of `word` from the top down, so that lower marks keep their places.
#[inline(always)]
pub(super) fn split_word(mut word: u64, mut marks: u64) -> (u64, u64) {
    let mut picked = 0;
    while marks != 0 {
        let place = marks.ilog2();
        let below = (1u64 << place) - 1;
        picked = picked << 1 | (word >> place) & 1;
        word = word & below | (word >> 1) & !below;
        marks &= below;
    }
    (picked, word)
}
