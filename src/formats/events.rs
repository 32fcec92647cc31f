//! The `events` format: a header, and then events in a form that ingest takes.

use std::io::{self, Read, Write};

use super::account::{Tally, Unit};
use super::stream::{Chunks, field, fill};
use super::{Cause, Fault, Parsed};
use qdistill_core::bits::MAX_BLOCK_BITS;
use qdistill_core::events::{
    Events, EventsError, Form, MAX_BLOCK_PULSES, PackingError, Sieve, Unpacker,
};

pub(super) const MAGIC: &[u8; 8] = b"\x89QDEVNT\n";

const INTENSITIES: u64 = 1;
const PLANES: u64 = 2;
pub(super) const FROM_TIME_TAGS: u64 = 4;

pub(super) fn parse(
    mut reader: impl Read,
    sieve: Option<Sieve>,
    out: &mut Parsed,
) -> Result<(), Fault> {
    let mut magic = [0; MAGIC.len()];
    if fill(&mut reader, &mut magic)? == 0 {
        return Err(Cause::Empty.into());
    }
    if magic != *MAGIC {
        return Err(malformed(PackingError::FileSignature));
    }
    let mut number = || field(&mut reader, "the header").map(u64::from_le_bytes);
    let flags = number()?;
    let count = number()?;
    if flags > INTENSITIES | PLANES | FROM_TIME_TAGS {
        return Err(malformed(PackingError::FileFlag));
    }
    if count > if sieve.is_some() { MAX_BLOCK_PULSES } else { MAX_BLOCK_BITS as u64 } {
        return Err(EventsError::TooLarge.into());
    }
    let form = if flags & PLANES != 0 { Form::Planes } else { Form::Runs };
    let mut unpacker =
        Unpacker::through(sieve, form, Some(usize::try_from(count).unwrap_or(usize::MAX)));
    let mut chunks = Chunks::new(reader);
    while let Some(chunk) = chunks.next()? {
        unpacker.push(chunk)?;
    }
    let events = unpacker.finish(flags & INTENSITIES != 0, None)?;
    out.ledger.enter(Tally::of(Unit::Events, count, events.shape().len as u64));
    out.events = Some(events);
    out.is_from_time_tags = flags & FROM_TIME_TAGS != 0;
    Ok(())
}

pub fn write_events(events: &Events, out: impl Write) -> io::Result<()> {
    write(events, 0, out)
}

/// Writes the events, and adds `flags` to those that describe their form.
pub(super) fn write(events: &Events, flags: u64, mut out: impl Write) -> io::Result<()> {
    let flags = flags | PLANES | if events.has_intensities() { INTENSITIES } else { 0 };
    let header = [*MAGIC, flags.to_le_bytes(), (events.shape().len as u64).to_le_bytes()];
    let mut written = out.write_all(header.as_flattened());
    events.pack(&mut |bytes| {
        if written.is_ok() {
            written = out.write_all(bytes);
        }
    });
    written
}

fn malformed(fault: PackingError) -> Fault {
    Cause::from(EventsError::Malformed(fault)).into()
}
