//! What the readers of all the formats of time tags share.

use std::io::Read;
use std::mem;
use std::path::PathBuf;

use super::sync::Clock;
use crate::account::{Ledger, Reason, Tally, Unit};
use crate::csv::whole_number;
use crate::stream::fill;
use crate::{Cause, Fault, TagsError};
use qdistill_core::bits::{WipedBytes, WipedVec};
use qdistill_core::timing::TimeTag;

/// How many records are read at a time.
pub(super) const RECORDS: usize = 4096;
/// Times count from the last multiple of 25 days before the first, so that sums of them cannot overflow.
/// A whole number of days keeps them on the tagger's steps.
const EPOCH: i64 = 25 * 86_400 * 1_000_000_000_000;

/// The tags that were read last, and the counts of everything so far.
pub struct Chunk {
    pub tags: WipedVec<TimeTag>,
    /// How many times the tagger has reported that it lost tags.
    pub gaps: u64,
    /// The offset that is subtracted from the file's times. The first time fixes it.
    origin: Option<i64>,
    /// The account of the records of the file that is being read.
    pub(super) tally: Tally,
    /// The markers in a folder's earlier files.
    earlier_markers: u64,
}

/// What became of a record. Every decoder must give one, so none can pass over a record unnamed.
#[must_use]
#[derive(Clone, Copy)]
pub(super) enum Outcome {
    Used,
    LeftOut(Reason),
}

/// The kinds of record that Swabian's taggers report.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum EventType {
    TimeTag,
    Error,
    OverflowBegin,
    OverflowEnd,
    MissedEvents,
}

/// Follows a tagger's overflows. No tag between the start and the end of one is used.
#[derive(Default)]
pub(super) struct Overflows {
    is_open: bool,
}

/// The reader of one format.
pub(super) trait Records {
    /// Adds the next tags, perhaps none, and says whether the file goes on.
    fn read(&mut self, chunk: &mut Chunk) -> Result<bool, Fault>;

    /// Checks that the records may end where they have. Another file may go on from the middle of a
    /// record, so the end of a file alone does not show this.
    fn finish(&mut self, _chunk: &mut Chunk) -> Result<(), Fault> {
        Ok(())
    }

    /// Goes on with a folder's next file. Counters and overflows carry over from the last.
    fn resume(&mut self, _next: NextFile) -> Result<(), Fault> {
        Err(TagsError::Folder.into())
    }

    /// Whether the last file ended in the middle of a record.
    fn is_within_record(&self) -> bool {
        false
    }

    fn clock(&self) -> Clock {
        Clock::Free
    }

    /// Enters what the chunk's own tally does not cover, such as columns and files.
    fn enter_rest(&self, _ledger: &mut Ledger) {}
}

/// A further file of a recording.
pub(super) struct NextFile {
    pub(super) reader: Box<dyn Read>,
    /// Whether it starts with the signature of a binary format.
    pub(super) has_header: bool,
    /// For a table that was made of arrays, the columns whose floats have few digits.
    pub(super) coarse_columns: Vec<usize>,
    /// The file before it.
    pub(super) previous: PathBuf,
}

/// Records of `N` bytes, each of which `decode` turns into tags.
pub(super) struct FixedRecords<'a, F, const N: usize> {
    reader: Box<dyn Read + 'a>,
    buffer: WipedBytes,
    /// The buffer starts with this many bytes of a record that the last file did not complete.
    held: usize,
    decode: F,
    /// Whether the last record may be cut short. In a format without a header, that is more likely
    /// a sign of another format.
    may_be_torn: bool,
}

impl Default for Chunk {
    fn default() -> Self {
        let tally = Tally::new(Unit::Records);
        Self { tags: WipedVec::new(), gaps: 0, origin: None, tally, earlier_markers: 0 }
    }
}

impl Chunk {
    /// Makes a chunk whose times stay as the file has them.
    pub(super) fn from_zero() -> Self {
        Self { origin: Some(0), ..Self::default() }
    }

    /// The time that the file has for one of this chunk's.
    pub fn time_in_file(&self, time: i64) -> i64 {
        time.wrapping_add(self.origin.unwrap_or(0))
    }

    /// The markers, timer ticks and fillers so far.
    pub fn markers(&self) -> u64 {
        self.earlier_markers + self.tally.count(Reason::Marker)
    }

    /// Lets the times stay as the file has them, which those that count sync pulses must.
    #[inline]
    pub(super) fn keep_origin(&mut self) {
        self.origin = Some(0);
    }

    /// Gives the account of a file that has ended, and starts that of the next.
    pub(super) fn take_tally(&mut self) -> Tally {
        self.earlier_markers = self.markers();
        mem::replace(&mut self.tally, Tally::new(Unit::Records))
    }

    /// Adds a tag. `time` is `None` if it has overflowed. A counter of 64 bits may wrap to negative
    /// times.
    #[inline]
    pub(super) fn push(&mut self, time: Option<i64>, channel: i16) -> Result<Outcome, TagsError> {
        let Some(time) = time else { return Err(TagsError::Late) };
        let time = time.wrapping_sub(*self.origin.get_or_insert_with(|| time / EPOCH * EPOCH));
        if time.unsigned_abs() >= 1 << 61 {
            return Err(TagsError::Late);
        }
        self.tags.push(TimeTag { time, channel });
        Ok(Outcome::Used)
    }

