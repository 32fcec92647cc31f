//! The pulse indices of a list of events, held in the encoding that suits their density.

use prost::encoding::{decode_varint, encode_varint};

use crate::bits::{Bits, Builder, SecretBits, WipedBytes};

/// The highest pulse index. The index after it still fits a signed 64-bit number.
pub const MAX_INDEX: u64 = i64::MAX as u64 - 1;

/// A mask is used while there are at most this many pulses for each event. It is worth its size
/// there, because it can be sifted a word at a time.
const MASK_PULSES: u64 = 32;
/// The first few events say little about the density, so a mask that is still growing may span this
/// many more pulses.
const MASK_SLACK: u64 = 1 << 16;

/// A rising list of pulse indices.
#[derive(Default)]
pub(crate) struct PulseIndices {
    first: u64,
    /// The index after the last one in the list.
    end: u64,
    len: usize,
    encoding: Encoding<SecretBits>,
}

/// The encoding of a list of pulse indices. `M` is a finished mask, or one that is still being
/// built.
#[derive(Default)]
pub(super) enum Encoding<M> {
    /// Every pulse from the first to the last is in the list.
    #[default]
    All,
    /// A mask has one bit for each pulse from the first to the last.
    Mask(M),
    /// Each index is a varint, which counts the pulses skipped since the previous one, or since
    /// index 0.
    Gaps(WipedBytes),
}

/// A builder of [`PulseIndices`]. The indices that it is given must rise, and must not pass
/// [`MAX_INDEX`].
#[derive(Default)]
pub(crate) struct PulseIndicesBuilder {
    first: u64,
    end: u64,
    len: usize,
    encoding: Encoding<Builder>,
    /// The number of events that have been announced.
    expected: usize,
}

/// An iterator over the pulse indices, in rising order.
pub(crate) struct IndexIter<'a> {
    indices: &'a PulseIndices,
    /// The lowest index that may come next.
    next: u64,
    /// The number of bytes of the gaps that have been read.
    read: usize,
}

/// The place that an [`IndexIter`] has reached, from which another can go on.
#[derive(Clone, Copy)]
pub(super) struct IndexCursor {
    next: u64,
    read: usize,
}

/// A cursor that looks up pulse indices. The indices that it is asked for must not fall.
pub(super) struct Seeker<'a> {
    iter: IndexIter<'a>,
    /// The latest result of [`Self::seek`].
    found: Option<(u64, usize)>,
}

impl PulseIndices {
    /// Makes the list from a mask whose bit 0 stands for the pulse `first`. Returns `None` unless
    /// the mask begins and ends with a one, and all its indices are valid.
    pub(crate) fn of_mask(first: u64, mask: Bits) -> Option<Self> {
        let end = first.checked_add(mask.len() as u64).filter(|&end| end <= MAX_INDEX + 1)?;
        let is_trimmed = !mask.is_empty() && mask.get(0) && mask.get(mask.len() - 1);
        is_trimmed.then(|| Self {
            first,
            end,
            len: mask.count_ones(),
            encoding: Encoding::Mask(mask.into()),
        })
    }

    /// Makes the list from `count` varints, which it takes off the front of `gaps`. Returns `None`
    /// if there are fewer, or if an index is too high.
    pub(crate) fn of_gaps(gaps: &mut &[u8], count: usize) -> Option<Self> {
        let mut indices = PulseIndicesBuilder::expecting(count);
        while let more @ 1.. = (count - indices.len).min(1 << 10) {
            if gaps.get(..more)?.is_ascii() && indices.has_room_for_short_gaps(more) {
                indices.push_short_gaps(gaps.split_off(..more)?);
                continue;
            }
            for _ in 0..more {
                let index = indices.end.checked_add(varint(gaps)?);
                indices.push(index.filter(|&index| index <= MAX_INDEX)?);
            }
        }
        Some(indices.finish())
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn first(&self) -> u64 {
        self.first
    }

    pub(super) fn end(&self) -> u64 {
        self.end
    }

    /// Returns the mask, if that is the encoding. Its bit 0 stands for the pulse [`Self::first`].
    pub(crate) fn mask(&self) -> Option<&Bits> {
        if let Encoding::Mask(mask) = &self.encoding { Some(mask.expose()) } else { None }
    }

    pub(super) fn encoding(&self) -> &Encoding<SecretBits> {
        &self.encoding
    }

    pub(crate) fn iter(&self) -> IndexIter<'_> {
        let next = if matches!(self.encoding, Encoding::Gaps(_)) { 0 } else { self.first };
        IndexIter { indices: self, next, read: 0 }
    }

