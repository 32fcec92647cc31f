//! Events as a string of bits for each of their fields.

use zeroize::Zeroizing;

use super::Event;
use crate::bits::{Bits, Builder, SecretBits};

pub(crate) struct Planes {
    pub(crate) bits: SecretBits,
    pub(crate) bases: SecretBits,
    /// The level's low and high bit. Cross clicks are taken out first, so they mark the levels 1 and 2.
    pub(crate) levels: [SecretBits; 2],
}

/// Takes events' codes, a byte for each, and turns 64 at a time into a word of each plane.
pub(crate) struct PlanesBuilder([Builder; 4]);

impl Planes {
    /// From events' codes, sixteen to a word with the first lowest, in whole words of each plane.
    pub(super) fn from_codes(codes: &[u64]) -> Self {
        let [low, high, bases, bits] = [0, 1, 2, 3].map(|plane| {
            let gather = |word: u64, codes: &u64| word << 16 | every_fourth(codes >> plane);
            let words = codes.as_chunks::<4>().0.iter().map(|four| four.iter().rfold(0, gather));
            Bits::from_words(words.collect(), 16 * codes.len()).into()
        });
        Self { bits, bases, levels: [low, high] }
    }
}

impl FromIterator<Event> for Planes {
    fn from_iter<I: IntoIterator<Item = Event>>(events: I) -> Self {
        let (mut planes, mut codes, mut count) =
            (PlanesBuilder::with_capacity(0), Zeroizing::new([0; 64]), 0);
        events.into_iter().for_each(|event| {
            (codes[count], count) = (event.0, count + 1);
            if count == codes.len() {
                planes.push(&codes[..std::mem::take(&mut count)]);
            }
        });
        planes.push(&codes[..count]);
        planes.finish()
    }
}

impl PlanesBuilder {
    pub(crate) fn with_capacity(events: usize) -> Self {
        Self([(); 4].map(|()| Builder::with_capacity(events)))
    }

    pub(crate) fn push(&mut self, codes: &[u8]) {
        let (whole, rest) = codes.as_chunks();
        whole.iter().for_each(|codes| self.push_word(codes, 64));
        let mut last = Zeroizing::new([0; 64]);
        last[..rest.len()].copy_from_slice(rest);
        self.push_word(&last, rest.len());
    }

    pub(crate) fn finish(self) -> Planes {
        let [low, high, bases, bits] = self.0.map(|plane| plane.finish().into());
        Planes { bits, bases, levels: [low, high] }
    }

    #[inline]
    fn push_word(&mut self, codes: &[u8; 64], count: usize) {
        for (place, plane) in self.0.iter_mut().enumerate() {
            // The product has each byte's low bit once in its top byte.
            let gather = |word: u64, &eight: &[u8; 8]| {
                let lows = u64::from_le_bytes(eight) >> place & 0x0101_0101_0101_0101;
                word << 8 | lows.wrapping_mul(0x0102_0408_1020_4080) >> 56
            };
            plane.push_word(codes.as_chunks().0.iter().rfold(0, gather), count);
        }
    }
}

/// Bits 0, 4, 8 and so on, gathered in the low 16.
fn every_fourth(word: u64) -> u64 {
    let word = word & 0x1111_1111_1111_1111;
    let word = (word | word >> 3) & 0x0303_0303_0303_0303;
    let word = (word | word >> 6) & 0x000f_000f_000f_000f;
    let word = (word | word >> 12) & 0x0000_00ff_0000_00ff;
    (word | word >> 24) & 0xffff
}
