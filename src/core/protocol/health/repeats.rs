//! Finding a stretch of bits that occurs twice, at any offset, without looking at every position.
//!
//! The windows at the multiples of a step s go into a hash table, and those at the multiples of s - 1
//! are looked up in it. The two steps are coprime. So among any s (s - 1) positions in a row, there is
//! one that is in the table while the position at a given distance after it is looked up. The earlier
//! window is in the table by then, so one pass does both.

use zeroize::Zeroizing;

use crate::bits::{Bits, wipe};
use crate::simd::prefetch;

const WINDOW: usize = 128;
/// A slot of the table holds a window's number above this many bits of its hash.
const HASH_BITS: u32 = 7;
/// Windows are hashed this many at a time, so that their slots miss the cache together.
const BATCH: usize = 64;

/// A search that finds every repeat of s (s - 1) + 127 bits or more, and none shorter than 128.
///
/// It has a hash table of windows, with linear probing. The addresses come from secret bits, so they
/// pass through a hash with a fresh secret key.
pub(super) struct RepeatSearch<'a> {
    bits: &'a Bits,
    blinding: [u64; 2],
    step: usize,
    slots: Vec<u32>,
    /// The windows that start before this position have been looked at.
    read: usize,
    has_found: bool,
}

/// Returns the step s for a string of `len` bits.
pub(super) fn step(len: usize) -> usize {
    match len.div_ceil(1 << 18) {
        0..=1 => 16,
        2..=16 => 32,
        17..=128 => 64,
        _ => 128,
    }
}

impl Drop for RepeatSearch<'_> {
    fn drop(&mut self) {
        wipe(&mut self.slots);
    }
}

impl<'a> RepeatSearch<'a> {
    pub(super) fn new(bits: &'a Bits, blinding: [u64; 2]) -> Self {
        let step = step(bits.len());
        let inserted = bits.len() / step + 1;
        // A sparse table is faster, but a block that outgrows the cache has better uses for the memory.
        let slots = (inserted * if inserted < 1 << 19 { 4 } else { 2 }).next_power_of_two();
        Self { bits, blinding, step, slots: vec![0; slots], read: 0, has_found: false }
    }

    /// Looks at the windows that start before `end`.
    pub(super) fn read_to(&mut self, end: usize) {
        let end = end.min((self.bits.len() + 1).saturating_sub(WINDOW));
        self.has_found = self.has_found
            || self.finds_repeat(self.step, end, true)
            || self.finds_repeat(self.step - 1, end, false);
        self.read = end;
    }

    /// Reads what is left, and returns whether the bits repeat a stretch of themselves.
    pub(super) fn finish(mut self) -> bool {
        self.read_to(self.bits.len());
        self.has_found
    }

    /// Looks up the new windows at the multiples of `step` before `end`, and returns whether one is in
    /// the table. If `inserts` is set, each is then added to the table.
    fn finds_repeat(&mut self, step: usize, end: usize, inserts: bool) -> bool {
        let count = end.div_ceil(step);
        let mut hashes = Zeroizing::new([0; BATCH]);
        for first in (self.read.div_ceil(step)..count).step_by(BATCH) {
            let numbers = first..count.min(first + BATCH);
            for (number, hash) in numbers.clone().zip(&mut *hashes) {
                *hash = self.hash(number * step);
                prefetch(&self.slots, *hash as usize & (self.slots.len() - 1));
            }
            for (number, &hash) in numbers.zip(&*hashes) {
                let Some((slot, short_hash)) = self.free_slot(number * step, hash) else {
                    return true;
                };
                if inserts {
                    self.slots[slot] = (number as u32 + 1) << HASH_BITS | short_hash;
                }
            }
        }
        false
    }

    #[inline(always)]
    fn hash(&self, position: usize) -> u64 {
        let window = self.window(position);
        let [low, high] = [0, 1].map(|half| u128::from(window[half] ^ self.blinding[half]));
        (low * high) as u64 ^ ((low * high) >> 64) as u64
    }

    /// Returns a free slot for the window at `position`, and the bits of its hash that go there.
    /// Returns `None` if the table has an equal window from another position.
    #[inline(always)]
    fn free_slot(&self, position: usize, hash: u64) -> Option<(usize, u32)> {
        let mask = self.slots.len() - 1;
        let short_hash = (hash >> (64 - HASH_BITS)) as u32;
        let mut slot = hash as usize & mask;
        while let entry @ 1.. = self.slots[slot] {
            let other = ((entry >> HASH_BITS) as usize - 1) * self.step;
            if entry % (1 << HASH_BITS) == short_hash
                && other != position
                && self.window(other) == self.window(position)
            {
                return None;
            }
            slot = (slot + 1) & mask;
        }
        Some((slot, short_hash))
    }

    #[inline(always)]
    fn window(&self, position: usize) -> [u64; 2] {
        [self.bits.word_at(position), self.bits.word_at(position + 64)]
    }
}