    pub(super) fn iter_from(&self, IndexCursor { next, read }: IndexCursor) -> IndexIter<'_> {
        IndexIter { indices: self, next, read }
    }

    /// Returns whether so few pulses are in the list that a mask of them would not pay.
    pub(super) fn is_sparse(&self) -> bool {
        matches!(self.encoding, Encoding::Gaps(_))
    }

    pub(super) fn duplicate(&self) -> Self {
        let encoding = match &self.encoding {
            Encoding::All => Encoding::All,
            Encoding::Mask(mask) => Encoding::Mask(mask.expose().clone().into()),
            Encoding::Gaps(gaps) => Encoding::Gaps(gaps.to_vec().into()),
        };
        Self { encoding, ..*self }
    }

    /// Appends the indices to `out` as gaps, in the form that [`Self::of_gaps`] reads.
    pub(crate) fn write_gaps(&self, out: &mut Vec<u8>) {
        if let Encoding::Gaps(gaps) = &self.encoding {
            return out.extend_from_slice(gaps);
        }
        out.reserve(self.len + self.len / 32);
        self.iter().fold(0, |next, index| {
            encode_varint(index - next, out);
            index + 1
        });
    }

    pub(super) fn seeker(&self) -> Seeker<'_> {
        Seeker { iter: self.iter(), found: None }
    }
}

impl IndexIter<'_> {
    pub(super) fn cursor(&self) -> IndexCursor {
        IndexCursor { next: self.next, read: self.read }
    }
}

impl Iterator for IndexIter<'_> {
    type Item = u64;

    #[inline]
    fn next(&mut self) -> Option<u64> {
        let PulseIndices { first, end, encoding, .. } = self.indices;
        if self.next >= *end {
            return None;
        }
        match encoding {
            Encoding::All => {}
            Encoding::Mask(mask) => loop {
                let position = (self.next - first) as usize;
                let rest = mask.expose().words()[position / 64] >> (position % 64);
                if rest != 0 {
                    self.next += u64::from(rest.trailing_zeros());
                    break;
                }
                self.next += 64 - position as u64 % 64;
            },
            Encoding::Gaps(gaps) => {
                let mut rest = &gaps[self.read..];
                self.next += varint(&mut rest)?;
                self.read = gaps.len() - rest.len();
            }
        }
        self.next += 1;
        Some(self.next - 1)
    }
}

impl Seeker<'_> {
    /// Returns the first listed index from `index` on, and the number of listed indices before it.
    #[inline]
    pub(super) fn seek(&mut self, index: u64) -> Option<(u64, usize)> {
        let PulseIndices { first, end, encoding, .. } = self.iter.indices;
        let index = Some(index.max(*first)).filter(|index| index < end)?;
        if let Encoding::All = encoding {
            return Some((index, (index - first) as usize));
        }
        let mut before = match self.found {
            Some((found, _)) if found >= index => return self.found,
            found => found.map_or(0, |(_, before)| before + 1),
        };
        if let Encoding::Mask(mask) = encoding {
            let [from, to] = [self.iter.next, index].map(|index| (index - first) as usize);
            before += mask.expose().count_ones_in(from..to);
            self.iter.next = index;
        }
        self.found = self.iter.by_ref().zip(before..).find(|&(found, _)| found >= index);
        self.found
    }
}

