//! Events as bit planes: one string of bits for each bit of an event's code.

use std::ops::Range;

use zeroize::Zeroizing;

use super::Event;
use crate::bits::{Bits, Builder, Marked, SecretBits, WipedBytes};
use crate::simd::{prefetch, wide};

/// The number of events that are turned into planes at a time.
const PIECE: usize = 1 << 12;

/// The fields of a list of events. Bit i of each plane belongs to event i.
pub(crate) struct Planes {
    pub(crate) bits: SecretBits,
    pub(crate) bases: SecretBits,
    /// The low and the high bit of each event's level. Once cross clicks are taken out, they mark
    /// Alice's intensity indices 1 and 2. A plane that would be all zeros is left empty, until
    /// [`Planes::filled`] is called.
    pub(crate) levels: [SecretBits; 2],
}

/// A builder of [`Planes`].
pub(crate) struct PlanesBuilder {
    /// The planes, in the order of their bits in an event's code. A plane of the level may be
    /// shorter than the others, and its missing bits are then zeros.
    planes: [Builder; 4],
    /// The number of events that are already in the planes.
    len: usize,
    /// The codes of later events, one in each byte. The first `waiting` of them are in use.
    codes: WipedBytes,
    waiting: usize,
}

impl Planes {
    pub(crate) fn len(&self) -> usize {
        self.bits.len()
    }

    /// Joins lists end to end. Each plane is freed as soon as it has been copied.
    pub(crate) fn join(mut parts: Vec<Self>) -> Self {
        if parts.len() == 1 {
            return parts.swap_remove(0);
        }
        let lengths: Vec<usize> = parts.iter().map(Self::len).collect();
        let mut joined = |plane: fn(&mut Self) -> &mut SecretBits| {
            if parts.iter_mut().all(|part| plane(part).is_empty()) {
                return SecretBits::default();
            }
            let mut all = Builder::with_capacity(lengths.iter().sum());
            for (part, length) in parts.iter_mut().zip(&lengths) {
                let end = all.len() + length;
                let own = std::mem::take(plane(part));
                all.push_range(own.expose(), 0..own.len());
                all.pad_to(end);
            }
            all.finish().into()
        };
        let levels = [joined(|part| &mut part.levels[0]), joined(|part| &mut part.levels[1])];
        Self { bits: joined(|part| &mut part.bits), bases: joined(|part| &mut part.bases), levels }
    }

    /// Returns the `count` events that `mask` marks, where the mask's bit 0 stands for the event `start`.
    pub(super) fn select(&self, start: usize, mask: &Bits, count: usize) -> Self {
        let marked = Marked { mask, start, count, is_inverted: false };
        let [low, high] = self.levels.each_ref().map(SecretBits::expose);
        let planes = [self.bits.expose(), self.bases.expose(), low, high];
        let [bits, bases, low, high] = marked.of_each(planes).map(SecretBits::from);
        Self { bits, bases, levels: [low, high] }
    }

    /// Returns the same planes, with both planes of the level at their full length.
    pub(crate) fn filled(mut self) -> Self {
        for level in self.levels.iter_mut().filter(|level| level.is_empty()) {
            *level = Bits::zeros(self.bits.len()).into();
        }
        self
    }

    #[inline]
    pub(crate) fn get(&self, position: usize) -> Event {
        let bit = |plane: &SecretBits| {
            let word = plane.expose().words().get(position / 64).copied().unwrap_or(0);
            (word >> (position % 64) & 1) as u8
        };
        Event(
            bit(&self.bits) << 3
                | bit(&self.bases) << 2
                | bit(&self.levels[1]) << 1
                | bit(&self.levels[0]),
        )
    }

    /// Returns the planes in the order of their bits in an event's code.
    #[inline]
    pub(super) fn by_code(&self) -> [&Bits; 4] {
        [&self.levels[0], &self.levels[1], &self.bases, &self.bits].map(SecretBits::expose)
    }
}

impl PlanesBuilder {
    /// Starts empty planes. `events` is the number of events that have been announced, or 0.
    pub(crate) fn expecting(events: usize) -> Self {
        let mut planes: [Builder; 4] = Default::default();
        planes.iter_mut().for_each(|plane| plane.expect(events));
        Self { planes, len: 0, codes: WipedBytes::default(), waiting: 0 }
    }

    #[inline]
    pub(super) fn push(&mut self, event: Event) {
        if self.waiting == self.codes.len() {
            self.make_room_for_codes();
        }
        self.codes[self.waiting] = event.0;
        self.waiting += 1;
    }

    /// Appends events from their codes, one in each byte.
    pub(super) fn push_codes(&mut self, mut codes: &[u8]) {
        if self.codes.is_empty() {
            self.make_room_for_codes();
        }
        while let Some(first) = codes.split_off(..codes.len().min(PIECE - self.waiting)) {
            self.codes[self.waiting..][..first.len()].copy_from_slice(first);
            self.waiting += first.len();
            if codes.is_empty() {
                return;
            }
            self.flush();
        }
    }

    /// Appends `count` events that are packed two to a byte, with the first in the high half.
    pub(super) fn push_nibbles(&mut self, nibbles: &[u8], count: usize) {
        if count < PIECE / 8 {
            return (0..count)
                .for_each(|at| self.push(Event(nibbles[at / 2] >> (4 - at % 2 * 4) & 0xf)));
        }
        self.flush();
        self.transpose(nibbles, count);
    }

