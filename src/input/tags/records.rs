//! What every reader of tags puts out.

use std::io::Read;

use crate::bits::{WipedBytes, WipedVec};
use crate::input::stream::fill;
use crate::input::{Cause, Fault, TagsError};

/// So many records are read at a time.
pub(super) const RECORDS: usize = 4096;

/// One detector's click. Its channel is a secret.
#[derive(Clone, Copy, Default)]
#[cfg_attr(test, derive(Debug, PartialEq))]
pub(crate) struct Tag {
    /// In picoseconds, and within 2^61 of 0.
    pub(crate) time: i64,
    /// As the vendor's software shows it.
    pub(crate) channel: i16,
}

/// The latest tags, and counts of all else so far.
pub(crate) struct Chunk {
    pub(crate) tags: WipedVec<Tag>,
    /// Markers, timer ticks and fillers.
    pub(crate) markers: u64,
    /// Places where the tagger says that it lost tags.
    pub(crate) gaps: u64,
}

pub(super) trait Records {
    /// Adds the next tags, perhaps none, and says whether the file goes on.
    fn read(&mut self, chunk: &mut Chunk) -> Result<bool, Fault>;
}

/// Records of `N` bytes, each of which `decode` turns into tags.
pub(super) struct Fixed<R, F, const N: usize> {
    reader: R,
    buffer: WipedBytes,
    decode: F,
}

impl Default for Chunk {
    fn default() -> Self {
        Self { tags: WipedVec::new(), markers: 0, gaps: 0 }
    }
}

impl Chunk {
    /// `time` is `None` if it has overflowed.
    #[inline]
    pub(super) fn push(&mut self, time: Option<i64>, channel: i16) -> Result<(), TagsError> {
        let time = time.filter(|time| time.unsigned_abs() < 1 << 61).ok_or(TagsError::Late)?;
        self.tags.push(Tag { time, channel });
        Ok(())
    }
}

impl<R: Read, F: FnMut([u8; N], &mut Chunk) -> Result<(), TagsError>, const N: usize>
    Fixed<R, F, N>
{
    pub(super) fn boxed<'a>(reader: R, decode: F) -> Box<dyn Records + 'a>
    where
        Self: 'a,
    {
        Box::new(Self { reader, buffer: WipedBytes::zeros(N * RECORDS), decode })
    }
}

impl<R: Read, F: FnMut([u8; N], &mut Chunk) -> Result<(), TagsError>, const N: usize> Records
    for Fixed<R, F, N>
{
    fn read(&mut self, chunk: &mut Chunk) -> Result<bool, Fault> {
        let len = fill(&mut self.reader, &mut self.buffer)?;
        let (records, []) = self.buffer[..len].as_chunks() else {
            return Err(Cause::Truncated("a record").into());
        };
        records.iter().try_for_each(|&record| (self.decode)(record, chunk))?;
        Ok(len == self.buffer.len())
    }
}

/// Counts on past the end of a counter of so many bits.
pub(super) struct Unwrapped {
    bits: u32,
    last: Option<i64>,
}

impl Unwrapped {
    pub(super) fn new(bits: u32) -> Self {
        Self { bits, last: None }
    }

    /// A step back by up to a sixteenth of the range is disorder, and a longer one a wrap.
    #[inline]
    pub(super) fn next(&mut self, ticks: u64) -> i64 {
        let (last, back) = (self.last.unwrap_or(ticks as i64), 1 << (self.bits - 4));
        let step =
            ((ticks as i64).wrapping_sub(last).wrapping_add(back) & ((1 << self.bits) - 1)) - back;
        *self.last.insert(last.saturating_add(step))
    }
}
