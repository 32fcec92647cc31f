//! qcrypto's type 3 files: one epoch of sifted bits in 32-bit words, top bit first.

use std::io::Read;

use super::stream::{expect_end, field, for_chunks};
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

/// Appends one epoch, and returns its number.
pub(super) fn parse(mut reader: impl Read, out: &mut Parsed) -> Result<u32, Fault> {
    let header = Header::new(&field(&mut reader, "the qcrypto header")?);
    if !header.is_type_3() {
        return Err(Cause::QcryptoTag.into());
    }
    if header.entry_bits != 1 {
        return Err(Cause::QcryptoWidth.into());
    }
    out.check_room(header.entries.into())?;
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
    expect_end(&mut reader, header.entries.into())?;
    out.parts.push(Part { id: header.epoch, bits: header.entries.into() });
    Ok(header.epoch)
}

/// Once the devices have announced their bases, Eve knows which epochs she would like to be lost.
pub(super) fn gap_warning(epochs: &[Part]) -> Option<String> {
    let (before, after) = Part::first_gap(epochs)?;
    Some(format!(
        "there is a gap in the epochs, between {before:08x} and {after:08x}; if sifted data was lost \
         there, Eve may have chosen which, and eps_sec is not established"
    ))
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
