//! The lines above the data of a text file: titles, a column's name, a header of events.

use std::io::Read;

use super::decode::{Decoder, LOOKAHEAD, first_line, words};
use super::{Cause, Fault, Parsed};

/// More lines of words than this are not a title but a file of something else.
const MAX_HEADINGS: usize = 32;
/// What programs write for a missing value, which must not pass for a column's name.
const MISSING: &[&[u8]] = &[b"nan", b"na", b"n/a", b"none", b"null", b"<na>", b"inf", b"infinity"];
const CELL_ERRORS: &[&[u8]] =
    &[b"#N/A", b"#DIV/0!", b"#VALUE!", b"#REF!", b"#NAME?", b"#NUM!", b"#NULL!"];
/// How the line starts that tells Excel a file's separator.
const EXCEL_SEPARATOR: &[u8] = b"sep=";
const BASIS: &[&[u8]] = &[b"basis", b"bases"];
/// Other columns of 0s and 1s that a laboratory saves beside the bits.
const NO_BITS: &[&[u8]] = &[b"intens", b"decoy", b"detected", b"error", b"match", b"mask"];

/// What a format's data looks like, so that none of it is skipped as a title.
pub(super) struct Data {
    pub(super) is_digit: fn(&u8) -> bool,
    pub(super) is_value: fn(&[u8]) -> bool,
}

/// Moves the cursor to the start of the first line that is no title or comment, and returns the
/// number of words in the last title. Whatever is in doubt is left for the parser to refuse.
pub(super) fn skip(
    text: &mut Decoder<impl Read>,
    data: &Data,
    out: &mut Parsed,
) -> Result<usize, Fault> {
    let (mut headings, mut columns, mut empty_cell) = (0, 0, None);
    loop {
        let rest = text.peek()?;
        let line = first_line(&rest[..rest.len().min(LOOKAHEAD)]);
        let comment = line.iter().position(|&byte| byte == b'#');
        let content = &line[..comment.unwrap_or(line.len())];
        let is_whole = line.len() < LOOKAHEAD || comment.is_some();
        let opens_list = is_blank(content) && content.contains(&b'[');
        if rest.is_empty() || !is_whole || opens_list || is_cell_error(&line[content.len()..]) {
            break;
        }
        if content == b"\"\"" {
            empty_cell.get_or_insert(text.line());
        } else if !is_blank(content) && !content.starts_with(EXCEL_SEPARATOR) {
            // Under a column's name, a word is more likely a damaged value than a second name.
            let may_follow = columns != 1 || mentions(content, &[b"bit", b"key"]);
            if headings == MAX_HEADINGS || !may_follow || !is_heading(content, data) {
                break;
            }
            headings += 1;
            empty_cell = None;
            columns = words(content).count();
            if columns == 1 && mentions(content, BASIS) {
                return Err(Cause::Events.on_line(text.line()));
            }
            if columns == 1 && mentions(content, NO_BITS) && !mentions(content, &[b"bit", b"key"]) {
                return Err(Cause::OtherColumn.on_line(text.line()));
            }
            if columns > 1 {
                out.warnings.push(format!("line {} was skipped as a title", text.line()));
            }
        }
        text.skip_line()?;
        let line_end = text.peek()?.len().min(1);
        text.consume(line_end);
    }
    out.warnings.extend(empty_cell.map(empty_cell_warning));
    Ok(columns)
}

/// Whether `text` starts with a spreadsheet's error, which would pass for a comment.
pub(super) fn is_cell_error(text: &[u8]) -> bool {
    CELL_ERRORS.iter().any(|error| text.starts_with(error))
}

/// The warning for a line of just `""`, which CSV writers use both for an empty row and for a
/// missing value.
pub(super) fn empty_cell_warning(line: u64) -> String {
    format!("rows of one empty cell were skipped, from line {line} on; a bit may be missing")
}

/// The line of a table's header that names a basis column, if the start of `text` has one.
pub(super) fn events_header(text: &[u8]) -> Option<u64> {
    let filled = |(line, _): &(&[u8], u64)| !is_blank(line);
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
        if is_table && words(row).count() > 1 && mentions(header, BASIS) {
            return Some(number);
        }
    }
    None
}

fn is_heading(line: &[u8], data: &Data) -> bool {
    if line.iter().any(|&b| b.is_ascii_control() && b != b'\t') {
        return false;
    }
    let Some(first) = words(line).next() else { return false };
    let is_numeral = str::from_utf8(first).is_ok_and(|word| word.chars().all(char::is_numeric));
    let worded = ((first[0].is_ascii_alphabetic() || !first[0].is_ascii()) && !is_numeral)
        || longest_run(line.iter().map(u8::is_ascii_alphabetic)) >= 3;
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

fn is_blank(line: &[u8]) -> bool {
    words(line).next().is_none()
}

pub(super) fn mentions(line: &[u8], names: &[&[u8]]) -> bool {
    names.iter().any(|name| line.windows(name.len()).any(|part| part.eq_ignore_ascii_case(name)))
}

fn longest_run(flags: impl Iterator<Item = bool>) -> usize {
    let runs = flags.scan(0, |run, flag| {
        *run = if flag { *run + 1 } else { 0 };
        Some(*run)
    });
    runs.max().unwrap_or(0)
}
