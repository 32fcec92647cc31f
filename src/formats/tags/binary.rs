//! The tag formats that are a plain series of little-endian records.

use std::io::Read;

use super::records::{
    Chunk, EventType, FixedRecords, NextFile, Outcome, Overflows, Records, WrappingCounter,
};
use super::unit::TimeUnit;
use crate::account::Reason;
use crate::stream::field;
use crate::{Cause, Fault, TagsError};

pub(super) const QUTOOLS_MAGIC: &[u8] = b"\x87\xb3\x91\xfa";
pub(super) const QUTOOLS_HEADER: usize = 40;

/// qutools' records. Of a folder's files, each may have a header, or only the first.
struct AfterHeader<'a>(Box<dyn Records + 'a>);

/// Splits a record into its time and its channel. Ingest and qutools have the same form.
pub(super) fn split([time @ .., low, high]: [u8; 10]) -> (i64, i16) {
    (i64::from_le_bytes(time), i16::from_le_bytes([low, high]))
}

pub(super) fn ingest(bytes: &[u8], gaps: u64) -> Box<dyn Records + '_> {
    FixedRecords::boxed(bytes, move |record, chunk| {
        chunk.gaps = gaps;
        let (time, channel) = split(record);
        chunk.push(Some(time), channel)
    })
}

/// Splits one of Swabian's records into its type, channel and time.
pub(super) fn split_swabian([kind, _, _, _, a, b, c, d, time @ ..]: [u8; 16]) -> (u8, i32, i64) {
    (kind, i32::from_le_bytes([a, b, c, d]), i64::from_le_bytes(time))
}

pub(super) fn swabian<'a>(reader: impl Read + 'a) -> Box<dyn Records + 'a> {
    let mut overflows = Overflows::default();
    FixedRecords::boxed(reader, move |record, chunk| {
        let (kind, channel, time) = split_swabian(record);
        let Some(event_type) = EventType::numbered(kind.into()) else {
            return Err(TagsError::Record("a Swabian dump"));
        };
        match (overflows.note(event_type, chunk), channel.try_into()) {
            (Some(outcome), _) => Ok(outcome),
            (None, Ok(channel)) => chunk.push(Some(time), channel),
            (None, Err(_)) => Err(TagsError::Channel),
        }
    })
}

/// Reads qutools' records. The file counts channels from 0, but they are given as the vendor's
/// software counts them, from 1. Those from 100 up are markers and timer ticks.
pub(super) fn qutools<'a>(
    mut reader: impl Read + 'a,
    has_header: bool,
    unit: TimeUnit,
) -> Result<Box<dyn Records + 'a>, Cause> {
    if has_header {
        field::<QUTOOLS_HEADER>(&mut reader, "the header")?;
    }
    let decode = move |record, chunk: &mut Chunk| match split(record) {
        (_, 100..) => Ok(Outcome::LeftOut(Reason::Marker)),
        (ticks, channel @ 0..100) => chunk.push(unit.times(ticks), channel + 1),
        _ => Err(TagsError::Record("qutools")),
    };
    // With no header, an odd length more likely shows another format.
    Ok(if has_header {
        Box::new(AfterHeader(FixedRecords::maybe_torn(reader, decode)))
    } else {
        FixedRecords::boxed(reader, decode)
    })
}

/// Reads qutools' compressed records. The time is the low 37 bits of five bytes, so a pause of over
/// 0.12 s is taken for a shorter one.
pub(super) fn qutools_compressed<'a>(
    mut reader: impl Read + 'a,
    unit: TimeUnit,
) -> Result<Box<dyn Records + 'a>, Cause> {
    field::<QUTOOLS_HEADER>(&mut reader, "the header")?;
    let mut clock = WrappingCounter::new(37);
    let records = FixedRecords::boxed(reader, move |[a, b, c, d, e], chunk| {
        let word = u64::from_le_bytes([a, b, c, d, e, 0, 0, 0]);
        chunk.push(unit.times(clock.next(word & ((1 << 37) - 1))), (word >> 37) as i16 + 1)
    });
    Ok(Box::new(AfterHeader(records)))
}

impl Records for AfterHeader<'_> {
    fn read(&mut self, chunk: &mut Chunk) -> Result<bool, Fault> {
        self.0.read(chunk)
    }

    fn finish(&mut self, chunk: &mut Chunk) -> Result<(), Fault> {
        self.0.finish(chunk)
    }

    fn resume(&mut self, mut next: NextFile) -> Result<(), Fault> {
        if next.has_header {
            field::<QUTOOLS_HEADER>(&mut next.reader, "the header")?;
        }
        self.0.resume(next)
    }

    fn is_within_record(&self) -> bool {
        self.0.is_within_record()
    }
}
