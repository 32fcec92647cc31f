//! Splitting a bit string by a public mask. Only the mask steers branches and addresses.

use std::hint::select_unpredictable;

use super::{Bits, Builder, wipe, zeroed_words};
use crate::cores;
use crate::simd::wide;

/// Going through this many bits is worth a thread.
const THREAD_BITS: usize = 1 << 23;
/// Where a mask marks at most one bit in this many, it is quicker to go from mark to mark.
const FEW: usize = 1 << 11;
/// The number of a mask's words that are prepared at a time.
const PIECE_WORDS: usize = 128;

impl Bits {
    /// Returns the bits where `mask` is 1, and the bits where it is 0, each in their original
    /// order.
    pub(crate) fn partition(&self, mask: &Self) -> (Self, Self) {
        if mask.count_ones() * FEW > mask.len() {
            return cores::join(
                self.len() >= THREAD_BITS,
                || self.select(0, mask),
                || self.without(mask),
            );
        }
        let others = self.without(mask);
        (mask.ones().map(|position| self.get(position)).collect(), others)
    }

    /// Returns the bits that `mask` marks, where the mask's bit 0 stands for the bit `start`.
    pub(crate) fn select(&self, start: usize, mask: &Self) -> Self {
        let [chosen] = Marked { start, ..Marked::by_ones(mask) }.of([self]);
        chosen
    }

    /// Returns the bits where `mask` is 0.
    pub(crate) fn without(&self, mask: &Self) -> Self {
        assert_eq!(self.len(), mask.len(), "the mask has another length");
        let kept = Marked::by_zeros(mask);
        if (mask.len() - kept.count) * FEW > mask.len() {
            let [chosen] = kept.of([self]);
            return chosen;
        }
        let mut chosen = Builder::with_capacity(kept.count);
        let mut start = 0;
        for end in mask.ones().chain([mask.len()]) {
            chosen.push_range(self, start..end);
            start = end + 1;
        }
        chosen.finish()
    }
}

/// The positions that a mask marks. Taking them from several strings at once costs far less than
/// taking them from each.
#[derive(Clone, Copy)]
pub(crate) struct Marked<'a> {
    pub(crate) mask: &'a Bits,
    /// The position for which the mask's bit 0 stands.
    pub(crate) start: usize,
    /// The number of positions.
    pub(crate) count: usize,
    /// Whether they are marked by zeros.
    pub(crate) is_inverted: bool,
}

impl<'a> Marked<'a> {
    pub(crate) fn by_ones(mask: &'a Bits) -> Self {
        Self { mask, start: 0, count: mask.count_ones(), is_inverted: false }
    }

    pub(crate) fn by_zeros(mask: &'a Bits) -> Self {
        Self::by_ones(mask).others()
    }

    /// Returns the positions that are not marked.
    pub(crate) fn others(self) -> Self {
        Self { count: self.mask.len() - self.count, is_inverted: !self.is_inverted, ..self }
    }

    /// Does as [`Self::of`], except that an empty string among the last two gives an empty string.
    pub(crate) fn of_each(self, [first, second, third, fourth]: [&Bits; 4]) -> [Bits; 4] {
        let none = Bits::default;
        match [third.is_empty(), fourth.is_empty()] {
            [false, false] => self.of([first, second, third, fourth]),
            [true, true] => {
                let [first, second] = self.of([first, second]);
                [first, second, none(), none()]
            }
            [false, true] => {
                let [first, second, third] = self.of([first, second, third]);
                [first, second, third, none()]
            }
            [true, false] => {
                let [first, second, fourth] = self.of([first, second, fourth]);
                [first, second, none(), fourth]
            }
        }
    }

    /// Returns the marked bits of each string, in their order.
    pub(crate) fn of<const N: usize>(self, strings: [&Bits; N]) -> [Bits; N] {
        #[cfg(target_arch = "x86_64")]
        if let Some(pext) = crate::simd::Pext::detect() {
            return self.gather_by(
                strings,
                #[inline(always)]
                |word, marks| pext.extract(word, marks),
            );
        }
        self.gather_by(strings, extract)
    }

