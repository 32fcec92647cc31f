//! The `text` format: cells of 0s and 1s between spaces, commas, semicolons and line ends.

use std::io::Read;

use super::binary::push_digits;
use super::decode::{Decoder, LOOKAHEAD, first_line, padding, separator, word_len, words};
use super::heading::{self, Data, empty_cell_warning, is_cell_error};
use super::layout::{Gap, Layout};
use super::{Cause, Fault, Parsed};
use crate::bits::Builder;

const DATA: Data = Data {
    is_digit: is_bit,
    is_value: |word| word.iter().all(is_bit) || spelled_bit(word).is_some(),
};
/// How NumPy's `repr` of an array starts.
const NUMPY_CALL: &[u8] = b"array([";
/// No spelling of one bit is longer.
const MAX_WORD: usize = LOOKAHEAD / 8;

pub(super) fn parse(reader: impl Read, out: &mut Parsed) -> Result<(), Fault> {
    let mut text = Decoder::new(reader);
    if text.peek()?.starts_with(NUMPY_CALL) {
        text.consume(NUMPY_CALL.len() - 1);
    }
    let columns = heading::skip(&mut text, &DATA, out)?;
    let row = first_line(text.peek()?);
    if columns > 1 && words(row).count() == columns && !row.iter().any(|b| b"[#".contains(b)) {
        return Err(Cause::Table.on_line(text.line()));
    }
    read_cells(&mut text, out).map_err(|cause| cause.on_line(text.line()))?;
    // Hex digits that start with a letter pass for a title.
    if out.bits.len() == 0 && columns > 0 { Err(Cause::Empty.into()) } else { Ok(()) }
}

/// Puts a better cause in place of a first line that was not understood.
pub(super) fn explain(fault: Fault, head: &[u8]) -> Fault {
    let mut decoder = Decoder::new(head);
    let (Cause::Empty | Cause::NotBit(_), Ok(text)) = (&fault.cause, decoder.peek()) else {
        return fault;
    };
    let (text, is_first) = (text.trim_ascii(), matches!(fault.cause, Cause::NotBit(1)));
    let line = first_line(text);
    let after_label =
        line.iter().take(MAX_WORD).position(|byte| b":=".contains(byte)).map(|at| &line[at + 1..]);
    let cause = if text.starts_with(b"{") {
        Cause::JsonObject
    } else if is_first
        && after_label.is_some_and(|rest| {
            words(rest).flatten().take(16).filter(|byte| is_bit(byte)).count() == 16
        })
    {
        Cause::Label
    } else if is_hex(text) {
        Cause::LooksHex
    } else {
        return fault;
    };
    Fault { cause, ..fault }
}

/// Whether there are only hex digits, and letters as often as random ones have them.
fn is_hex(text: &[u8]) -> bool {
    let digits = || words(text).flatten();
    let letters = digits().filter(|byte| byte.is_ascii_alphabetic()).count();
    digits().all(u8::is_ascii_hexdigit) && letters >= 8 && 4 * letters > digits().count()
}

/// The length of what ends NumPy's `repr` of an array, such as `dtype=uint8)`, if that is all of `rest`.
fn closing_call(rest: &[u8]) -> Option<usize> {
    let call = rest.trim_ascii_end();
    let is_tail = call == b")"
        || (call.ends_with(b")") && (call.starts_with(b"dtype=") || call.starts_with(b"shape=")));
    (is_tail && rest.len() < MAX_WORD && !call.contains(&b'[')).then_some(rest.len())
}

fn read_cells(text: &mut Decoder<impl Read>, out: &mut Parsed) -> Result<(), Cause> {
    let (mut layout, mut empty_cell) = (Layout::default(), None);
    loop {
        let ahead = text.peek()?.first_chunk().copied();
        let (gap, plain_len) = read_gap(text, &mut layout, &mut empty_cell)?;
        if plain_len.is_none()
            && let Some(len) = closing_call(text.peek()?)
        {
            text.consume(len);
        }
        if text.peek()?.is_empty() {
            out.warnings.extend(layout.finish()?);
            out.warnings.extend(empty_cell.map(empty_cell_warning));
            return Ok(());
        }
        layout.gap(gap)?;
        layout.cell(read_cell(text, out)?)?;
        if let (Some(ahead), Some(len @ 1..=6), true) = (ahead, plain_len, layout.is_steady(gap)) {
            let count = push_repeats(&mut out.bits, text.peek()?, ahead, len);
            text.consume(count * (len + 1));
            layout.repeat(gap, count);
        }
        out.check_room(0)?;
    }
}

