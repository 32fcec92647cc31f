//! The lines above the data of a text file: titles, a column's name, a header of events.

use std::io::Read;

use super::account::Reason;
use super::comments::{is_cell_error, octave_variable};
use super::decode::{Decoder, LOOKAHEAD, first_line, words};
use super::lines::Lines;
use super::names::{BASIS, BITS, check_name, mentions};
use super::{Cause, Fault};

/// More lines of words than this are not a title but a file of something else.
const MAX_HEADINGS: usize = 32;
/// What programs write for a missing value, which must not pass for a column's name.
const MISSING: &[&[u8]] = &[b"nan", b"na", b"n/a", b"none", b"null", b"<na>", b"inf", b"infinity"];
/// The start of the line that tells Excel a file's separator.
const EXCEL_SEPARATOR: &[u8] = b"sep=";
/// Octave writes the lengths of an array of booleans or integers on the line after this one.
const OCTAVE_LENGTHS: &[u8] = b"# ndims: 2\n";

/// What a format's data looks like, so that none of it is skipped as a title.
pub(super) struct Syntax {
    pub(super) is_digit: fn(&u8) -> bool,
    pub(super) is_value: fn(&[u8]) -> bool,
}

/// Moves the cursor to the start of the first line that is no title or comment, and returns the
/// words of the last title. Whatever is in doubt is left for the parser to refuse.
pub(super) fn skip(
    text: &mut Decoder<impl Read>,
    data: &Syntax,
    lines: &mut Lines,
) -> Result<Vec<String>, Fault> {
    let mut headings = 0;
    let mut names = Vec::new();
    let mut are_lengths = false;
    loop {
        let number = text.line();
        let rest = text.peek()?;
        let line = first_line(&rest[..rest.len().min(LOOKAHEAD)]);
        let comment = line.iter().position(|&byte| byte == b'#');
        let content = &line[..comment.unwrap_or(line.len())];
        let is_whole = line.len() < LOOKAHEAD || comment.is_some();
        let opens_list = is_blank(content) && content.contains(&b'[');
        if rest.is_empty() || !is_whole || opens_list || is_cell_error(&line[content.len()..]) {
            return Ok(names);
        }
        if let Some(name) = octave_variable(rest) {
            check_name(&name).map_err(|cause| cause.on_line(number))?;
        }
        let is_vector = are_lengths && words(content).any(|length| length == b"1");
        are_lengths = rest.starts_with(OCTAVE_LENGTHS);
        if is_vector || content.starts_with(EXCEL_SEPARATOR) {
            lines.other(Reason::Header, number);
        } else if !is_blank(content) {
            // Under a column's name, a word is more likely a damaged value than a second name.
            let may_follow = names.len() != 1 || mentions(content, BITS);
            if headings == MAX_HEADINGS || !may_follow || !is_heading(content, data) {
                return Ok(names);
            }
            headings += 1;
            names = words(content).map(|word| String::from_utf8_lossy(word).into_owned()).collect();
            if names.len() == 1 && mentions(content, BASIS) {
                return Err(Cause::Events.on_line(number));
            }
            if let [name] = &names[..] {
                check_name(name).map_err(|cause| cause.on_line(number))?;
            }
            lines.other(if names.len() == 1 { Reason::Header } else { Reason::Title }, number);
        }
        let before_comment = content.len();
        text.consume(before_comment);
        if comment.is_some() {
            lines.comment(text).map_err(|cause| cause.on_line(number))?;
        }
        if !text.peek()?.is_empty() {
            text.consume(1);
            lines.end_line();
        }
    }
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

fn is_heading(line: &[u8], data: &Syntax) -> bool {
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

fn longest_run(flags: impl Iterator<Item = bool>) -> usize {
    let runs = flags.scan(0, |run, flag| {
        *run = if flag { *run + 1 } else { 0 };
        Some(*run)
    });
    runs.max().unwrap_or(0)
}
