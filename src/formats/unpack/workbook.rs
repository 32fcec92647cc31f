//! The one filled sheet of an `.xlsx` workbook, as comma-separated text.
//!
//! `calamine` would do this, but it holds a sheet as a dense grid, however few of its cells are filled.

use std::io::{BufReader, Read};

use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};

use super::{Archive, Budget, append, member};
use crate::Cause;
use crate::account::{Ledger, Reason, Tally, Unit, quoted};
use qdistill_core::bits::WipedBytes;

const STRINGS: &str = "xl/sharedStrings.xml";
const MAX_COLUMNS: usize = 256;
/// Excel's own limit is 32,767 characters.
const MAX_CELL_BYTES: usize = 1 << 17;
/// Shared strings differ, so a sound workbook has at most one that is empty.
const MAX_EMPTY_STRINGS: usize = 1 << 16;
/// The parser holds one tag or text at a time, and the names of all the open elements.
const MAX_PIECE_BYTES: u64 = 1 << 20;
const MAX_DEPTH: usize = 64;
/// Stands for the value of a formula that was never worked out, which is not an empty cell.
const NO_VALUE: &[u8] = b"#VALUE!";
const ROW_COST: u64 = 8;

const DAMAGED: Cause = Cause::Damaged("a workbook");
const HUGE_CELL: Cause = Cause::Workbook("a cell of over 128 KiB");

/// The parts of the XML that matter.
enum Piece<'a> {
    Open(&'a BytesStart<'a>),
    /// The text within a value or a string.
    Text(&'a str),
    Close(&'a str),
}

/// The strings that cells refer to by number.
#[derive(Default)]
struct Strings {
    text: WipedBytes,
    /// Where each ends in `text`, which is below 4 GiB.
    ends: Vec<u32>,
    empty: usize,
}

/// A sheet as it is turned into text.
struct Sheet<'a> {
    strings: &'a Strings,
    budget: Budget,
    text: WipedBytes,
    /// The number of the current row.
    row: u32,
    /// The last filled column of this row, and of any so far.
    filled: usize,
    width: usize,
    has_a_value: bool,
    cell: Cell,
}

#[derive(Default)]
struct Cell {
    /// The column counts from 1. It is 0 before a row's first cell.
    column: usize,
    value: WipedBytes,
    /// The attribute `t`, which is `s` for a shared string and `str` for a formula's text.
    kind: String,
    has_formula: bool,
}

pub(super) fn table(
    archive: &mut Archive,
    names: &[String],
    ledger: &mut Ledger,
) -> Result<WipedBytes, Cause> {
    let mut strings = Strings::default();
    if names.iter().any(|name| name == STRINGS) {
        walk(member(archive, STRINGS)?, |piece| strings.take(piece))?;
    }
    let is_sheet = |name: &&String| name.starts_with("xl/worksheets/") && name.ends_with(".xml");
    let mut sheets = Tally::of(Unit::Sheets, names.iter().filter(is_sheet).count() as u64, 0);
    let mut found = None;
    for name in names.iter().filter(is_sheet) {
        let mut sheet = Sheet::new(&strings, archive.budget.clone());
        walk(member(archive, name)?, |piece| sheet.take(piece))?;
        if sheet.text.iter().all(|byte| b",\n".contains(byte)) {
            sheets.leave_out_named(Reason::Empty, || quoted(name));
        } else if found.replace(sheet.text).is_some() {
            return Err(Cause::Sheets);
        }
    }
    sheets.used = found.is_some().into();
    ledger.enter(sheets);
    found.ok_or(Cause::Empty)
}

