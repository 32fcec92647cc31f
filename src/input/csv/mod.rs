//! The `csv` format: a row for each pulse or detection.

mod cells;
mod header;
mod ignored;
mod rows;
mod table;

use std::io::Read;

use super::decode::Decoder;
use super::heading::mentions;
use super::{Cause, Fault, Parsed, Reading};
use crate::bits::WipedBytes;
use crate::events::{Event, Events, EventsError, Packer};
pub(crate) use header::Columns;
use header::Header;
use rows::Row;
pub(super) use table::Table;

/// Whether the start of a file has a header with the usual names.
pub(super) fn has_header(text: &[u8]) -> bool {
    mentions(text, &[b"basis"]) && Header::find(text, &Columns::default(), false).is_ok()
}

/// Also tells which columns were read.
pub(super) fn parse(
    reader: impl Read,
    reading: &Reading,
    out: &mut Parsed,
) -> Result<Table, Fault> {
    let (columns, side) = (reading.columns.clone().unwrap_or_default(), reading.side);
    let mut text = Decoder::new(reader);
    let (header, length) = Header::find(text.peek()?, &columns, side.sends)?;
    if side.sends && side.intensities.is_some() && header.intensity.is_none() {
        return Err(Cause::NoIntensityColumn.on_line(header.line));
    }
    text.consume(length);

    let (mut row, mut sorter, mut rows) = (Row::new(header.separator), Sorter::new(), 0);
    let mut table = Table::new(&header);
    while row.read(&mut text).map_err(|cause| cause.on_line(row.line))? {
        // Without an index, a row of empty cells is how Bob lists a pulse that he missed.
        let may_be_missed = !side.sends && header.index.is_none() && row.len() > 1;
        if row.is_comment() || (row.is_blank() && !may_be_missed) {
            continue;
        }
        let read = header.check_width(&row).and_then(|()| {
            let index = header.index.map_or(Ok(rows), |column| cells::index(row.cell(column)))?;
            let event = cells::event(&row, &header, side)?;
            Ok(event.map(|event| sorter.push(index, event, row.line)).transpose()?)
        });
        match read {
            Ok(_) => {
                table.note(&row);
                rows += 1;
            }
            // Files that were joined have a header each.
            Err(_) if header.is_repeated_by(&row, &columns, side.sends) => {}
            Err(cause) => return Err(cause.on_line(row.line)),
        }
    }
    if rows == 0 {
        return Err(Cause::Empty.into());
    }
    let rows = header.index.is_none().then_some(rows);
    out.events = Some(sorter.finish(header.intensity.is_some(), rows)?);
    Ok(table)
}

/// Packs events as they come, and sets aside those that come out of order.
struct Sorter {
    rising: Packer,
    /// The index, the line and the place in `late_events` of each.
    late: Vec<(u64, u64, usize)>,
    late_events: Packer,
}

impl Sorter {
    fn new() -> Self {
        Self { rising: Packer::new(), late: Vec::new(), late_events: Packer::new() }
    }

    fn push(&mut self, index: u64, event: Event, line: u64) -> Result<(), EventsError> {
        if index >= self.rising.end() {
            return self.rising.push(index, event);
        }
        self.late_events.push(self.late.len() as u64, event)?;
        self.late.push((index, line, self.late.len()));
        Ok(())
    }

    fn finish(mut self, has_intensities: bool, rows: Option<u64>) -> Result<Events, Fault> {
        let rising = self.rising.finish(has_intensities, rows)?;
        if self.late.is_empty() {
            return Ok(rising);
        }
        let mut codes = WipedBytes::default();
        self.late_events.finish(false, None)?.iter().for_each(|(_, e)| codes.push(&[e.code()]));
        self.late.sort_unstable();
        let (mut merged, mut rising) = (Packer::new(), rising.iter().peekable());
        for (index, line, place) in self.late {
            while let Some((index, event)) = rising.next_if(|&(earlier, _)| earlier <= index) {
                merged.push(index, event)?;
            }
            if index < merged.end() {
                return Err(Cause::IndexTwice.on_line(line));
            }
            merged.push(index, Event::from_code(codes[place]))?;
        }
        rising.try_for_each(|(index, event)| merged.push(index, event))?;
        Ok(merged.finish(has_intensities, rows)?)
    }
}
