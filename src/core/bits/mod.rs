//! Packed bit strings, and the secret kind that wipes itself.
//!
//! Outside the process (files, hex, the wire) the first bit is the top bit of the first byte.
//! Inside, bit `i` is bit `i % 64` of word `i / 64`, which is the order that the kernels want.

mod buffer;
mod builder;
mod reuse;
mod secret;
mod select;
#[cfg(test)]
mod tests;
mod wiped;

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use bitvec::order::Lsb0;
use bitvec::vec::BitVec;
use zeroize::Zeroize;

use crate::simd::wide;

pub use buffer::WipedVec;
pub use builder::Builder;
pub use reuse::{keep_spare_buffers, release_unused_buffers};
pub(crate) use reuse::{wipe_words, zeroed_words};
pub use secret::SecretBits;
pub(crate) use select::Marked;
pub use wiped::WipedBytes;
pub(crate) use wiped::wipe;

/// The most bits that a block, and so an input, may have.
pub const MAX_BLOCK_BITS: usize = 1 << 30;

/// A string of bits. Wrap it in [`SecretBits`] if it must stay secret.
#[derive(Default)]
pub struct Bits {
    /// The bits start at bit 0 of the first word, and the unused bits of the last word are zero.
    inner: BitVec<u64, Lsb0>,
}

/// The reason why bytes or text are not the bit string that they were said to be.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BitsError {
    /// The number of bytes does not fit the number of bits.
    #[error("{bits} bits take {} bytes, but there are {bytes}", bits.div_ceil(8))]
    Length {
        /// The stated number of bits.
        bits: usize,
        /// The number of bytes given.
        bytes: usize,
    },
    /// The last byte has ones after the last bit.
    #[error("the last byte is not padded with zeros")]
    Padding,
    /// A character is not a binary digit.
    #[error("character {position} is not 0 or 1")]
    Digit {
        /// The character's position, counted from 1.
        position: usize,
    },
}

impl Bits {
    /// Makes a string of `len` zeros.
    pub fn zeros(len: usize) -> Self {
        Self::from_words(zeroed_words(len.div_ceil(64)), len)
    }

    /// Reads exactly `len` packed bits.
    pub fn from_packed(bytes: &[u8], len: usize) -> Result<Self, BitsError> {
        if bytes.len() != len.div_ceil(8) {
            return Err(BitsError::Length { bits: len, bytes: bytes.len() });
        }
        let padding = (1u8 << (len.wrapping_neg() % 8)) - 1;
        if bytes.last().is_some_and(|last| last & padding != 0) {
            return Err(BitsError::Padding);
        }
        Ok(Self::from_packed_prefix(bytes, len))
    }

    /// Packs the bits eight to a byte, top bit first, padded with zeros.
    pub fn to_packed(&self) -> Vec<u8> {
        let mut bytes = vec![[0; 8]; self.words().len()];
        pack_words(self.words(), &mut bytes);
        let mut bytes = bytes.into_flattened();
        bytes.truncate(self.len().div_ceil(8));
        bytes
    }

    /// Returns the number of bits.
    pub fn len(&self) -> usize {
        self.inner.len()
    }

    /// Returns whether there are no bits.
    pub fn is_empty(&self) -> bool {
        self.inner.is_empty()
    }

    /// Returns the number of ones.
    pub fn count_ones(&self) -> usize {
        self.count_ones_in(0..self.len())
    }