impl Strings {
    fn take(&mut self, piece: Piece) -> Result<(), Cause> {
        match piece {
            Piece::Text(text) => append(&mut self.text, text.as_bytes()),
            Piece::Close("si") => {
                self.empty += usize::from(self.ends.last() == Some(&(self.text.len() as u32)));
                if self.empty > MAX_EMPTY_STRINGS {
                    return Err(Cause::Workbook("over 65,536 empty strings"));
                }
                self.ends.try_reserve(1).map_err(|_| Cause::Memory)?;
                self.ends.push(self.text.len() as u32);
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// The string whose number a cell holds.
    fn numbered(&self, cell: &[u8]) -> Option<&[u8]> {
        let number: usize = str::from_utf8(cell).ok()?.parse().ok()?;
        let end = *self.ends.get(number)?;
        let start = number.checked_sub(1).map_or(0, |before| self.ends[before]);
        Some(&self.text[start as usize..end as usize])
    }
}

impl<'a> Sheet<'a> {
    fn new(strings: &'a Strings, budget: Budget) -> Self {
        let text = WipedBytes::default();
        Self {
            strings,
            budget,
            text,
            row: 0,
            filled: 0,
            width: 1,
            has_a_value: false,
            cell: Cell::default(),
        }
    }

    fn take(&mut self, piece: Piece) -> Result<(), Cause> {
        match piece {
            Piece::Open(tag) => match tag.local_name().as_ref() {
                "row" => self.begin_row(tag)?,
                "c" => self.begin_cell(tag)?,
                "f" => self.cell.has_formula = true,
                _ => {}
            },
            Piece::Text(_) if self.cell.value.len() > MAX_CELL_BYTES => return Err(HUGE_CELL),
            Piece::Text(value) => append(&mut self.cell.value, value.as_bytes())?,
            Piece::Close("c") => self.end_cell()?,
            Piece::Close("row") => self.end_row()?,
            Piece::Close(_) => {}
        }
        Ok(())
    }

    fn begin_row(&mut self, tag: &BytesStart) -> Result<(), Cause> {
        let number =
            attribute(tag, "r").and_then(|number| number.parse().ok()).unwrap_or(self.row + 1);
        if number <= self.row || number > 1 << 20 {
            return Err(DAMAGED);
        }
        // A row that was left out is empty, as that of a missed pulse may be.
        (self.row + 1..number).try_for_each(|_| self.end_row())?;
        self.row = number;
        self.cell.column = 0;
        Ok(())
    }

    fn end_row(&mut self) -> Result<(), Cause> {
        // The budget is charged, because rows that are left out and shared strings can make much
        // text out of a tiny file.
        self.budget.spend(ROW_COST + self.width as u64)?;
        // In a single column an empty row may be a missing value, which CSV writers put so.
        if self.width == 1 && self.filled == 0 && self.has_a_value {
            append(&mut self.text, b"\"\"")?;
        }
        self.move_to(self.width)?;
        self.filled = 0;
        append(&mut self.text, b"\n")
    }

    fn begin_cell(&mut self, tag: &BytesStart) -> Result<(), Cause> {
        let add = |number: usize, letter: u8| 26 * number + usize::from(letter - b'@');
        let of_letters =
            |name: String| name.bytes().take_while(u8::is_ascii_uppercase).take(3).fold(0, add);
        let column = attribute(tag, "r").map_or(self.cell.column + 1, of_letters);
        if column <= self.cell.column {
            return Err(DAMAGED);
        }
        self.cell.column = column;
        self.cell.value.truncate(0);
        self.cell.kind = attribute(tag, "t").unwrap_or_default();
        self.cell.has_formula = false;
        Ok(())
    }

    /// Writes the cell's value. A cell that only has a format does not widen the table.
    fn end_cell(&mut self) -> Result<(), Cause> {
        let mut cell = std::mem::take(&mut self.cell);
        let value = match (&cell.value[..], &*cell.kind) {
            ([], kind) if cell.has_formula && kind != "str" => NO_VALUE,
            (number @ [_, ..], "s") => self.strings.numbered(number).ok_or(DAMAGED)?,
            (value, _) => value,
        };
        if value.len() > MAX_CELL_BYTES {
            return Err(HUGE_CELL);
        } else if !value.is_empty() {
            self.budget.spend(value.len() as u64)?;
            self.move_to(cell.column)?;
            self.has_a_value = true;
            let start = self.text.len();
            append(&mut self.text, value)?;
            let marks = self.text[start..].iter_mut().filter(|byte| b",\"\n\r".contains(byte));
            marks.for_each(|byte| *byte = b' ');
        }
        cell.value.truncate(0);
        self.cell = cell;
        Ok(())
    }

    /// Writes the commas up to this column.
    fn move_to(&mut self, column: usize) -> Result<(), Cause> {
        if column > MAX_COLUMNS {
            return Err(Cause::Workbook("a filled cell beyond column 256"));
        }
        let commas = column.checked_sub(self.filled.max(1)).ok_or(DAMAGED)?;
        self.filled = column;
        self.width = self.width.max(column);
        append(&mut self.text, &[b','; MAX_COLUMNS][..commas])
    }
}

fn attribute(tag: &BytesStart, name: &str) -> Option<String> {
    Some(tag.try_get_attribute(name).ok()??.value.into_owned())
}

fn walk(xml: impl Read, mut visit: impl FnMut(Piece) -> Result<(), Cause>) -> Result<(), Cause> {
    let mut reader = Reader::from_reader(BufReader::new(xml).take(MAX_PIECE_BYTES));
    let mut buffer = Vec::new();
    let mut is_value = false;
    let mut depth = 0usize;
    reader.config_mut().expand_empty_elements = true;
    loop {
        reader.get_mut().set_limit(MAX_PIECE_BYTES);
        let event = reader.read_event_into(&mut buffer);
        if reader.get_ref().limit() == 0 {
            return Err(HUGE_CELL);
        }
        match event.map_err(|_| DAMAGED)? {
            Event::Start(_) if depth == MAX_DEPTH => {
                return Err(Cause::Workbook("elements that are nested over 64 deep"));
            }
            Event::Start(tag) => {
                depth += 1;
                is_value = matches!(tag.local_name().as_ref(), "v" | "t");
                visit(Piece::Open(&tag))?;
            }
            Event::CData(text) if is_value => visit(Piece::Text(&text))?,
            Event::Text(text) if is_value => visit(Piece::Text(&text))?,
            Event::GeneralRef(reference) if is_value => {
                let letter = reference.resolve_char_ref().ok().flatten().unwrap_or('?');
                visit(Piece::Text(letter.encode_utf8(&mut [0; 4])))?;
            }
            Event::End(tag) => {
                depth = depth.saturating_sub(1);
                is_value = false;
                visit(Piece::Close(tag.local_name().as_ref()))?;
            }
            Event::Eof if depth > 0 => return Err(DAMAGED),
            Event::Eof => return Ok(()),
            _ => {}
        }
        buffer.clear();
    }
}
