//! The tag formats that are a plain series of little-endian records.

use std::io::Read;

use super::records::{Chunk, Fixed, Records, Tag, Unwrapped};
use super::unit::TimeUnit;
use crate::input::stream::field;
use crate::input::{Cause, TagsError};

/// At ingest a tag is its time in picoseconds, as an i64, and its channel, as an i16.
pub(crate) const INGEST_BYTES: usize = 10;

pub(super) const QUTOOLS_MAGIC: &[u8] = b"\x87\xb3\x91\xfa";
pub(super) const QUTOOLS_HEADER: usize = 40;
/// The channels that qutools gives to markers and timer ticks.
pub(super) const QUTOOLS_MARKERS: std::ops::RangeInclusive<i16> = 100..=104;

const FILLER: u64 = 1 << 4;

impl Tag {
    pub(crate) fn to_ingest(self) -> [u8; INGEST_BYTES] {
        let mut record = [0; INGEST_BYTES];
        record[..8].copy_from_slice(&self.time.to_le_bytes());
        record[8..].copy_from_slice(&self.channel.to_le_bytes());
        record
    }
}

/// A time and a channel, as both ingest and qutools have them.
pub(super) fn split([time @ .., low, high]: [u8; 10]) -> (i64, i16) {
    (i64::from_le_bytes(time), i16::from_le_bytes([low, high]))
}

pub(super) fn ingest(bytes: &[u8], gaps: u64) -> Box<dyn Records + '_> {
    Fixed::boxed(bytes, move |record, chunk| {
        chunk.gaps = gaps;
        let (time, channel) = split(record);
        chunk.push(Some(time), channel)
    })
}

/// The legacy form has the halves of each word swapped.
pub(super) fn qcrypto<'a>(reader: impl Read + 'a, is_legacy: bool) -> Box<dyn Records + 'a> {
    let mut clock = qcrypto_clock();
    Fixed::boxed(reader, move |record, chunk| {
        push_qcrypto(
            u64::from_le_bytes(record).rotate_left(32 * u32::from(is_legacy)),
            &mut clock,
            chunk,
        )
    })
}

pub(super) fn qcrypto_clock() -> Unwrapped {
    Unwrapped::new(54)
}

/// The top 54 bits are the time, and the low 4 say which detectors clicked.
#[inline]
pub(super) fn push_qcrypto(
    word: u64,
    clock: &mut Unwrapped,
    chunk: &mut Chunk,
) -> Result<(), TagsError> {
    if word & FILLER != 0 {
        chunk.markers += 1;
        return Ok(());
    }
    let picoseconds = (i128::from(clock.next(word >> 10)) * 1000) >> 8;
    let (time, mut mask) = (picoseconds.try_into().ok(), word & 0xf);
    while mask != 0 {
        chunk.push(time, mask.trailing_zeros() as i16 + 1)?;
        mask &= mask - 1;
    }
    Ok(())
}

/// A record's type, channel and time.
pub(super) fn split_swabian([kind, _, _, _, a, b, c, d, time @ ..]: [u8; 16]) -> (u8, i32, i64) {
    (kind, i32::from_le_bytes([a, b, c, d]), i64::from_le_bytes(time))
}

/// Nothing is taken from the start of an overflow to its end.
pub(super) fn swabian<'a>(reader: impl Read + 'a) -> Box<dyn Records + 'a> {
    let mut is_overflowing = false;
    Fixed::boxed(reader, move |record, chunk| {
        match split_swabian(record) {
            (0, ..) if is_overflowing => {}
            (0, channel, time) => {
                chunk.push(Some(time), channel.try_into().or(Err(TagsError::Channel))?)?
            }
            (kind @ 1..=4, ..) => {
                chunk.gaps += u64::from(!is_overflowing);
                is_overflowing = kind == 2 || (is_overflowing && kind != 3);
            }
            _ => return Err(TagsError::Record("a Swabian dump")),
        }
        Ok(())
    })
}

/// The file counts channels from 0, and the vendor's software from 1.
pub(super) fn qutools<'a>(
    mut reader: impl Read + 'a,
    has_header: bool,
    unit: TimeUnit,
) -> Result<Box<dyn Records + 'a>, Cause> {
    if has_header {
        field::<QUTOOLS_HEADER>(&mut reader, "the header")?;
    }
    Ok(Fixed::boxed(reader, move |record, chunk| match split(record) {
        (_, channel) if QUTOOLS_MARKERS.contains(&channel) => {
            chunk.markers += 1;
            Ok(())
        }
        (ticks, channel @ 0..100) => chunk.push(unit.times(ticks), channel + 1),
        _ => Err(TagsError::Record("qutools")),
    }))
}

/// The time has the low 37 bits of five bytes, so a pause of over 0.12 s is taken for a shorter one.
pub(super) fn qutools_compressed<'a>(
    mut reader: impl Read + 'a,
    unit: TimeUnit,
) -> Result<Box<dyn Records + 'a>, Cause> {
    field::<QUTOOLS_HEADER>(&mut reader, "the header")?;
    let mut clock = Unwrapped::new(37);
    Ok(Fixed::boxed(reader, move |[a, b, c, d, e], chunk| {
        let word = u64::from_le_bytes([a, b, c, d, e, 0, 0, 0]);
        chunk.push(unit.times(clock.next(word & ((1 << 37) - 1))), (word >> 37) as i16 + 1)
    }))
}