    /// Lists the bits in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = bool> + '_ {
        self.inner.iter().by_vals()
    }

    /// Reads the first `len` bits of `bytes`, and pads with zeros if they run out.
    #[doc(hidden)]
    pub fn from_packed_prefix(bytes: &[u8], len: usize) -> Self {
        let mut out = Builder::with_capacity(len.next_multiple_of(8));
        out.push_packed(&bytes[..bytes.len().min(len.div_ceil(8))]);
        out.finish_at(len)
    }

    /// Gives `sink` the bytes of [`Self::to_packed`], in pieces that stay in the cache. All pieces
    /// but the last have 16 KiB.
    pub(crate) fn pack(&self, sink: &mut dyn FnMut(&[u8])) {
        const PIECE_WORDS: usize = 1 << 11;
        let mut left = self.len().div_ceil(8);
        let mut piece = WipedBytes::zeros(8 * self.words().len().min(PIECE_WORDS));
        for words in self.words().chunks(PIECE_WORDS) {
            pack_words(words, piece.as_chunks_mut().0);
            let count = left.min(8 * words.len());
            sink(&piece[..count]);
            left -= count;
        }
    }

    /// Takes the first `len` bits of `words`, which must hold that many. The allocation is reused.
    #[doc(hidden)]
    pub fn from_words(mut words: Vec<u64>, len: usize) -> Self {
        assert!(len <= words.len() * 64, "too few words for {len} bits");
        words[len.div_ceil(64)..].iter_mut().zeroize();
        let mut inner = BitVec::from_vec(words);
        inner.truncate(len);
        inner.set_uninitialized(false);
        Self { inner }
    }

    /// Draws `len` bits from a generator. It is not for secrets, which must come from the entropy
    /// source.
    #[doc(hidden)]
    pub fn random(len: usize, rng: &mut impl rand::Rng) -> Self {
        let words = (0..len.div_ceil(64)).map(|_| rng.next_u64()).collect();
        Self::from_words(words, len)
    }

    /// Returns the words that hold the bits. Bits past the end are zero.
    #[inline]
    pub(crate) fn words(&self) -> &[u64] {
        self.inner.as_raw_slice()
    }

    /// Returns the bit at `index`, which must be in range.
    #[doc(hidden)]
    pub fn get(&self, index: usize) -> bool {
        self.inner[index]
    }

    /// Flips the bit at `index`, which must be in range.
    #[doc(hidden)]
    pub fn flip(&mut self, index: usize) {
        self.flip_if(index, true);
    }

    /// Flips the bit at `index` if `condition` holds, without branching on it.
    pub(crate) fn flip_if(&mut self, index: usize, condition: bool) {
        assert!(index < self.len(), "bit {index} is out of range");
        self.inner.as_raw_mut_slice()[index / 64] ^= u64::from(condition) << (index % 64);
    }

    /// Flips every bit.
    #[doc(hidden)]
    pub fn invert(&mut self) {
        for word in self.inner.as_raw_mut_slice() {
            *word = !*word;
        }
        self.inner.set_uninitialized(false);
    }

    /// Adds a string of the same length, modulo 2.
    #[doc(hidden)]
    pub fn xor_assign(&mut self, other: &Self) {
        assert_eq!(self.len(), other.len(), "lengths differ");
        for (word, add) in self.inner.as_raw_mut_slice().iter_mut().zip(other.words()) {
            *word ^= add;
        }
    }

    /// Returns the number of positions at which this string differs from another of the same
    /// length.
    #[doc(hidden)]
    pub fn distance(&self, other: &Self) -> usize {
        assert_eq!(self.len(), other.len(), "lengths differ");
        let pairs = self.words().iter().zip(other.words());
        wide(
            #[inline(always)]
            || pairs.fold(0, |sum, (a, b)| sum + (a ^ b).count_ones() as usize),
        )
    }

    pub(crate) fn count_ones_in(&self, range: Range<usize>) -> usize {
        let words = &self.words()[range.start / 64..range.end / 64];
        let below = |end: usize| {
            let word = self.words().get(end / 64).copied().unwrap_or(0);
            (word & !(u64::MAX << (end % 64))).count_ones() as usize
        };
        let whole = wide(
            #[inline(always)]
            || words.iter().fold(0, |sum, word| sum + word.count_ones() as usize),
        );
        whole + below(range.end) - below(range.start)
    }

    /// Lists the positions of the ones, in rising order.
    pub(crate) fn ones(&self) -> impl Iterator<Item = usize> + '_ {
        let mut words = self.words().iter().enumerate();
        let mut start = 0;
        let mut rest = 0u64;
        std::iter::from_fn(move || {
            if rest == 0 {
                let (index, word) = words.find(|(_, word)| **word != 0)?;
                start = 64 * index;
                rest = *word;
            }
            let position = start + rest.trailing_zeros() as usize;
            rest &= rest - 1;
            Some(position)
        })
    }

    /// Returns the 64 bits from `start` on, with zeros past the end.
    #[inline]
    #[doc(hidden)]
    pub fn word_at(&self, start: usize) -> u64 {
        let word = |index: usize| u128::from(self.words().get(index).copied().unwrap_or(0));
        ((word(start / 64) | word(start / 64 + 1) << 64) >> (start % 64)) as u64
    }

    /// Returns a copy of the bits in `range`.
    #[doc(hidden)]
    pub fn slice(&self, range: Range<usize>) -> Self {
        let mut out = Builder::with_capacity(range.len());
        out.push_range(self, range);
        out.finish()
    }

    /// Joins the strings end to end.
    pub(crate) fn concat<'a>(parts: impl Iterator<Item = &'a Self> + Clone) -> Self {
        let mut out = Builder::with_capacity(parts.clone().map(Self::len).sum());
        parts.for_each(|part| out.push_range(part, 0..part.len()));
        out.finish()
    }
}

fn pack_words(words: &[u64], bytes: &mut [[u8; 8]]) {
    wide(
        #[inline(always)]
        || {
            for (bytes, word) in bytes.iter_mut().zip(words) {
                *bytes = word.reverse_bits().to_be_bytes();
            }
        },
    );
}

impl Clone for Bits {
    fn clone(&self) -> Self {
        if !reuse::is_kept(self.words().len()) {
            return Self { inner: self.inner.clone() };
        }
        let mut words = zeroed_words(self.words().len());
        words.copy_from_slice(self.words());
        Self::from_words(words, self.len())
    }
}

impl Drop for Bits {
    #[inline]
    fn drop(&mut self) {
        if reuse::is_kept(self.words().len()) {
            reuse::take_back(&mut std::mem::take(&mut self.inner).into_vec());
        }
    }
}

impl PartialEq for Bits {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len() && self.words() == other.words()
    }
}

impl Eq for Bits {}

impl FromIterator<bool> for Bits {
    fn from_iter<I: IntoIterator<Item = bool>>(bits: I) -> Self {
        let mut out = Builder::default();
        bits.into_iter().for_each(|bit| out.push(bit));
        out.finish()
    }
}

impl FromStr for Bits {
    type Err = BitsError;

    /// Reads a string of the characters 0 and 1.
    fn from_str(text: &str) -> Result<Self, BitsError> {
        let digit = |(index, character): (usize, char)| match character {
            '0' => Ok(false),
            '1' => Ok(true),
            _ => Err(BitsError::Digit { position: index + 1 }),
        };
        text.chars().enumerate().map(digit).collect()
    }
}

impl fmt::Display for Bits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.iter().try_for_each(|bit| f.write_str(if bit { "1" } else { "0" }))
    }
}

impl fmt::Debug for Bits {
    /// Prints only the length. A secret is borrowed as this type, and must not reach a log that
    /// way.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Bits({})", self.len())
    }
}
