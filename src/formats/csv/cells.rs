//! The values in a row of events.

use std::str::FromStr;

use crate::Cause;
use crate::spelling::spelled_bit;
use qdistill_core::events::{Basis, MAX_INDEX};

const INTENSITY_NAMES: [&[u8]; 3] = [b"signal", b"decoy", b"vacuum"];

/// What pandas, R, MATLAB and Python write for a value that is not there.
const MISSING: [&[u8]; 8] = [b"", b"na", b"nan", b"<na>", b"none", b"null", b"n/a", b"missing"];

/// The words for basis Z and for X.
#[derive(Debug, Clone)]
pub struct BasisLabels([String; 2]);

/// A text that is not two different words with a comma between them.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("give two different words, as in HV,DA")]
pub struct InvalidBasisLabels;

impl FromStr for BasisLabels {
    type Err = InvalidBasisLabels;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.split(',').map(str::trim).collect::<Vec<_>>()[..] {
            [z, x] if !z.is_empty() && !x.is_empty() && !is_same(z.as_bytes(), x.as_bytes()) => {
                Ok(Self([z, x].map(String::from)))
            }
            _ => Err(InvalidBasisLabels),
        }
    }
}

fn is_same(cell: &[u8], label: &[u8]) -> bool {
    cell.eq_ignore_ascii_case(label)
        || digits(label).is_some_and(|number| whole_number(cell) == Some(number))
}

pub(super) fn basis(cell: &[u8], labels: Option<&BasisLabels>) -> Result<Basis, Cause> {
    let (found, cause) = match labels {
        Some(BasisLabels(labels)) => (
            labels.iter().position(|label| is_same(cell, label.as_bytes())),
            Cause::UnlabelledBasis,
        ),
        None => (
            Basis::spelled(cell)
                .map(|basis| basis as usize)
                .or_else(|| Some(whole_number(cell)? as usize)),
            Cause::EventBasis,
        ),
    };
    let found = found.and_then(|place| Basis::BOTH.get(place).copied());
    found.ok_or_else(|| if cell.eq_ignore_ascii_case(b"both") { Cause::CrossClick } else { cause })
}

/// Whether Bob's cell says that he detected nothing.
#[inline]
pub(super) fn is_missing(cell: &[u8]) -> bool {
    !matches!(cell, [b'0' | b'1'])
        && (MISSING.iter().any(|word| word.eq_ignore_ascii_case(cell))
            || cell.strip_prefix(b"-").and_then(whole_number) == Some(1))
}

pub(crate) fn index(cell: &[u8]) -> Result<u64, Cause> {
    // In 1.000 or 1,000 the mark may as well set off thousands.
    let is_grouped = matches!(cell, [_, .., b'.' | b',', b'0'..=b'9', b'0'..=b'9', b'0'..=b'9']);
    whole_number(cell).filter(|&index| index <= MAX_INDEX && !is_grouped).ok_or(Cause::EventIndex)
}

pub(super) fn bit(cell: &[u8]) -> Option<bool> {
    let number = whole_number(cell).filter(|&number| number < 2);
    number.map(|number| number == 1).or_else(|| spelled_bit(cell))
}

pub(super) fn intensity(cell: &[u8], last: u8) -> Result<u8, Cause> {
    let named = || INTENSITY_NAMES.iter().position(|name| name.eq_ignore_ascii_case(cell));
    let level = whole_number(cell).or_else(|| named().map(|level| level as u64));
    level
        .filter(|&level| level <= last.into())
        .map(|level| level as u8)
        .ok_or(Cause::EventIntensity(last))
}

/// Reads a whole number. It may be written as a float, such as `12.0` or `1.20e+01`, if no digit
/// was rounded away.
#[inline]
pub(crate) fn whole_number(cell: &[u8]) -> Option<u64> {
    digits(cell).or_else(|| whole_float(cell))
}

#[cold]
fn whole_float(cell: &[u8]) -> Option<u64> {
    let mut parts = cell.splitn(2, |byte| byte.eq_ignore_ascii_case(&b'e'));
    let mut mantissa = parts.next()?.splitn(2, |byte| b".,".contains(byte));
    let exponent = parts.next().map_or(Some(0), |e| digits(e.strip_prefix(b"+").unwrap_or(e)))?;
    let whole = digits(mantissa.next()?)?;
    let fraction = mantissa.next().unwrap_or_default();
    let Some((shifted, rest)) = fraction.split_at_checked(usize::try_from(exponent).ok()?) else {
        // R writes a round number with an exponent wherever that is shorter. One that was rounded
        // would have more digits.
        let scale = 10u64.checked_pow(u32::try_from(exponent - fraction.len() as u64).ok()?)?;
        let is_shorter =
            cell.contains(&b'e') && (1..10).contains(&whole) && cell.len() as u64 <= exponent;
        return append_digits(whole, fraction)?
            .checked_mul(scale)
            .filter(|&number| is_shorter && number < 1 << 53);
    };
    let number = append_digits(whole, shifted)?;
    // From 2^53 up, a float no longer holds every whole number.
    (number < 1 << 53 && rest.iter().all(|&digit| digit == b'0')).then_some(number)
}

fn digits(cell: &[u8]) -> Option<u64> {
    append_digits(0, cell).filter(|_| !cell.is_empty())
}

fn append_digits(number: u64, digits: &[u8]) -> Option<u64> {
    digits.iter().try_fold(number, |number, &digit| {
        number.checked_mul(10)?.checked_add(char::from(digit).to_digit(10)?.into())
    })
}
