//! Reading the runs of the packed form.

use prost::encoding::decode_varint;

use super::Event;
use crate::bits::MAX_BLOCK_BITS;

/// The highest index of a pulse. One more still fits a signed 64-bit number.
pub(crate) const MAX_INDEX: u64 = i64::MAX as u64 - 1;

#[derive(Clone, Copy, Default)]
pub(super) struct Run<'a> {
    pub(super) first: u64,
    pub(super) count: usize,
    pub(super) nibbles: &'a [u8],
}

pub(super) struct Runs<'a> {
    pub(super) rest: &'a [u8],
    pub(super) end: u64,
}

/// Takes one off the front. Most have a single byte.
#[inline(always)]
pub(crate) fn varint(bytes: &mut &[u8]) -> Option<u64> {
    match *bytes {
        [first @ ..0x80, rest @ ..] => {
            *bytes = rest;
            Some((*first).into())
        }
        mut rest => decode_varint(&mut rest).ok().inspect(|_| *bytes = rest),
    }
}

impl Run<'_> {
    #[inline]
    pub(super) fn get(&self, place: usize) -> Event {
        Event(self.nibbles[place / 2] >> (4 - place % 2 * 4) & 0xf)
    }

    /// The codes of 1 to 16 events from `place` on, the first lowest.
    #[inline]
    pub(super) fn word(&self, place: usize, count: usize) -> u64 {
        const LOW: u128 = u128::MAX / 0xff * 0xf;
        let Some(&bytes) = self.nibbles[place / 2..].first_chunk() else {
            return (place..place + count)
                .rfold(0, |word, at| word << 4 | u64::from(self.get(at).0));
        };
        let pairs = u128::from_le_bytes(bytes);
        let in_order = (pairs & LOW) << 4 | pairs >> 4 & LOW;
        (in_order >> (place % 2 * 4)) as u64 & u64::MAX >> (64 - 4 * count)
    }
}

impl<'a> Runs<'a> {
    /// Takes up to `most` runs of the usual kind for detections: a gap, a count of 1 or 2, and one byte.
    #[inline(always)]
    pub(super) fn take_short(&mut self, most: usize, mut visit: impl FnMut([u8; 3])) {
        let most = most.min(((MAX_INDEX.saturating_sub(self.end)) >> 8) as usize);
        let (mut taken, mut pulses) = (0, 0);
        for &[gap, count, codes] in self.rest.as_chunks().0.iter().take(most) {
            if gap >= 0x80 || count.wrapping_sub(1) > 1 {
                break;
            }
            visit([gap, count, codes]);
            (taken, pulses) = (taken + 3, pulses + u64::from(gap + count));
        }
        (self.rest, self.end) = (&self.rest[taken..], self.end + pulses);
    }

    #[inline]
    pub(super) fn try_next(&mut self) -> Result<Run<'a>, &'static str> {
        let mut number = || varint(&mut self.rest).ok_or("a varint is cut short or too long");
        let (gap, count) = (number()?, number()?);
        let first = self.end.saturating_add(gap);
        if count == 0 || count > MAX_BLOCK_BITS as u64 {
            return Err("a run must have 1 to 2^30 events");
        }
        if first.saturating_add(count - 1) > MAX_INDEX {
            return Err("an index must be below 2^63 - 1");
        }
        let nibbles = self.rest.split_off(..count.div_ceil(2) as usize);
        self.end = first + count;
        Ok(Run { first, count: count as usize, nibbles: nibbles.ok_or("a run is cut short")? })
    }
}

impl<'a> Iterator for Runs<'a> {
    type Item = Run<'a>;

    #[inline]
    fn next(&mut self) -> Option<Run<'a>> {
        self.try_next().ok()
    }
}