    /// Does the work of [`Self::of`]. `extract` selects the marked bits of one word.
    #[inline(always)]
    pub(super) fn gather_by<const N: usize>(
        self,
        strings: [&Bits; N],
        extract: impl Fn(u64, u64) -> u64,
    ) -> [Bits; N] {
        let Self { mask, start, count, is_inverted } = self;
        let is_covered = |string: &&Bits| start + mask.len() <= string.len();
        assert!(strings.iter().all(is_covered), "the mask reaches past the end");
        let flips = u64::from(is_inverted).wrapping_neg();
        let mut chosen = [(); N].map(|()| zeroed_words(count / 64 + 2));
        // The marked bits of one piece of each string. Word 0 begins with those that no word has filled yet.
        let mut picked = [[0; 2 * PIECE_WORDS]; N];
        wide(
            #[inline(always)]
            || {
                let mut done = 0;
                let mut marks = [0; PIECE_WORDS];
                for first in (0..(start % 64 + mask.len()).div_ceil(64)).step_by(PIECE_WORDS) {
                    let len = self.align(first, flips, &mut marks);
                    let words = strings.map(|string| &string.words()[start / 64 + first..][..len]);
                    let end = pick(words, &marks[..len], done % 64, &mut picked, &extract);
                    for (chosen, picked) in chosen.iter_mut().zip(&mut picked) {
                        chosen[done / 64..][..=end / 64].copy_from_slice(&picked[..=end / 64]);
                        picked[0] = picked[end / 64];
                    }
                    done += end - done % 64;
                }
            },
        );
        wipe(picked.as_flattened_mut());
        chosen.map(|words| Bits::from_words(words, count))
    }

    /// Fills `marks` with words of the mask from the word `first` on, shifted to line up with the
    /// strings' words, and returns their number. A one then marks a position.
    #[inline(always)]
    fn align(self, first: usize, flips: u64, marks: &mut [u64; PIECE_WORDS]) -> usize {
        let shift = self.start % 64;
        let end = shift + self.mask.len();
        let len = (end.div_ceil(64) - first).min(PIECE_WORDS);
        let words = self.mask.words();
        let word = |index: usize| words.get(index).map_or(0, |word| word ^ flips);
        let joined = |low: u64, high: u64| high << shift | low >> 1 >> (63 - shift);
        match words.get(first.wrapping_sub(1)..first + len) {
            Some(inner) => {
                for ((marks, low), high) in marks.iter_mut().zip(inner).zip(&inner[1..]) {
                    *marks = joined(low ^ flips, high ^ flips);
                }
            }
            None => {
                for (marks, index) in marks.iter_mut().zip(first..first + len) {
                    *marks = joined(word(index.wrapping_sub(1)), word(index));
                }
            }
        }
        if first + len == end.div_ceil(64) {
            marks[len - 1] &= u64::MAX >> (end.wrapping_neg() % 64);
        }
        len
    }
}

/// Writes the marked bits of each string's `words` to `picked`, from the bit `place` of its first word on.
/// Returns the place at which they end.
#[inline(always)]
fn pick<const N: usize>(
    words: [&[u64]; N],
    marks: &[u64],
    mut place: usize,
    picked: &mut [[u64; 2 * PIECE_WORDS]; N],
    extract: impl Fn(u64, u64) -> u64,
) -> usize {
    // The unfinished words stay in registers, so that no step waits for the previous step's store.
    let mut open = [0; N];
    for string in 0..N {
        assert!(words[string].len() == marks.len());
        open[string] = picked[string][0];
    }
    for (at, &marks) in marks.iter().enumerate() {
        let next = place.wrapping_add(marks.count_ones() as usize);
        for string in 0..N {
            let bits = extract(words[string][at], marks);
            let placed = bits << (place % 64);
            let word = open[string] | placed;
            picked[string][place / 64 % (2 * PIECE_WORDS)] = word;
            let spill = bits.rotate_left(place as u32) ^ placed;
            open[string] = select_unpredictable(place ^ next < 64, word, spill);
        }
        place = next;
    }
    for string in 0..N {
        picked[string][place / 64] = open[string];
    }
    place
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
