//! What Bob may ask, and its form on the wire.
//!
//! Both sides remember a frame's wave, so a search that goes on costs one bit a step.

use std::iter::StepBy;
use std::ops::{Range, RangeInclusive};

use crate::reconcile::ReconcileError::{self, Malformed};
use crate::reconcile::layout::MAX_COLUMNS;
use crate::reconcile::wire::{Reader, put_number};

pub(super) const MAX_PASSES: usize = 15;

/// The slot for a digest. A frame has a slot for each pass, and then this one.
pub(super) const DIGEST_SLOT: usize = MAX_PASSES;
pub(super) const SLOTS: usize = MAX_PASSES + 1;

pub(super) const DIGEST_BITS: usize = 16;

/// The levels at which a pass may open. Smaller blocks come from halving all of them.
pub(super) const LEVELS: RangeInclusive<u32> = 6..=14;

/// The kind of request to an open pass that halves all its blocks.
pub(super) const HALVE: usize = 0;
/// The kind of request that asks for the cuts after some named bits.
pub(super) const CUTS: usize = 1;
/// The kind of request that takes the next step of a wave. A wave that begins at level l has the
/// kind `GO_ON + l`.
pub(super) const GO_ON: usize = 2;

/// From this level up, the number of a range fits in two bytes.
const SHORT_NAMES: u32 = 2;
const _: () = assert!((MAX_COLUMNS * 64) >> SHORT_NAMES <= 1 << 16);

/// Returns the most bits that all answers about one frame may total.
pub(super) fn leak_limit(frame_bits: usize) -> usize {
    3 * frame_bits
}

/// Lists the last bit of each block of `level`.
pub(super) fn block_ends(frame_bits: usize, level: u32) -> StepBy<Range<usize>> {
    ((1 << level) - 1..frame_bits.next_multiple_of(1 << level)).step_by(1 << level)
}

/// Lists the last bit of the first half of each range of `level`.
pub(super) fn middles(frame_bits: usize, level: u32) -> StepBy<Range<usize>> {
    ((1 << (level - 1)) - 1..frame_bits.next_multiple_of(1 << level)).step_by(1 << level)
}

/// A query that is being written. Requests must come by rising frame, and within a frame by rising
/// slot.
#[derive(Default)]
pub(super) struct Writer {
    pub(super) bytes: Vec<u8>,
    /// The frame of the requests that follow.
    pub(super) frame: usize,
    next_slot: usize,
}

impl Writer {
    /// Starts a request to a pass with its kind, or with its level if the pass is new.
    pub(super) fn request(&mut self, pass: usize, number: usize) {
        self.slot(pass);
        put_number(&mut self.bytes, number);
    }

    pub(super) fn digest(&mut self) {
        self.slot(DIGEST_SLOT);
    }

    /// Names ranges of `level` by their starts. A bit is a range of level 0.
    pub(super) fn names(&mut self, level: u32, starts: impl ExactSizeIterator<Item = u32>) {
        put_number(&mut self.bytes, starts.len());
        let at = self.bytes.len();
        let width = name_bytes(level);
        self.bytes.resize(at + starts.len() * width + 1, 0);
        for (at, start) in (at..).step_by(width).zip(starts) {
            self.bytes[at..at + 3].copy_from_slice(&(start >> level).to_le_bytes()[..3]);
        }
        self.bytes.pop();
    }

    /// Appends the first `count` bits of `words` as flags. The other bits must be zero.
    pub(super) fn flags(&mut self, words: &[u64], count: usize) {
        let end = self.bytes.len() + count.div_ceil(8);
        words.iter().for_each(|word| self.bytes.extend_from_slice(&word.to_le_bytes()));
        self.bytes.truncate(end);
    }

    /// Adds the requests of later frames.
    pub(super) fn append(&mut self, later: &Self) {
        let mut rest = Reader(&later.bytes);
        if let Ok(first_slot) = rest.number() {
            put_number(&mut self.bytes, first_slot - self.next_slot);
            self.bytes.extend_from_slice(rest.0);
            self.next_slot = later.next_slot;
        }
    }

    fn slot(&mut self, slot: usize) {
        let slot = self.frame * SLOTS + slot;
        put_number(&mut self.bytes, slot - self.next_slot);
        self.next_slot = slot + 1;
    }
}

/// A list of ranges of one level, each named by its number.
pub(super) struct Names<'a> {
    bytes: &'a [u8],
    level: u32,
}

/// A list of flags, with the first in the lowest bit of the first byte.
pub(super) struct Flags<'a> {
    bytes: &'a [u8],
    count: usize,
}

impl<'a> Reader<'a> {
    /// Reads a list of ranges of `level`, which must lie below `end`.
    pub(super) fn names(&mut self, level: u32, end: usize) -> Result<Names<'a>, ReconcileError> {
        let count = self.number()?;
        let names = Names { bytes: self.bytes(count.saturating_mul(name_bytes(level)))?, level };
        if names.starts().fold(false, |beyond, start| beyond | (start >= end)) {
            return Err(Malformed("a query names no such range"));
        }
        Ok(names)
    }

    pub(super) fn flags(&mut self, count: usize) -> Result<Flags<'a>, ReconcileError> {
        let bytes = self.bytes(count.div_ceil(8))?;
        match bytes.get(count / 8) {
            Some(last) if last >> (count % 8) != 0 => Err(Malformed("a query has a stray flag")),
            _ => Ok(Flags { bytes, count }),
        }
    }
}

impl Names<'_> {
    pub(super) fn len(&self) -> usize {
        self.bytes.len() / name_bytes(self.level)
    }

    pub(super) fn starts(&self) -> impl ExactSizeIterator<Item = usize> {
        self.bytes.chunks_exact(name_bytes(self.level)).map(|name| {
            let name = u32::from_le_bytes([name[0], name[1], *name.get(2).unwrap_or(&0), 0]);
            (name << self.level) as usize
        })
    }
}

impl Flags<'_> {
    pub(super) fn len(&self) -> usize {
        self.count
    }

    pub(super) fn count_ones(&self) -> usize {
        self.words().map(|word| word.count_ones() as usize).sum()
    }

    pub(super) fn words(&self) -> impl Iterator<Item = u64> {
        let (whole, rest) = self.bytes.as_chunks();
        let last = rest.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte));
        whole.iter().map(|&word| u64::from_le_bytes(word)).chain([last])
    }
}

fn name_bytes(level: u32) -> usize {
    if level >= SHORT_NAMES { 2 } else { 3 }
}
