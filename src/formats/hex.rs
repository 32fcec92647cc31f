//! The `hex` format: packed bits as pairs of hex digits, in groups of any size.

use std::io::Read;

use super::decode::{Decoder, separator};
use super::heading::{self, Syntax};
use super::lines::Lines;
use super::{Cause, Fault, Parsed};
use qdistill_core::bits::Builder;

const SYNTAX: Syntax = Syntax {
    is_digit: u8::is_ascii_hexdigit,
    is_value: |word| word[prefix(word)..].iter().all(u8::is_ascii_hexdigit),
};

pub(super) fn parse(reader: impl Read, out: &mut Parsed) -> Result<(), Fault> {
    let mut text = Decoder::new(reader);
    let mut lines = Lines::new(|word| word.len().is_multiple_of(2) && (SYNTAX.is_value)(word));
    heading::skip(&mut text, &SYNTAX, &mut lines)?;
    read_groups(&mut text, &mut lines, out).map_err(|cause| cause.on_line(text.line()))?;
    lines.finish(&mut text, &mut out.ledger);
    Ok(())
}

fn read_groups(
    text: &mut Decoder<impl Read>,
    lines: &mut Lines,
    out: &mut Parsed,
) -> Result<(), Cause> {
    loop {
        let rest = text.peek()?;
        match (rest.first(), separator(rest), prefix(rest)) {
            (None, ..) => return Ok(()),
            (Some(b'#'), ..) => lines.comment(text)?,
            (Some(b'\n'), ..) => {
                text.consume(1);
                lines.end_line();
            }
            (_, 0, prefix) => {
                text.consume(prefix);
                read_group(text, out)?;
                lines.bits();
            }
            (_, gap, _) => text.consume(gap),
        }
    }
}

fn read_group(text: &mut Decoder<impl Read>, out: &mut Parsed) -> Result<(), Cause> {
    loop {
        let rest = text.peek()?;
        let count = push_nibbles(&mut out.bits, rest);
        if count == 0 {
            if !rest.is_empty() && separator(rest) == 0 {
                return Err(Cause::NotHex(out.bits.len() / 4 + 1));
            }
            // A dropped leading zero would shift every later bit.
            return if out.bits.len().is_multiple_of(8) { Ok(()) } else { Err(Cause::OddHex) };
        }
        text.consume(count);
        out.check_room(0)?;
    }
}

/// Appends the leading hex digits of `text`, and returns their number. Neither a branch nor a
/// table depends on a digit's value.
fn push_nibbles(bits: &mut Builder, text: &[u8]) -> usize {
    let is_digit = |byte: u8| (byte.wrapping_sub(b'0') < 10) | ((byte | 32).wrapping_sub(b'a') < 6);
    let mut count = 0;
    for block in text.chunks(16) {
        let valid =
            block.iter().enumerate().fold(0u32, |v, (i, &b)| v | u32::from(is_digit(b)) << i);
        let len = valid.trailing_ones() as usize;
        let value = |(index, byte): (usize, &u8)| {
            u64::from((byte & 15) + 9 * (byte >> 6)) << (60 - 4 * index)
        };
        let word = block[..len].iter().enumerate().map(value).fold(0, |word, digit| word | digit);
        bits.push_word(word.reverse_bits(), 4 * len);
        count += len;
        if len < 16 {
            break;
        }
    }
    count
}

/// The length of the `0x` that a group starts with, or 0.
fn prefix(text: &[u8]) -> usize {
    if matches!(text, [b'0', b'x' | b'X', digit, ..] if digit.is_ascii_hexdigit()) { 2 } else { 0 }
}
