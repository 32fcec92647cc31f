//! Reading a file into the records of a NumPy array.

use pyo3::prelude::*;
use pyo3::types::PyBytes;
use qdistill_core::bits::WipedBytes;
use qdistill_core::events::{Event, Raw};
use qdistill_core::timing::TimeTag;
use qdistill_formats::tags::Chunk;
use qdistill_lab::inspect::{self, Sink};
use qdistill_local::distill::Quiet;

use crate::data::{Data, describe_one, role_named};
use crate::document::Document;
use crate::errors::bad_value;
use crate::keywords::Keywords;
use crate::waiting::compute;

/// A file's data. Sifted bits are packed, and events and time tags are in the layouts that `_reading.py`
/// declares as `EVENT` and `TAG`.
#[derive(Default)]
struct Records(WipedBytes);

/// Returns how the data was read, and its records if they are `wanted`.
#[pyfunction]
pub fn read(
    py: Python<'_>,
    data: Data,
    side: Option<String>,
    mut keywords: Keywords,
    wanted: bool,
) -> PyResult<(Document, Bound<'_, PyBytes>)> {
    let role = side.as_deref().map(role_named).transpose()?;
    let (inspection, records) = compute(py, move || {
        let input = describe_one(&mut keywords, data.into_input()?)?;
        keywords.finish()?;
        let mut records = Records::default();
        let inspection = match wanted {
            true => inspect::read(&input, role, &mut Quiet, &mut records),
            false => qdistill::inspect(&input, role),
        };
        Ok((Document::of(&inspection.map_err(bad_value)?)?, records))
    })?;
    Ok((inspection, PyBytes::new(py, &records.0)))
}

impl Sink for Records {
    fn take_batch(&mut self, batch: &Raw) -> bool {
        let Raw::Events(events) = batch else {
            let mut has_room = true;
            batch.pack(&mut |bytes| has_room &= self.0.try_push(bytes));
            return has_room;
        };
        events.iter().all(|(index, event)| {
            let level = event.level();
            let [is_double, is_cross] = [Event::DOUBLE_CLICK, Event::CROSS_CLICK]
                .map(|mark| !events.has_intensities() && level == mark);
            let fields =
                [event.bit().into(), event.basis() as u8, level, is_double.into(), is_cross.into()];
            self.0.try_push(&index.to_le_bytes()) && self.0.try_push(&fields)
        })
    }

    fn take_tags(&mut self, chunk: &Chunk) -> bool {
        let as_in_file = |tag: &TimeTag| TimeTag { time: chunk.time_in_file(tag.time), ..*tag };
        chunk.tags.iter().all(|tag| self.0.try_push(&as_in_file(tag).to_ingest()))
    }
}
