//! Reads one row of a table as an event.

use super::cells::{self, bit, intensity, is_missing};
use super::header::Header;
use super::rows::Row;
use crate::{Cause, Reading};
use qdistill_core::events::{Basis, Event};

/// Gives `None` for a pulse that Bob did not detect. `basis` is the basis's column.
pub(super) fn read(
    row: &Row,
    header: &Header,
    basis: usize,
    reading: &Reading,
) -> Result<Option<Event>, Cause> {
    let cell = row.cell(header.bit);
    let basis = row.cell(basis);
    let side = reading.side;
    let [doubled, crossed] =
        header.clicks.map(|column| match column.map(|column| row.cell(column)) {
            Some(flag) if !is_missing(flag) => bit(flag).ok_or(Cause::ClickFlag),
            _ => Ok(false),
        });
    let is_double = doubled? || cell.eq_ignore_ascii_case(b"both");
    let is_missed = !is_double && is_missing(cell);
    let basis = if crossed? { b"both" } else { basis };
    // For a cross click, a device may well log no bit, or call it no detection.
    if side.is_passive && basis.eq_ignore_ascii_case(b"both") {
        return Ok(Some(Event::new(false, Basis::Z, Event::CROSS_CLICK)));
    }
    if let Some(flag) = header.detected.map(|column| row.cell(column)) {
        match (bit(flag), is_missed) {
            // Whatever such a row has for a bit, the device made it up.
            (Some(false), _) if !is_double => return Ok(None),
            (None, true) if is_missing(flag) => return Ok(None),
            (Some(true), false) => {}
            _ => return Err(Cause::Detected),
        }
    }
    if side.sends && (cell.is_empty() || is_double) {
        return Err(Cause::UnsentBit);
    }
    if is_missed && !side.sends {
        return Ok(None);
    }
    let bit = if is_double { false } else { bit(cell).ok_or(Cause::EventBit)? };
    let basis = cells::basis(basis, reading.basis_labels.as_ref())?;
    let level = match header.intensity {
        Some(column) => intensity(row.cell(column), side.last_intensity())?,
        None if is_double => Event::DOUBLE_CLICK,
        None => 0,
    };
    Ok(Some(Event::new(bit, basis, level)))
}
