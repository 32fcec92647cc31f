//! The formats with no header: `packed`, `packed-lsb` and `bytes`.

use std::io::Read;

use super::account::{Tally, Unit};
use super::stream::Chunks;
use super::{Cause, Fault, Parsed};
use qdistill_core::bits::Builder;

/// The low bit of each byte of a word.
const LOW_BITS: u64 = 0x0101_0101_0101_0101;

pub(super) fn parse_packed(reader: impl Read, out: &mut Parsed) -> Result<(), Fault> {
    parse_with(reader, out, Builder::push_packed)
}

pub(super) fn parse_packed_lsb(reader: impl Read, out: &mut Parsed) -> Result<(), Fault> {
    parse_with(reader, out, push_lsb)
}

pub(super) fn parse_bytes(reader: impl Read, out: &mut Parsed) -> Result<(), Fault> {
    let mut chunks = Chunks::new(reader);
    let mut bytes = 0;
    while let Some(chunk) = chunks.next()? {
        bytes += chunk.len() as u64;
        out.check_room(chunk.len() as u64)?;
        if push_digits(&mut out.bits, chunk, 0) < chunk.len() {
            return Err(Cause::NotByte(out.bits.len() + 1).into());
        }
    }
    out.ledger.enter(Tally::of(Unit::Bytes, bytes, out.bits.len() as u64));
    Ok(())
}

/// Appends whole bytes, low bit first.
pub(super) fn push_lsb(bits: &mut Builder, bytes: &[u8]) {
    let (words, rest) = bytes.as_chunks::<8>();
    words.iter().for_each(|word| bits.push_word(u64::from_le_bytes(*word), 64));
    rest.iter().for_each(|&byte| bits.push_word(byte.into(), 8));
}

/// Appends a bit for each leading byte that is `zero` or `zero + 1`, and returns their number.
pub(super) fn push_digits(bits: &mut Builder, bytes: &[u8], zero: u8) -> usize {
    let mut count = 0;
    for block in bytes.as_chunks::<64>().0 {
        let mut word = 0;
        let mut stray = 0;
        for (index, eight) in block.as_chunks::<8>().0.iter().enumerate() {
            let values = u64::from_le_bytes(*eight) ^ (LOW_BITS * u64::from(zero));
            stray |= values & !LOW_BITS;
            // The product gathers the low bits of the eight bytes in its top byte.
            word |= values.wrapping_mul(0x0102_0408_1020_4080) >> 56 << (8 * index);
        }
        if stray != 0 {
            break;
        }
        bits.push_word(word, 64);
        count += 64;
    }
    let mut word = 0;
    let mut rest = 0;
    for byte in bytes[count..].iter().take_while(|&byte| byte & !1 == zero) {
        word |= u64::from(byte & 1) << rest;
        rest += 1;
    }
    bits.push_word(word, rest);
    count + rest
}

fn parse_with(
    reader: impl Read,
    out: &mut Parsed,
    push: impl Fn(&mut Builder, &[u8]),
) -> Result<(), Fault> {
    let mut chunks = Chunks::new(reader);
    let mut bytes = 0;
    while let Some(chunk) = chunks.next()? {
        bytes += chunk.len() as u64;
        out.check_room(8 * chunk.len() as u64)?;
        push(&mut out.bits, chunk);
    }
    out.ledger.enter(Tally::of(Unit::Bytes, bytes, out.bits.len() as u64 / 8));
    Ok(())
}