    /// Adds a tag for each bit of a click mask, so that a double click is kept as one.
    #[inline]
    pub(super) fn push_mask(
        &mut self,
        time: Option<i64>,
        mut mask: u64,
        channel_of: impl Fn(u32) -> i16,
    ) -> Result<Outcome, TagsError> {
        let mut outcome = Outcome::LeftOut(Reason::NoDetection);
        while mask != 0 {
            outcome = self.push(time, channel_of(mask.trailing_zeros()))?;
            mask &= mask - 1;
        }
        Ok(outcome)
    }
}

impl Outcome {
    #[inline]
    pub(super) fn enter(self, tally: &mut Tally) {
        match self {
            Self::Used => tally.used += 1,
            Self::LeftOut(reason) => tally.leave_out(reason, 1),
        }
    }
}

impl EventType {
    /// The types with their names, in the order of their numbers.
    const NAMES: [(Self, &'static [u8]); 5] = [
        (Self::TimeTag, b"TimeTag"),
        (Self::Error, b"Error"),
        (Self::OverflowBegin, b"OverflowBegin"),
        (Self::OverflowEnd, b"OverflowEnd"),
        (Self::MissedEvents, b"MissedEvents"),
    ];

    #[inline]
    pub(super) fn numbered(number: u64) -> Option<Self> {
        Self::NAMES.get(usize::try_from(number).ok()?).map(|known| known.0)
    }

    /// Reads a type from its number or its name, which Python prints after `TagType.`.
    pub(super) fn of_cell(cell: &[u8]) -> Option<Self> {
        let name = cell.strip_prefix(b"TagType.").unwrap_or(cell);
        let named = || Self::NAMES.iter().find(|known| known.1.eq_ignore_ascii_case(name));
        whole_number(cell).map_or_else(|| named().map(|known| known.0), Self::numbered)
    }
}

impl Overflows {
    /// Notes a record of this type, and gives why it is left out. Gives `None` for a tag that is to
    /// be used.
    #[inline]
    pub(super) fn note(&mut self, event_type: EventType, chunk: &mut Chunk) -> Option<Outcome> {
        if event_type == EventType::TimeTag && !self.is_open {
            return None;
        }
        chunk.gaps += u64::from(!self.is_open);
        self.is_open = match event_type {
            EventType::OverflowBegin => true,
            EventType::OverflowEnd => false,
            _ => self.is_open,
        };
        Some(Outcome::LeftOut(Reason::Overflow))
    }
}

impl<'a, F: FnMut([u8; N], &mut Chunk) -> Result<Outcome, TagsError> + 'a, const N: usize>
    FixedRecords<'a, F, N>
{
    pub(super) fn boxed(reader: impl Read + 'a, decode: F) -> Box<dyn Records + 'a> {
        Box::new(Self::new(Box::new(reader), decode))
    }

    /// Makes a reader that counts a last record that is cut short, instead of refusing it.
    pub(super) fn maybe_torn(reader: impl Read + 'a, decode: F) -> Box<dyn Records + 'a> {
        Box::new(Self { may_be_torn: true, ..Self::new(Box::new(reader), decode) })
    }

    fn new(reader: Box<dyn Read + 'a>, decode: F) -> Self {
        Self { reader, buffer: WipedBytes::zeros(N * RECORDS), held: 0, decode, may_be_torn: false }
    }
}

impl<F: FnMut([u8; N], &mut Chunk) -> Result<Outcome, TagsError>, const N: usize> Records
    for FixedRecords<'_, F, N>
{
    fn read(&mut self, chunk: &mut Chunk) -> Result<bool, Fault> {
        let len = self.held + fill(&mut self.reader, &mut self.buffer[self.held..])?;
        let (records, torn) = self.buffer[..len].as_chunks();
        chunk.tally.read += records.len() as u64;
        for &record in records {
            (self.decode)(record, chunk)?.enter(&mut chunk.tally);
        }
        self.held = torn.len();
        self.buffer.copy_within(len - self.held..len, 0);
        Ok(len == self.buffer.len())
    }

    fn finish(&mut self, chunk: &mut Chunk) -> Result<(), Fault> {
        if mem::take(&mut self.held) == 0 {
            return Ok(());
        } else if !self.may_be_torn {
            return Err(Cause::Truncated("a record").into());
        }
        chunk.tally.read += 1;
        chunk.tally.leave_out(Reason::Torn, 1);
        Ok(())
    }

    fn resume(&mut self, next: NextFile) -> Result<(), Fault> {
        self.reader = next.reader;
        Ok(())
    }

    fn is_within_record(&self) -> bool {
        self.held > 0
    }
}

/// Extends a counter of `bits` bits, which wraps, to 64 bits.
pub(super) struct WrappingCounter {
    bits: u32,
    last: Option<i64>,
}

impl WrappingCounter {
    pub(super) fn new(bits: u32) -> Self {
        Self { bits, last: None }
    }

    /// Gives the extended value of the next reading. A step back by up to a sixteenth of the range
    /// is taken for disorder, and a longer one for a wrap.
    #[inline]
    pub(super) fn next(&mut self, ticks: u64) -> i64 {
        let last = self.last.unwrap_or(ticks as i64);
        let back = 1 << (self.bits - 4);
        let step =
            ((ticks as i64).wrapping_sub(last).wrapping_add(back) & ((1 << self.bits) - 1)) - back;
        *self.last.insert(last.saturating_add(step))
    }
}
