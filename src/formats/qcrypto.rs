//! qcrypto's type 3 files: one epoch of sifted bits in 32-bit words, top bit first.

use std::io::Read;

use super::account::{Tally, Unit};
use super::stream::{expect_end, field, fill, for_chunks};
use super::{Cause, Fault, Parsed, Part};

pub(super) const HEADER_BYTES: usize = 16;

struct Header {
    tag: u32,
    epoch: u32,
    entries: u32,
    entry_bits: u32,
}

/// Whether a file starts as an epoch file does. Random bytes do so about once in 2^60 tries.
///
/// Either a likely entry width or a fitting size is enough, so that a file of the wrong kind or
/// one cut short is refused as such, and not read as packed bits.
pub(super) fn has_signature(head: &[u8]) -> bool {
    head.first_chunk().map(Header::new).is_some_and(|header| {
        let fits = header.data_bytes() == (head.len() - HEADER_BYTES) as u64;
        header.is_type_3() && (fits || (1..=8).contains(&header.entry_bits))
    })
}

/// Appends a file of one epoch, and returns its number.
pub(super) fn parse(mut reader: impl Read, out: &mut Parsed) -> Result<u32, Fault> {
    let header = Header::new(&field(&mut reader, "the qcrypto header")?);
    parse_epoch(&header, &mut reader, out)?;
    expect_end(&mut reader, header.entries.into())?;
    Ok(header.epoch)
}

/// Appends rising epochs that follow one another in one file.
pub(super) fn parse_stream(mut reader: impl Read, out: &mut Parsed) -> Result<(), Fault> {
    let mut header = Header::new(&field(&mut reader, "the qcrypto header")?);
    loop {
        parse_epoch(&header, &mut reader, out)?;
        let mut bytes = [0; HEADER_BYTES];
        let len = fill(&mut reader, &mut bytes)?;
        let next = Header::new(&bytes);
        match len {
            0 => return Ok(()),
            HEADER_BYTES if next.is_type_3() && next.epoch > header.epoch => header = next,
            _ => return Err(Cause::Trailing(header.entries.into()).into()),
        }
    }
}

fn parse_epoch(header: &Header, mut reader: impl Read, out: &mut Parsed) -> Result<(), Fault> {
    if !header.is_type_3() {
        return Err(Cause::QcryptoTag.into());
    }
    if header.entry_bits != 1 {
        return Err(Cause::QcryptoWidth.into());
    }
    out.check_room(header.entries.into())?;
    let before = out.bits.len();
    let mut left = header.entries;
    for_chunks(&mut reader, header.data_bytes(), "the epoch's bits", |chunk| {
        for word in chunk.as_chunks().0 {
            let word = u64::from(u32::from_le_bytes(*word).reverse_bits());
            let count = left.min(32);
            if word >> count != 0 {
                return Err(Cause::QcryptoPadding);
            }
            out.bits.push_word(word, count as usize);
            left -= count;
        }
        Ok(())
    })?;
    out.ledger.enter(Tally::of(
        Unit::Bits,
        header.entries.into(),
        (out.bits.len() - before) as u64,
    ));
    out.parts.push(Part { id: header.epoch, bits: header.entries.into() });
    Ok(())
}

impl Header {
    fn new(bytes: &[u8; HEADER_BYTES]) -> Self {
        let word = |index: usize| u32::from_le_bytes(bytes.as_chunks().0[index]);
        Self { tag: word(0), epoch: word(1), entries: word(2), entry_bits: word(3) }
    }

    fn is_type_3(&self) -> bool {
        matches!(self.tag, 3 | 0x103)
    }

    fn data_bytes(&self) -> u64 {
        (u64::from(self.entries) * u64::from(self.entry_bits)).div_ceil(32) * 4
    }
}
