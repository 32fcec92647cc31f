//! The fast path for the usual row of events, which has an index and then one character in each
//! other cell. It reads such a row without splitting it.

use std::array::from_fn;

use super::cells;
use super::header::Header;
use crate::{Cause, Reading};
use qdistill_core::events::{Basis, Event, Packer};

const POWERS: [u64; 9] = [1, 10, 100, 1000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000];
/// Marks a character that only the general reader can handle.
const OTHER: u8 = 0x80;

/// The lookup tables with which the usual rows of one file are read.
pub(super) struct FastPath {
    has_index: bool,
    separator: u8,
    /// For each cell after the index, what each character adds to the event's code.
    cells: Vec<[u8; 256]>,
}

impl FastPath {
    /// Gives `None` unless every column is read, and any index comes first.
    pub(super) fn new(header: &Header, reading: &Reading) -> Option<Self> {
        let basis = header.basis?;
        let has_index = header.index == Some(0);
        let code = |column: usize, cell: &[u8]| match column {
            _ if !cell[0].is_ascii_alphanumeric() && cell != b"+" => None,
            _ if column == header.bit => Some(Event::new(cells::bit(cell)?, Basis::Z, 0)),
            _ if column == basis => {
                Some(Event::new(false, cells::basis(cell, reading.basis_labels.as_ref()).ok()?, 0))
            }
            _ if Some(column) != header.intensity => Some(Event::from_code(0)),
            _ => Some(Event::new(
                false,
                Basis::Z,
                cells::intensity(cell, reading.side.last_intensity()).ok()?,
            )),
        };
        let table = |column: usize| {
            let is_read = [Some(header.bit), Some(basis), header.intensity, header.mark]
                .contains(&Some(column));
            is_read.then(|| from_fn(|byte| code(column, &[byte as u8]).map_or(OTHER, Event::code)))
        };
        let cells =
            (usize::from(has_index)..header.names.len()).map(table).collect::<Option<_>>()?;
        Some(Self { has_index, separator: header.separator, cells })
    }

    /// Reads usual rows for as long as their indices rise. It counts them in `rows`, and gives
    /// their length in bytes.
    pub(super) fn read(
        &self,
        text: &[u8],
        rows: &mut u64,
        packer: &mut Packer,
    ) -> Result<usize, Cause> {
        let mut done = 0;
        let mut usual = 1;
        // Most rows are as long as the last, so the next is begun before this one is read.
        'lengths: loop {
            for row in text[done..].windows(32).step_by(usual).filter_map(<[u8]>::first_chunk) {
                let read = self.row(row, *rows).filter(|&(index, ..)| index >= packer.end());
                let Some((index, event, len)) = read else { break };
                packer.push(index, event)?;
                done += len;
                *rows += 1;
                if len != usual {
                    usual = len;
                    continue 'lengths;
                }
            }
            return Ok(done);
        }
    }

    #[inline]
    fn row(&self, text: &[u8; 32], position: u64) -> Option<(u64, Event, usize)> {
        let (index, mut at) = match self.has_index {
            true => leading_number(text)
                .filter(|&(_, len)| text[len] == self.separator)
                .map(|(index, len)| (index, len + 1))?,
            false => (position, 0),
        };
        let (last, others) = self.cells.split_last()?;
        let mut code = 0;
        for table in others {
            code |=
                table[usize::from(text[at])] | (OTHER * u8::from(text[at + 1] != self.separator));
            at += 2;
        }
        code |= last[usize::from(text[at])];
        at += 1 + usize::from(text[at + 1] == b'\r');
        (code < OTHER && text[at] == b'\n').then(|| (index, Event::from_code(code), at + 1))
    }
}

/// The number of 1 to 18 digits that a text begins with, and its length.
#[inline]
pub(crate) fn leading_number(text: &[u8; 32]) -> Option<(u64, usize)> {
    let mut number = 0;
    let mut len = 0;
    for &word in &text.as_chunks().0[..3] {
        let (value, digits) = leading_digits(word);
        number = POWERS[digits].wrapping_mul(number).wrapping_add(value);
        len += digits;
        if digits < 8 {
            break;
        }
    }
    (1..19).contains(&len).then_some((number, len))
}

/// The number that eight bytes begin with, and how many digits it has.
#[inline]
fn leading_digits(bytes: [u8; 8]) -> (u64, usize) {
    const EACH: u64 = 0x0101_0101_0101_0101;
    let values = u64::from_le_bytes(bytes) ^ (0x30 * EACH);
    let others = (values.wrapping_add(0x76 * EACH) | values) & (0x80 * EACH);
    let digits = others.trailing_zeros() / 8;
    // Neighbours are joined into pairs, fours and the whole.
    let ones = values.unbounded_shl(64 - 8 * digits);
    let pairs = (ones * 10 + (ones >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
    ((fours & 0xffff) * 10_000 + (fours >> 32), digits as usize)
}
