//! What a header, an array's name or a comment says that the data is.

use super::Cause;

pub(super) const BITS: &[&[u8]] = &[b"bit", b"key"];
pub(super) const BASIS: &[&[u8]] = &[b"basis", b"bases"];
/// Other columns of 0s and 1s that a laboratory saves beside the bits.
const NO_BITS: &[&[u8]] = &[b"intens", b"decoy", b"detected", b"error", b"match", b"mask"];

/// Refuses to read as bits a column, array or variable that is named for something else.
pub(super) fn check_name(name: &str) -> Result<(), Cause> {
    match names_other_data(name.as_bytes()) {
        true if mentions(name.as_bytes(), BASIS) => Err(Cause::Events),
        true => Err(Cause::OtherColumn),
        false => Ok(()),
    }
}

/// Whether these words speak of bases, intensities or the like, and not of bits.
pub(super) fn names_other_data(words: &[u8]) -> bool {
    (mentions(words, BASIS) || mentions(words, NO_BITS)) && !mentions(words, BITS)
}

pub(super) fn mentions(line: &[u8], names: &[&[u8]]) -> bool {
    names.iter().any(|name| line.windows(name.len()).any(|part| part.eq_ignore_ascii_case(name)))
}
