//! The `text` format: cells of 0s and 1s between spaces, commas, semicolons and line ends.

use std::io::Read;

use super::account::{Reason, listed};
use super::binary::push_digits;
use super::decode::{Decoder, LOOKAHEAD, first_line, padding, separator, word_len, words};
use super::heading::{self, Syntax};
use super::layout::{Gap, Layout};
use super::lines::Lines;
use super::spelling::{is_bit, spelled_bit};
use super::{Cause, Fault, Parsed, guess};
use qdistill_core::bits::Builder;

const SYNTAX: Syntax = Syntax {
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
    let mut lines = Lines::new(SYNTAX.is_value);
    let names = heading::skip(&mut text, &SYNTAX, &mut lines)?;
    let row = first_line(text.peek()?);
    let is_table = names.len() > 1 && words(row).count() == names.len();
    if is_table && !row.iter().any(|byte| b"[#".contains(byte)) {
        return Err(Cause::NamedTable(listed(&names)).on_line(text.line()));
    }
    read_cells(&mut text, &mut lines, out).map_err(|cause| cause.on_line(text.line()))?;
    lines.finish(&mut text, &mut out.ledger);
    // Hex digits that start with a letter pass for a title.
    if out.bits.len() == 0 && !names.is_empty() { Err(Cause::Empty.into()) } else { Ok(()) }
}

/// Replaces the fault of a file that was not understood by a more helpful one, if its start
/// suggests what it holds.
pub(super) fn explain(fault: Fault, head: &[u8]) -> Fault {
    let mut decoder = Decoder::new(head);
    let Ok(text) = decoder.peek() else { return fault };
    if let Some(cause) = guess::as_tags(text) {
        return cause.into();
    }
    if !matches!(fault.cause, Cause::Empty | Cause::NotBit(_)) {
        return fault;
    }
    if let Some(cause) = guess::as_letters(text) {
        return cause.into();
    }
    let text = text.trim_ascii();
    let is_first = matches!(fault.cause, Cause::NotBit(1));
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

fn read_cells(
    text: &mut Decoder<impl Read>,
    lines: &mut Lines,
    out: &mut Parsed,
) -> Result<(), Cause> {
    let mut layout = Layout::default();
    loop {
        let ahead = text.peek()?.first_chunk().copied();
        let (gap, plain_len) = read_gap(text, &mut layout, lines)?;
        if plain_len.is_none()
            && let Some(len) = closing_call(text.peek()?)
        {
            for _ in text.peek()?.iter().filter(|&&byte| byte == b'\n') {
                lines.end_line();
            }
            text.consume(len);
        }
        if text.peek()?.is_empty() {
            return layout.finish(&mut out.ledger);
        }
        layout.gap(gap)?;
        layout.cell(read_cell(text, out)?)?;
        lines.bits();
        if let (Some(ahead), Some(len @ 1..=6), true) = (ahead, plain_len, layout.is_steady(gap)) {
            let count = push_repeats(&mut out.bits, text.peek()?, ahead, len);
            text.consume(count * (len + 1));
            layout.repeat(gap, count);
            let line_ends = ahead[..len].iter().filter(|&&byte| byte == b'\n').count();
            lines.repeat(count as u64, line_ends as u64);
        }
        out.check_room(0)?;
    }
}

/// Moves to the next cell. Also returns the gap's length, if it is ASCII with no bracket, comment
/// or empty cell.
fn read_gap(
    text: &mut Decoder<impl Read>,
    layout: &mut Layout,
    lines: &mut Lines,
) -> Result<(Gap, Option<usize>), Cause> {
    let mut gap = Gap::default();
    let mut len = 0usize;
    let mut plain = true;
    loop {
        let rest = text.peek()?;
        let mut step = 1;
        match rest.first() {
            // CSV writers use this line both for an empty row and for a missing value.
            Some(b'"') if gap.new_line && rest.starts_with(b"\"\"\n") => {
                lines.other(Reason::MissingValue, text.line());
                plain = false;
            }
            Some(b'\n') => {
                gap = Gap { new_line: true, ..Gap::default() };
                lines.end_line();
            }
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
                lines.comment(text)?;
                step = 0;
                plain = false;
            }
            _ => {
                step = padding(rest);
                if step == 0 {
                    return Ok((gap, plain.then_some(len)));
                }
                plain &= step == 1;
            }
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
    let mut rest = text;
    let mut count = 0;
    let mut word = 0;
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
