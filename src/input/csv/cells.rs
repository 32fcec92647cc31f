//! The values in a row of events.

use super::{Header, Row};
use crate::events::{Basis, Event, MAX_INDEX, Side};
use crate::input::Cause;
use crate::input::text::spelled_bit;

const INTENSITY_NAMES: [&[u8]; 3] = [b"signal", b"decoy", b"vacuum"];

/// `None` for a pulse that Bob did not detect.
pub(super) fn event(row: &Row, header: &Header, side: Side) -> Result<Option<Event>, Cause> {
    let cell = row.cell(header.bit);
    let is_double = cell.eq_ignore_ascii_case(b"both");
    let is_cross = || row.cell(header.basis).eq_ignore_ascii_case(b"both");
    // A device may well log no bit for it, or call it no detection.
    if side.is_passive && is_cross() {
        return Ok(Some(Event::new(false, Basis::Z, Event::CROSS_CLICK)));
    }
    if let Some(flag) = header.detected.map(|column| row.cell(column)) {
        match (bit(flag), cell.is_empty()) {
            // Whatever such a row has for a bit, the device made it up.
            (Some(false), _) if !is_double => return Ok(None),
            (None, true) if flag.is_empty() => return Ok(None),
            (Some(true), false) => {}
            _ => return Err(Cause::Detected),
        }
    }
    if side.sends && (cell.is_empty() || is_double) {
        return Err(Cause::UnsentBit);
    }
    if cell.is_empty() {
        return Ok(None);
    }
    let bit = if is_double { false } else { bit(cell).ok_or(Cause::EventBit)? };
    let cell = row.cell(header.basis);
    let basis =
        Basis::spelled(cell).or_else(|| Basis::BOTH.get(whole_number(cell)? as usize).copied());
    let basis =
        basis.ok_or_else(|| if is_cross() { Cause::CrossClick } else { Cause::EventBasis })?;
    let level = match header.intensity {
        Some(column) => intensity(row.cell(column), side.last_intensity())?,
        None if is_double => Event::DOUBLE_CLICK,
        None => 0,
    };
    Ok(Some(Event::new(bit, basis, level)))
}

pub(super) fn index(cell: &[u8]) -> Result<u64, Cause> {
    // In 1.000 or 1,000 the mark may as well set off thousands.
    let is_grouped = matches!(cell, [_, .., b'.' | b',', b'0'..=b'9', b'0'..=b'9', b'0'..=b'9']);
    whole_number(cell).filter(|&index| index <= MAX_INDEX && !is_grouped).ok_or(Cause::EventIndex)
}

fn bit(cell: &[u8]) -> Option<bool> {
    let number = whole_number(cell).filter(|&number| number < 2);
    number.map(|number| number == 1).or_else(|| spelled_bit(cell))
}

fn intensity(cell: &[u8], last: u8) -> Result<u8, Cause> {
    let named = || INTENSITY_NAMES.iter().position(|name| name.eq_ignore_ascii_case(cell));
    let level = whole_number(cell).or_else(|| named().map(|level| level as u64));
    level
        .filter(|&level| level <= last.into())
        .map(|level| level as u8)
        .ok_or(Cause::EventIntensity(last))
}

/// A whole number, also as a float such as `12.0` or `1.20e+01`, if no digit was rounded away.
#[inline]
pub(super) fn whole_number(cell: &[u8]) -> Option<u64> {
    digits(cell).or_else(|| whole_float(cell))
}

#[cold]
fn whole_float(cell: &[u8]) -> Option<u64> {
    let mut parts = cell.splitn(2, |byte| byte.eq_ignore_ascii_case(&b'e'));
    let mut mantissa = parts.next()?.splitn(2, |byte| b".,".contains(byte));
    let exponent = parts.next().map_or(Some(0), |e| digits(e.strip_prefix(b"+").unwrap_or(e)))?;
    let (whole, fraction) = (digits(mantissa.next()?)?, mantissa.next().unwrap_or_default());
    let (shifted, rest) = fraction.split_at_checked(usize::try_from(exponent).ok()?)?;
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