    pub(crate) fn push_range(&mut self, from: &Planes, range: Range<usize>) {
        self.append(range.len(), from, |plane, from| plane.push_range(from, range.clone()));
    }

    /// Appends the events of `from` at these positions, which are far apart.
    pub(super) fn push_each(&mut self, from: &Planes, mut positions: impl Iterator<Item = usize>) {
        // Several events are fetched at once, so that their cache misses overlap.
        let mut wanted = [0; 64];
        let planes = from.by_code();
        loop {
            let mut count = 0;
            for (slot, position) in wanted.iter_mut().zip(positions.by_ref()) {
                *slot = position;
                planes.iter().for_each(|plane| prefetch(plane.words(), position / 64));
                count += 1;
            }
            wanted[..count].iter().for_each(|&position| self.push(from.get(position)));
            if count < wanted.len() {
                return;
            }
        }
    }

    /// Lends out one plane, for a caller that appends to each plane separately and then calls
    /// [`Self::advance`].
    pub(super) fn plane(&mut self, position: usize) -> &mut Builder {
        self.planes[position].pad_to(self.len);
        &mut self.planes[position]
    }

    pub(super) fn advance(&mut self, count: usize) {
        self.len += count;
    }

    pub(super) fn push_zeros(&mut self, count: usize) {
        self.flush();
        self.advance(count);
    }

    pub(crate) fn finish(mut self) -> Planes {
        self.flush();
        let mut finish =
            |position: usize| SecretBits::from(std::mem::take(self.plane(position)).finish());
        let bases = finish(2);
        let bits = finish(3);
        let levels = [0, 1].map(|position| {
            let level = (self.planes[position].len() > 0)
                .then(|| std::mem::take(self.plane(position)).finish().into());
            level
                .filter(|level: &SecretBits| level.expose().ones().next().is_some())
                .unwrap_or_default()
        });
        Planes { bits, bases, levels }
    }

    fn append(&mut self, count: usize, from: &Planes, push: impl Fn(&mut Builder, &Bits)) {
        self.flush();
        for (position, from) in
            from.by_code().into_iter().enumerate().filter(|(_, from)| !from.is_empty())
        {
            push(self.plane(position), from);
        }
        self.advance(count);
    }

    /// Empties the buffer of codes. It is made only now, since most lists are copied plane by plane.
    #[cold]
    fn make_room_for_codes(&mut self) {
        self.flush();
        if self.codes.is_empty() {
            self.codes = WipedBytes::zeros(PIECE);
        }
    }

    fn flush(&mut self) {
        let count @ 1.. = std::mem::take(&mut self.waiting) else { return };
        self.codes[count..count.next_multiple_of(2)].fill(0);
        let mut nibbles = WipedBytes::zeros(count.div_ceil(2));
        wide(
            #[inline(always)]
            || {
                for (byte, [first, second]) in nibbles.iter_mut().zip(self.codes.as_chunks().0) {
                    *byte = first << 4 | second;
                }
            },
        );
        self.transpose(&nibbles, count);
    }

    fn transpose(&mut self, nibbles: &[u8], count: usize) {
        let mut words = Zeroizing::new([[0u64; PIECE / 64]; 4]);
        for (start, nibbles) in (0..count).step_by(PIECE).zip(nibbles.chunks(PIECE / 2)) {
            let (whole, rest) = nibbles.as_chunks();
            let mut last = Zeroizing::new([0; 32]);
            last[..rest.len()].copy_from_slice(rest);
            split(whole, &mut words, 0);
            split(&[*last][..rest.len().min(1)], &mut words, whole.len());
            let count = (count - start).min(PIECE);
            for (position, words) in words.iter().enumerate() {
                if position >= 2
                    || words[..count.div_ceil(64)].iter().fold(0, |any, word| any | word) != 0
                {
                    self.plane(position).push_prefix(words, count);
                }
            }
            self.advance(count);
        }
    }
}

/// Turns each 64 events into a word of each plane, from the word `first` on.
fn split(nibbles: &[[u8; 32]], words: &mut [[u64; PIECE / 64]; 4], first: usize) {
    /// Swaps each bit with the one whose position has the binary digits `low` and `low + 2` the
    /// other way round.
    #[inline(always)]
    fn exchange(word: u64, low: u32) -> u64 {
        let zeros_at = |digit: u32| u64::MAX / ((1 << (1 << digit)) + 1);
        let distance = 3 << low;
        let lower = !zeros_at(low) & zeros_at(low + 2);
        let moved = (word >> distance ^ word) & lower;
        word ^ moved ^ moved << distance
    }
    const LOW: u64 = u64::MAX / 0x11;
    let [low, high, bases, bits] =
        words.each_mut().map(|plane| &mut plane[first..][..nibbles.len()]);
    wide(
        #[inline(always)]
        || {
            for (at, bytes) in nibbles.iter().enumerate() {
                // Each word of 16 events becomes 16 bits of each plane.
                let mut four = [0; 4];
                for (word, bytes) in four.iter_mut().zip(bytes.as_chunks().0) {
                    let pairs = u64::from_le_bytes(*bytes);
                    *word = (0..4).fold((pairs & LOW) << 4 | pairs >> 4 & LOW, exchange);
                }
                let plane = |position: u32| {
                    four.iter().rfold(0, |word, part| word << 16 | part >> (16 * position) & 0xffff)
                };
                low[at] = plane(0);
                high[at] = plane(1);
                bases[at] = plane(2);
                bits[at] = plane(3);
            }
        },
    );
}
