//! The lines above the data of a text file: titles, a column's name, a header of events.

use std::io::Read;

use zeroize::Zeroizing;

use super::decode::{Decoder, LOOKAHEAD, first_line, padding, words};
use super::{Cause, Fault, Parsed};

/// More lines of words than this are not a title but a file of something else.
const MAX_HEADINGS: usize = 32;
/// What programs write for a missing value, which must not pass for a column's name.
const MISSING: [&[u8]; 6] = [b"nan", b"na", b"n/a", b"none", b"null", b"<na>"];

/// What a format's data looks like, so that none of it is skipped as a title.
pub(super) struct Data {
    pub(super) is_digit: fn(&u8) -> bool,
    pub(super) is_value: fn(&[u8]) -> bool,
}

/// Moves the cursor to the first line that is no title or comment, and returns the number of words
/// in the last title. Whatever is in doubt is left for the parser to refuse.
pub(super) fn skip(
    text: &mut Decoder<impl Read>,
    data: &Data,
    out: &mut Parsed,
) -> Result<usize, Fault> {
    let (mut headings, mut columns) = (0, 0);
    loop {
        let rest = text.peek()?;
        let blank = padding(rest).max(matches!(rest, [b'\n' | b',' | b';', ..]).into());
        if blank > 0 {
            text.consume(blank);
            continue;
        }
        if !rest.starts_with(b"#") {
            let line = first_line(rest);
            if headings == MAX_HEADINGS || !is_heading(line, data) {
                return Ok(columns);
            }
            headings += 1;
            columns = words(line).count();
            if columns == 1 && names_basis(line) {
                return Err(Cause::Events.on_line(text.line()));
            }
            if columns > 1 {
                out.warnings.push(format!("line {} was skipped as a title", text.line()));
            }
        }
        text.skip_line()?;
    }
}

/// The line of a table's header that names a basis column, if the start of `text` has one.
pub(super) fn events_header(text: &[u8]) -> Option<u64> {
    let filled = |(line, _): &(&[u8], u64)| words(line).next().is_some();
    let lines = text.split(|&byte| byte == b'\n').zip(1..).filter(filled);
    let mut lines = lines.take(8 * MAX_HEADINGS).peekable();
    while let Some((header, number)) = lines.next() {
        let (row, _) = lines.peek()?;
        // A title may speak of a basis too, but the row under it has another shape.
        let cells = |line: &[u8], mark: u8| line.split(|&byte| byte == mark).count();
        let marked = |mark| cells(row, mark) > 1 && cells(row, mark) == cells(header, mark);
        let aligned = words(row).count() == words(header).count();
        let is_row = !row.starts_with(b"#") && words(row).any(|word| word[0].is_ascii_digit());
        let is_table = is_row && (aligned || b",;\t".iter().copied().any(marked));
        if is_table && words(row).count() > 1 && names_basis(header) {
            return Some(number);
        }
    }
    None
}

fn is_heading(line: &[u8], data: &Data) -> bool {
    let is_letter = |byte: &u8| byte.is_ascii_alphabetic() || !byte.is_ascii();
    if line.len() >= LOOKAHEAD || line.iter().any(|&b| b.is_ascii_control() && b != b'\t') {
        return false;
    }
    let Some(first) = words(line).next() else { return false };
    let worded = is_letter(&first[0]) || longest_run(line.iter().map(is_letter)) >= 3;
    // A value with a typing error is no title.
    let digits = first.iter().filter(|byte| (data.is_digit)(byte)).count();
    let is_mistyped = 4 * digits >= 3 * first.len() && first.iter().any(u8::is_ascii_digit);
    worded
        && !is_mistyped
        && !(data.is_value)(first)
        && !MISSING.iter().any(|word| word.eq_ignore_ascii_case(first))
        && longest_run(line.iter().map(data.is_digit)) < 12
        && longest_run(words(line).map(data.is_value)) < 4
}

fn names_basis(line: &[u8]) -> bool {
    let lower = Zeroizing::new(line.to_ascii_lowercase());
    lower.windows(5).any(|word| word == b"basis" || word == b"bases")
}

fn longest_run(flags: impl Iterator<Item = bool>) -> usize {
    let runs = flags.scan(0, |run, flag| {
        *run = if flag { *run + 1 } else { 0 };
        Some(*run)
    });
    runs.max().unwrap_or(0)
}