/// Moves to the next cell. Also returns the gap's length, if it is ASCII with no bracket or comment.
fn read_gap(
    text: &mut Decoder<impl Read>,
    layout: &mut Layout,
    empty_cell: &mut Option<u64>,
) -> Result<(Gap, Option<usize>), Cause> {
    let (mut gap, mut len, mut plain) = (Gap::default(), 0usize, true);
    loop {
        let rest = text.peek()?;
        let mut step = 1;
        match rest.first() {
            Some(b'#') if is_cell_error(rest) => return Err(Cause::EmptyCell),
            Some(b'"') if gap.new_line && rest.starts_with(b"\"\"\n") => {
                empty_cell.get_or_insert(text.line());
            }
            Some(b'\n') => gap = Gap { new_line: true, ..Gap::default() },
            Some(&mark @ (b',' | b';')) => {
                gap = Gap { marks: gap.marks.saturating_add(1), mark, ..gap };
            }
            Some(b'[') => {
                layout.open_list();
                plain = false;
            }
            Some(b']') => {
                layout.close_list()?;
                plain = false;
            }
            Some(b'#') => {
                text.skip_line()?;
                (step, plain) = (0, false);
            }
            _ => match padding(rest) {
                0 => return Ok((gap, plain.then_some(len))),
                bytes => (step, plain) = (bytes, plain && bytes == 1),
            },
        }
        text.consume(step);
        len = len.saturating_add(step);
    }
}

/// Appends a run of digits or one spelled bit, and returns the number of bits.
fn read_cell(text: &mut Decoder<impl Read>, out: &mut Parsed) -> Result<usize, Cause> {
    let before = out.bits.len();
    let rest = text.peek()?;
    if !rest.first_chunk::<2>().is_some_and(|pair| pair.iter().all(is_bit)) {
        let word = &rest[..word_len(&rest[..rest.len().min(MAX_WORD)])];
        let bit = spelled_bit(word).filter(|_| word.len() < MAX_WORD).ok_or_else(|| {
            if word == b"..." { Cause::Ellipsis } else { Cause::NotBit(before + 1) }
        })?;
        out.bits.push(bit);
        let len = word.len();
        text.consume(len);
        return Ok(1);
    }
    loop {
        let rest = text.peek()?;
        if !rest.first().is_some_and(is_bit) {
            let ended = rest.is_empty() || separator(rest) > 0;
            let len = out.bits.len();
            return if ended { Ok(len - before) } else { Err(Cause::NotBit(len + 1)) };
        }
        let count = push_digits(&mut out.bits, rest, b'0');
        text.consume(count);
        out.check_room(0)?;
    }
}

/// The fast path for separated bits: appends the digits for as long as `text` repeats a gap, the
/// first `len` bytes of `model`, and one digit. Returns their number.
fn push_repeats(bits: &mut Builder, text: &[u8], model: [u8; 8], len: usize) -> usize {
    // The start of the next gap is compared too, since it proves that the digit stands alone.
    let gap = u64::from_le_bytes(model) & ((1 << (8 * len)) - 1);
    let expected = gap | u64::from_le_bytes([b'0', model[0], 0, 0, 0, 0, 0, 0]) << (8 * len);
    let compared = u64::MAX >> (8 * (6 - len)) & !(1 << (8 * len));
    let (mut rest, mut count, mut word) = (text, 0, 0);
    while let Some(bytes) = rest.first_chunk().map(|bytes| u64::from_le_bytes(*bytes))
        && bytes & compared == expected
    {
        word |= (bytes >> (8 * len) & 1) << (count % 64);
        count += 1;
        if count % 64 == 0 {
            bits.push_word(std::mem::take(&mut word), 64);
        }
        rest = &rest[len + 1..];
    }
    bits.push_word(word, count % 64);
    count
}

fn is_bit(byte: &u8) -> bool {
    byte & !1 == b'0'
}

/// One bit as programs print it: `1`, `1.`, `1.000e+00`, `True`, `np.int64(1)` or `np.True_`.
pub(super) fn spelled_bit(word: &[u8]) -> Option<bool> {
    let word = match word.strip_prefix(b"np.") {
        Some([inner @ .., b'_']) => inner,
        Some([call @ .., b')']) => call.splitn(2, |&byte| byte == b'(').nth(1)?,
        _ => word,
    };
    match word {
        [digit, tail @ ..] if is_bit(digit) => changes_nothing(tail).then_some(digit & 1 == 1),
        [b'-', b'0', tail @ ..] => changes_nothing(tail).then_some(false),
        _ if word.eq_ignore_ascii_case(b"true") => Some(true),
        _ => word.eq_ignore_ascii_case(b"false").then_some(false),
    }
}

/// Whether a number's fraction and exponent are both zero or absent.
fn changes_nothing(tail: &[u8]) -> bool {
    let zeros = |digits: &[u8]| digits.iter().take_while(|&&byte| byte == b'0').count();
    let exponent = tail.strip_prefix(b".").map_or(tail, |fraction| &fraction[zeros(fraction)..]);
    match exponent {
        [] => true,
        [b'e' | b'E', b'+' | b'-', digits @ ..] | [b'e' | b'E', digits @ ..] => {
            !digits.is_empty() && zeros(digits) == digits.len()
        }
        _ => false,
    }
}
