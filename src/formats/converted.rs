//! Writes events that were made from time tags, with the mark that says so.
//!
//! The rules for time tags need counts and times that events do not keep. Without the mark, such a
//! file would pass for a device's own events, and could give an established key where its tags gave none.

use std::io::{self, Write};

use super::csv::MARK;
use super::events;
use super::stream::CHUNK;
use qdistill_core::bits::WipedBytes;
use qdistill_core::events::{Event, Events};

/// Writes packed events that are marked as made from time tags.
pub fn write_converted_packed(events: &Events, out: impl Write) -> io::Result<()> {
    events::write(events, events::FROM_TIME_TAGS, out)
}

/// Writes a table of events that is marked as made from time tags. The mark is a column, since
/// spreadsheets and pandas would lose a comment.
pub fn write_converted_table(events: &Events, mut out: impl Write) -> io::Result<()> {
    let has_intensities = events.has_intensities();
    let intensity = if has_intensities { "intensity," } else { "" };
    writeln!(out, "index,bit,basis,{intensity}{MARK}")?;
    // The rows never outgrow this room, so no copy of them is left unwiped.
    let mut rows = WipedBytes::with_capacity(2 * CHUNK);
    for (index, event) in events.iter() {
        let bit = if event.bit() { "1" } else { "0" };
        let basis = event.basis().name();
        let row = rows.with_room(64);
        match event.level() {
            level if has_intensities => writeln!(row, "{index},{bit},{basis},{level},1"),
            Event::DOUBLE_CLICK => writeln!(row, "{index},both,{basis},1"),
            Event::CROSS_CLICK => writeln!(row, "{index},0,both,1"),
            _ => writeln!(row, "{index},{bit},{basis},1"),
        }?;
        if rows.len() >= CHUNK {
            out.write_all(&rows)?;
            rows.truncate(0);
        }
    }
    out.write_all(&rows)
}
