//! Splitting a bit string by a public mask. Only the mask steers branches and addresses.

use super::{Bits, Builder};

impl Bits {
    /// The bits where `mask` is 1 and the bits where it is 0, each in their original order.
    pub(crate) fn partition(&self, mask: &Self) -> (Self, Self) {
        assert_eq!(self.len(), mask.len(), "the mask has another length");
        let marked = mask.count_ones();
        let mut chosen = Builder::with_capacity(marked);
        let mut others = Builder::with_capacity(self.len() - marked);
        for (index, (&word, &marks)) in self.words().iter().zip(mask.words()).enumerate() {
            let (picked, rest) = split_word(word, marks);
            let count = marks.count_ones() as usize;
            chosen.push_word(picked, count);
            others.push_word(rest, (self.len() - index * 64).min(64) - count);
        }
        (chosen.finish(), others.finish())
    }
}

/// Takes the marked bits out of `word` from the top down, so that lower marks keep their places.
fn split_word(mut word: u64, mut marks: u64) -> (u64, u64) {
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
