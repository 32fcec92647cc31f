//! Lines that begin with `#`. Most are comments, but spreadsheets write their errors so, and Octave
//! begins each of its variables with some.

use super::Cause;
use super::account::quoted;
use super::decode::first_line;

/// "Not available" in the languages that spell it with no `/`, `!` or `?`.
const NOT_AVAILABLE: [&str; 9] =
    ["NV", "NA", "ND", "YOK", "BRAK", "HIÁNYZIK", "NENÍ_K_DISPOZICI", "NEDOSTUPNÝ", "GETTING_DATA"];
/// No spreadsheet's error is longer.
const MAX_ERROR_BYTES: usize = 32;
const OCTAVE_NAME: &[u8] = b"# name: ";

/// Follows the variables of a file that Octave saved as text, whose values must never be joined.
#[derive(Default)]
pub(super) struct Variables {
    first: Option<String>,
}

impl Variables {
    /// Looks at text that begins with a comment, and refuses a second variable.
    pub(super) fn note(&mut self, text: &[u8]) -> Result<(), Cause> {
        let Some(name) = octave_variable(text) else { return Ok(()) };
        match self.first.replace(name.clone()) {
            Some(first) => Err(Cause::Variables(format!("{}, {}", quoted(&first), quoted(&name)))),
            None => Ok(()),
        }
    }

    /// Does the same for each line of the start of a file.
    pub(super) fn note_all(&mut self, text: &[u8]) -> Result<(), Cause> {
        let mut rest = text;
        while !rest.is_empty() {
            self.note(rest)?;
            rest = rest.get(first_line(rest).len() + 1..).unwrap_or_default();
        }
        Ok(())
    }
}

/// The name of the variable that `text` begins, if it has Octave's line for a name and then that for a type.
pub(super) fn octave_variable(text: &[u8]) -> Option<String> {
    let rest = text.strip_prefix(OCTAVE_NAME)?;
    let name = first_line(rest);
    rest[name.len()..]
        .starts_with(b"\n# type: ")
        .then(|| String::from_utf8_lossy(name).into_owned())
}

/// Whether `text` starts with a spreadsheet's error in any language, such as `#N/A`, `#NV` or `#¡VALOR!`.
pub(super) fn is_cell_error(text: &[u8]) -> bool {
    let Some(rest) = text.strip_prefix(b"#") else { return false };
    let word = first_word(&rest[..rest.len().min(MAX_ERROR_BYTES)]);
    let is_capitals =
        word.first().is_some_and(|byte| byte.is_ascii_uppercase() || !byte.is_ascii())
            && !word.iter().any(u8::is_ascii_lowercase);
    let is_abbreviation =
        word.len() <= 5 && word.contains(&b'/') && !word.iter().any(u8::is_ascii_digit);
    is_capitals
        && (matches!(word.last(), Some(b'!' | b'?'))
            || is_abbreviation
            || NOT_AVAILABLE.iter().any(|known| known.as_bytes() == word))
}

/// Whether `text` starts with the `####` that a spreadsheet shows for a number that is wider than its column.
pub(super) fn is_hashes(text: &[u8]) -> bool {
    let word = first_word(text);
    word.len() > 1 && word.iter().all(|&byte| byte == b'#')
}

fn first_word(text: &[u8]) -> &[u8] {
    text.split(|byte| b" \t\n,;|\"".contains(byte)).next().unwrap_or_default()
}
