//! PicoQuant's PTU files in T2 mode.

use std::io::{self, Read};

use super::records::{Chunk, Fixed, Records};
use super::unit::TimeUnit;
use crate::input::stream::field;
use crate::input::{Cause, Fault, TagsError};

pub(super) const MAGIC: &[u8] = b"PQTTTR\0\0";

const PICOHARP: u64 = 0x0001_0203;
const PICOHARP_WRAP: i64 = 210_698_240;
const FIRST_HYDRAHARP: u64 = 0x0001_0204;
const FIRST_HYDRAHARP_WRAP: i64 = 33_552_000;
const MAX_ENTRIES: usize = 1 << 16;

/// Checks that the file has as many records as its header says.
struct Counted<R> {
    reader: io::Take<R>,
}

pub(super) fn open<'a>(
    mut reader: impl Read + 'a,
) -> Result<(Box<dyn Records + 'a>, TimeUnit), Fault> {
    if !field::<16>(&mut reader, "the header")?.starts_with(MAGIC) {
        return Err(TagsError::Ptu("the signature is missing").into());
    }
    let [kind, resolution, count] = read_header(&mut reader)?;
    let kind = kind.ok_or(TagsError::Ptu("the header has no type of record"))?;
    if kind >> 8 & 0xff == 3 {
        return Err(TagsError::T3.into());
    }
    let unit = resolution.map(f64::from_bits).and_then(TimeUnit::of_seconds);
    let unit = unit.ok_or(TagsError::Ptu("the header has no resolution"))?;
    // A recording that was not closed has the count 0.
    let reader: Box<dyn Read> = match count {
        Some(count @ 1..) => Box::new(Counted { reader: reader.take(count.saturating_mul(4)) }),
        _ => Box::new(reader),
    };
    let mut base = 0i64;
    let records = match kind {
        PICOHARP => Fixed::boxed(reader, move |record, chunk| {
            picoharp(u32::from_le_bytes(record), &mut base, unit, chunk)
        }),
        FIRST_HYDRAHARP | 0x0101_0204 | 0x0001_0205..=0x0001_0207 => {
            Fixed::boxed(reader, move |record, chunk| {
                later(u32::from_le_bytes(record), kind == FIRST_HYDRAHARP, &mut base, unit, chunk)
            })
        }
        _ => return Err(TagsError::Ptu("its type of record is not known").into()),
    };
    Ok((records, unit))
}

/// The type of record, the resolution and the number of records.
fn read_header(reader: &mut impl Read) -> Result<[Option<u64>; 3], Cause> {
    const NAMES: [&[u8]; 3] =
        [b"TTResultFormat_TTTRRecType", b"MeasDesc_GlobalResolution", b"TTResult_NumberOfRecords"];
    let mut found = [None; 3];
    for _ in 0..MAX_ENTRIES {
        let [name @ .., _, _, _, _, low, high, _, _] = field::<40>(reader, "the header")?;
        let value = u64::from_le_bytes(field(reader, "the header")?);
        let name = name.split(|&byte| byte == 0).next().unwrap_or_default();
        if name == b"Header_End" {
            return Ok(found);
        } else if [low, high] == [0xff; 2] {
            io::copy(&mut reader.take(value), &mut io::sink())?;
        } else if let Some(place) = NAMES.iter().position(|known| *known == name) {
            found[place] = Some(value);
        }
    }
    Err(TagsError::Ptu("the header has no end").into())
}

fn picoharp(
    record: u32,
    base: &mut i64,
    unit: TimeUnit,
    chunk: &mut Chunk,
) -> Result<(), TagsError> {
    match (record >> 28, i64::from(record & 0x0fff_ffff)) {
        (15, ticks) if ticks & 0xf == 0 => *base = base.saturating_add(PICOHARP_WRAP),
        (15, _) => chunk.markers += 1,
        (channel, ticks) => chunk.push(unit.times(base.saturating_add(ticks)), channel as i16)?,
    }
    Ok(())
}

/// The sync input, which may have a detector, is channel 0. The others count from 1.
#[inline]
fn later(
    record: u32,
    is_first: bool,
    base: &mut i64,
    unit: TimeUnit,
    chunk: &mut Chunk,
) -> Result<(), TagsError> {
    let ticks = i64::from(record & 0x01ff_ffff);
    match (record >> 25) as i16 {
        127 if is_first => *base = base.saturating_add(FIRST_HYDRAHARP_WRAP),
        127 => *base = base.saturating_add(ticks.max(1) << 25),
        65.. => chunk.markers += 1,
        code => chunk.push(unit.times(base.saturating_add(ticks)), (code + 1) % 65)?,
    }
    Ok(())
}

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.reader.read(buffer)? {
            0 if self.reader.limit() > 0 => Err(io::Error::other(
                "it has fewer records than its header says, so it was cut short",
            )),
            count => Ok(count),
        }
    }
}
