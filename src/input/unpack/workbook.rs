//! The one filled sheet of an `.xlsx` workbook, as comma-separated text.
//!
//! `calamine` would do this, but it holds a sheet as a dense grid, however few of its cells are filled.

use std::io::{BufReader, Read};

use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};

use super::{Archive, Budget, append, member};
use crate::bits::WipedBytes;
use crate::input::Cause;

const STRINGS: &str = "xl/sharedStrings.xml";
const MAX_COLUMNS: usize = 256;
const MAX_CELL_BYTES: usize = 1024;
const ROW_COST: u64 = 8;

const DAMAGED: Cause = Cause::Damaged("a workbook");

/// The parts of the XML that matter.
enum Piece<'a> {
    Open(&'a BytesStart<'a>),
    /// Within a value or a string.
    Text(&'a str),
    Close(&'a str),
}

pub(super) fn table(archive: &mut Archive, names: &[String]) -> Result<WipedBytes, Cause> {
    // The strings one after another, and where each ends.
    let (mut strings, mut ends) = (WipedBytes::default(), vec![0]);
    if names.iter().any(|name| name == STRINGS) {
        walk(member(archive, STRINGS)?, |piece| {
            match piece {
                Piece::Text(text) => append(&mut strings, text.as_bytes())?,
                Piece::Close("si") => ends.push(strings.len()),
                _ => {}
            }
            Ok(())
        })?;
    }
    let shared = |number: usize| Some(&strings[*ends.get(number)?..*ends.get(number + 1)?]);
    let mut found = None;
    for name in
        names.iter().filter(|name| name.starts_with("xl/worksheets/") && name.ends_with(".xml"))
    {
        let budget = archive.budget.clone();
        let text = sheet(member(archive, name)?, shared, &budget)?;
        if text.iter().any(|byte| !b",\n".contains(byte)) && found.replace(text).is_some() {
            return Err(Cause::Sheets);
        }
    }
    found.ok_or(Cause::Empty)
}

fn sheet<'a>(
    xml: impl Read,
    shared: impl Fn(usize) -> Option<&'a [u8]>,
    budget: &Budget,
) -> Result<WipedBytes, Cause> {
    let (mut text, mut cell, mut is_shared) = (WipedBytes::default(), WipedBytes::default(), false);
    // The cells begun in this row, those of the widest so far, and the rows written.
    let (mut cells, mut width, mut rows) = (0, 1, 0u32);
    let end_row = |text: &mut WipedBytes, cells: usize, width: usize| {
        // Rows that are left out, and shared strings, make text of next to nothing.
        budget.spend(ROW_COST + width as u64)?;
        append(text, &[b','; MAX_COLUMNS][..width - cells.max(1)])
            .and_then(|()| append(text, b"\n"))
    };
    walk(xml, |piece| {
        match piece {
            Piece::Open(tag) if tag.local_name().as_ref() == "row" => {
                // A row that was left out is empty, as that of a missed pulse may be.
                let number =
                    attribute(tag, "r").and_then(|number| number.parse().ok()).unwrap_or(rows + 1);
                if number <= rows || number > 1 << 20 {
                    return Err(DAMAGED);
                }
                (rows + 1..number).try_for_each(|_| end_row(&mut text, 0, width))?;
                (rows, cells) = (number, 0);
            }
            Piece::Open(tag) if tag.local_name().as_ref() == "c" => {
                let add = |number: usize, letter: u8| 26 * number + usize::from(letter - b'@');
                let of_letters = |name: String| {
                    name.bytes().take_while(u8::is_ascii_uppercase).take(3).fold(0, add)
                };
                let column = attribute(tag, "r").map_or(cells + 1, of_letters);
                if !(cells + 1..=MAX_COLUMNS).contains(&column) {
                    return Err(Cause::Container(
                        "a workbook with over 256 columns, or a damaged one",
                    ));
                }
                append(&mut text, &[b','; MAX_COLUMNS][..column - cells.max(1)])?;
                (cells, width) = (column, width.max(column));
                is_shared = attribute(tag, "t").is_some_and(|kind| kind == "s");
                cell.truncate(0);
            }
            Piece::Text(value) if cell.len() < MAX_CELL_BYTES => {
                append(&mut cell, value.as_bytes())?
            }
            Piece::Close("c") => {
                let number = || str::from_utf8(&cell).ok()?.parse().ok();
                let value = if is_shared && !cell.is_empty() {
                    number().and_then(&shared).ok_or(DAMAGED)?
                } else {
                    &cell
                };
                let start = text.len();
                budget.spend(value.len() as u64)?;
                append(&mut text, &value[..value.len().min(MAX_CELL_BYTES)])?;
                text[start..]
                    .iter_mut()
                    .filter(|byte| b",\"\n\r".contains(byte))
                    .for_each(|byte| *byte = b' ');
            }
            Piece::Close("row") => end_row(&mut text, cells, width)?,
            _ => {}
        }
        Ok(())
    })?;
    Ok(text)
}

fn attribute(tag: &BytesStart, name: &str) -> Option<String> {
    Some(tag.try_get_attribute(name).ok()??.value.into_owned())
}

fn walk(xml: impl Read, mut visit: impl FnMut(Piece) -> Result<(), Cause>) -> Result<(), Cause> {
    let (mut reader, mut buffer, mut is_value) =
        (Reader::from_reader(BufReader::new(xml)), Vec::new(), false);
    reader.config_mut().expand_empty_elements = true;
    loop {
        match reader.read_event_into(&mut buffer).map_err(|_| DAMAGED)? {
            Event::Start(tag) => {
                is_value = matches!(tag.local_name().as_ref(), "v" | "t");
                visit(Piece::Open(&tag))?;
            }
            Event::Text(text) if is_value => visit(Piece::Text(&text))?,
            Event::GeneralRef(reference) if is_value => {
                let letter = reference.resolve_char_ref().ok().flatten().unwrap_or('?');
                visit(Piece::Text(letter.encode_utf8(&mut [0; 4])))?;
            }
            Event::End(tag) => {
                is_value = false;
                visit(Piece::Close(tag.local_name().as_ref()))?;
            }
            Event::Eof => return Ok(()),
            _ => {}
        }
        buffer.clear();
    }
}