impl PulseIndicesBuilder {
    pub(super) fn expecting(events: usize) -> Self {
        Self { expected: events, ..Self::default() }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Returns the lowest index that may come next.
    pub(super) fn end(&self) -> u64 {
        self.end
    }

    /// Returns the number of bytes that the gaps take. It is 0 for a mask, which stays far below
    /// any limit on bytes.
    pub(super) fn gap_bytes(&self) -> usize {
        if let Encoding::Gaps(gaps) = &self.encoding { gaps.len() } else { 0 }
    }

    #[inline(always)]
    pub(super) fn push(&mut self, index: u64) {
        if matches!(self.encoding, Encoding::All) && index == self.end {
            self.end = index + 1;
            self.len += 1;
        } else {
            self.push_after_gap(index);
        }
    }

    fn push_after_gap(&mut self, index: u64) {
        match &mut self.encoding {
            Encoding::Gaps(gaps) => encode_varint(index - self.end, gaps.with_room(10)),
            Encoding::Mask(mask) if index - self.end < MASK_PULSES => {
                mask.push_word(1 << (index - self.end), (index - self.end) as usize + 1)
            }
            _ => return self.push_run(index, 1),
        }
        self.end = index + 1;
        self.len += 1;
    }

    /// Appends `count` consecutive indices from `first` on. `count` must be at least 1.
    pub(super) fn push_run(&mut self, first: u64, count: usize) {
        let end = first + count as u64;
        self.adapt(first, end, count);
        match &mut self.encoding {
            Encoding::All => {}
            Encoding::Mask(mask) => {
                mask.pad_to((first - self.first) as usize);
                mask.push_ones(count);
            }
            Encoding::Gaps(gaps) => {
                let gaps = gaps.with_room(10 + count);
                encode_varint(first - self.end, gaps);
                gaps.resize(gaps.len() + count - 1, 0);
            }
        }
        self.end = end;
        self.len += count;
    }

    /// Returns whether `count` gaps of [`Self::push_short_gaps`] are sure to stay within
    /// [`MAX_INDEX`].
    pub(super) fn has_room_for_short_gaps(&self, count: usize) -> bool {
        self.end <= MAX_INDEX - 128 * count as u64
    }

    /// Appends an index after each of the `gaps`. They must all be below 128, and there may be a
    /// few thousand of them.
    pub(super) fn push_short_gaps(&mut self, mut gaps: &[u8]) {
        if let (0, Some(&gap)) = (self.len, gaps.first()) {
            self.push(gap.into());
            gaps = &gaps[1..];
        }
        let pulses = gaps.iter().map(|&gap| u32::from(gap)).sum::<u32>() as usize + gaps.len();
        let end = self.end + pulses as u64;
        self.adapt(self.end, end, gaps.len());
        match &mut self.encoding {
            Encoding::All => {}
            Encoding::Mask(mask) => mask.push_gaps(gaps, pulses),
            Encoding::Gaps(all) => all.push(gaps),
        }
        self.end = end;
        self.len += gaps.len();
    }

    /// Appends the pulses that `mask` marks, where its bit 0 stands for the pulse `start`. Returns
    /// their number.
    pub(super) fn push_mask(&mut self, start: u64, mask: &Bits) -> usize {
        let last = mask.words().iter().enumerate().rfind(|(_, word)| **word != 0);
        let (Some(low), Some((index, word))) = (mask.ones().next(), last) else { return 0 };
        let high = 64 * index + word.ilog2() as usize + 1;
        let count = mask.count_ones();
        let first = start + low as u64;
        let end = start + high as u64;
        self.adapt(first, end, count);
        match &mut self.encoding {
            Encoding::All => {}
            Encoding::Mask(own) => {
                own.pad_to((first - self.first) as usize);
                own.push_range(mask, low..high);
            }
            Encoding::Gaps(_) => {
                mask.ones().for_each(|position| self.push(start + position as u64));
                return count;
            }
        }
        self.end = end;
        self.len += count;
        count
    }

    /// Completes the list. Its encoding depends on the indices alone, and not on how they were
    /// appended.
    pub(super) fn finish(self) -> PulseIndices {
        let indices = self.into_places();
        let pulses = indices.end - indices.first;
        let len = indices.len as u64;
        let encoding = match &indices.encoding {
            _ if pulses == len => Encoding::All,
            Encoding::Mask(_) if pulses > MASK_PULSES * len => Encoding::Gaps(gaps_of(&indices)),
            Encoding::Gaps(_) if pulses <= MASK_PULSES * len => {
                let mut mask = SecretBits::from(Bits::zeros(pulses as usize));
                indices
                    .iter()
                    .for_each(|index| mask.expose_mut().flip((index - indices.first) as usize));
                Encoding::Mask(mask)
            }
            _ => return indices,
        };
        PulseIndices { encoding, ..indices }
    }

    /// Changes to an encoding that can take `count` more indices, which lie from `first` up to
    /// `end`.
    fn adapt(&mut self, first: u64, end: u64, count: usize) {
        if self.len == 0 {
            self.first = first;
            self.end = first;
        }
        let pulses = end - self.first;
        let len = self.len + count;
        match &mut self.encoding {
            Encoding::All if pulses == len as u64 => {}
            Encoding::Gaps(_) => {}
            _ if pulses > MASK_PULSES * len as u64 + MASK_SLACK => {
                let expected = self.expected;
                let indices = std::mem::take(self).into_places();
                let encoding = Encoding::Gaps(gaps_of(&indices));
                let PulseIndices { first, end, len, .. } = indices;
                // Gaps count from index 0.
                *self =
                    Self { first, end: if len == 0 { 0 } else { end }, len, encoding, expected };
            }
            Encoding::Mask(mask) => mask.expect(pulses_for(self.expected, pulses, len)),
            Encoding::All => {
                let mut mask = Builder::default();
                mask.expect(pulses_for(self.expected, pulses, len));
                mask.push_ones(self.len);
                self.encoding = Encoding::Mask(mask);
            }
        }
    }

    fn into_places(self) -> PulseIndices {
        let encoding = match self.encoding {
            Encoding::All => Encoding::All,
            Encoding::Mask(mask) => Encoding::Mask(mask.finish().into()),
            Encoding::Gaps(gaps) => Encoding::Gaps(gaps),
        };
        PulseIndices { first: self.first, end: self.end, len: self.len, encoding }
    }
}

/// Estimates, a little generously, how many pulses `events` events will span, given that the first
/// `len` have spanned `pulses`.
fn pulses_for(events: usize, pulses: u64, len: usize) -> usize {
    (1.02 * events as f64 * (pulses as f64 / len as f64).min(MASK_PULSES as f64)) as usize
}

fn gaps_of(indices: &PulseIndices) -> WipedBytes {
    // No gap takes more than a byte for each 128 pulses, and one besides.
    let mut gaps =
        Vec::with_capacity(2 * indices.len + (indices.end - indices.first) as usize / 128 + 10);
    indices.write_gaps(&mut gaps);
    gaps.into()
}

/// Takes one varint off the front of `bytes`. Most have a single byte, so that case is fast.
#[inline(always)]
fn varint(bytes: &mut &[u8]) -> Option<u64> {
    match *bytes {
        [first @ ..0x80, rest @ ..] => {
            *bytes = rest;
            Some((*first).into())
        }
        mut rest => decode_varint(&mut rest).ok().inspect(|_| *bytes = rest),
    }
}
