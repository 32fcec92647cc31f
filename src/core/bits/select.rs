//! Splitting a bit string by a public mask. Only the mask steers branches and addresses.

use super::Bits;
use crate::cores;
use crate::simd::wide;

/// Going through this many bits is worth a thread.
const THREAD_BITS: usize = 1 << 23;

impl Bits {
    /// Returns the bits where `mask` is 1, and the bits where it is 0, each in their original
    /// order.
    pub(crate) fn partition(&self, mask: &Self) -> (Self, Self) {
        cores::join(self.len() >= THREAD_BITS, || self.select(0, mask), || self.without(mask))
    }

    /// Returns the bits that `mask` marks, where the mask's bit 0 stands for the bit `start`.
    pub(crate) fn select(&self, start: usize, mask: &Self) -> Self {
        self.gather(start, mask, 0)
    }

    /// Returns the bits where `mask` is 0.
    pub(crate) fn without(&self, mask: &Self) -> Self {
        assert_eq!(self.len(), mask.len(), "the mask has another length");
        self.gather(0, mask, u64::MAX)
    }

    /// Returns the bits that `mask` marks after each of its words has been XORed with `flips`.
    fn gather(&self, start: usize, mask: &Self, flips: u64) -> Self {
        #[cfg(target_arch = "x86_64")]
        if let Some(pext) = crate::simd::Pext::detect() {
            return self.gather_by(
                start,
                mask,
                flips,
                #[inline(always)]
                |word, marks| pext.extract(word, marks),
            );
        }
        self.gather_by(start, mask, flips, extract)
    }

    /// Does the work of [`Self::gather`]. `extract` selects the marked bits of one word.
    #[inline(always)]
    pub(super) fn gather_by(
        &self,
        start: usize,
        mask: &Self,
        flips: u64,
        extract: impl Fn(u64, u64) -> u64,
    ) -> Self {
        assert!(start + mask.len() <= self.len(), "the mask reaches past the end");
        let Some((last, marks)) = mask.words().split_last() else { return Self::default() };
        let len = if flips == 0 { mask.count_ones() } else { mask.len() - mask.count_ones() };
        let mut chosen = vec![0; len / 64 + 2];
        let words = &self.words()[start / 64..];
        let shift = start % 64;
        wide(
            #[inline(always)]
            || {
                let mut chosen = Cursor::new(&mut chosen);
                for ((low, high), marks) in words.iter().zip(&words[1..]).zip(marks) {
                    let word = low >> shift | high << 1 << (63 - shift);
                    let marks = marks ^ flips;
                    chosen.push(extract(word, marks), marks.count_ones() as usize);
                }
                // Whatever this takes from past the mask's end is cut off below.
                let word = self.word_at(start + 64 * marks.len());
                let marks = last ^ flips;
                chosen.push(extract(word, marks), marks.count_ones() as usize);
                chosen.push(0, 0);
            },
        );
        Self::from_words(chosen, len)
    }
}

/// A writer that appends bits to words that already have room. Unlike a builder, it fits in
/// registers.
struct Cursor<'a> {
    words: &'a mut [u64],
    len: usize,
    /// The unfinished word at the end, which the next push stores.
    open: u64,
}

impl<'a> Cursor<'a> {
    fn new(words: &'a mut [u64]) -> Self {
        Self { words, len: 0, open: 0 }
    }

    /// Appends the low `count` bits of `bits`, whose other bits must be zero.
    #[inline(always)]
    fn push(&mut self, bits: u64, count: usize) {
        let used = self.len % 64;
        let word = self.open | bits << used;
        let spill = bits >> 1 >> (63 - used);
        self.words[self.len / 64] = word;
        self.open = std::hint::select_unpredictable(used + count < 64, word, spill);
        self.len += count;
    }
}

/// Returns the marked bits of `word`, moved together at the low end. It takes one step for each
/// marked bit or for each unmarked bit, whichever are fewer.
#[inline(always)]
pub(super) fn extract(mut word: u64, marks: u64) -> u64 {
    if marks.count_ones() <= 32 {
        let mut picked = 0;
        let mut left = marks;
        for count in 0..marks.count_ones() {
            picked |= (word >> left.trailing_zeros() & 1) << count;
            left &= left - 1;
        }
        return picked;
    }
    // The unmarked bits are removed from the top down, so that lower bits keep their positions.
    let mut unmarked = !marks;
    while unmarked != 0 {
        let below = (1u64 << unmarked.ilog2()) - 1;
        word = word & below | (word >> 1) & !below;
        unmarked &= below;
    }
    word
}
