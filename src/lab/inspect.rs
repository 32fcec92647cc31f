//! Showing how a file is read, without showing a bit, a basis or an intensity.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::request::Cause;
use qdistill_core::events::{LASER_WARNING, Raw, Side};
use qdistill_core::proto::{self, Account, Tally};
use qdistill_core::protocol::Role;
use qdistill_core::secrecy::{Code, Finding};
use qdistill_core::wording::SettingName;
use qdistill_formats::tags::{Chunk, Tags};
use qdistill_formats::{self as formats, InputError, Origin, Reading};
use qdistill_local::distill::{Input, Quiet, Watcher};

/// How a file was read. It serialises as the JSON of `qdistill inspect`.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Inspection {
    /// The format that was named or detected.
    pub format: &'static str,
    /// What had to be opened to get at the data, such as `gzip`.
    pub unpacked_from: Vec<&'static str>,
    /// The kind of data, and how much there is.
    #[serde(flatten)]
    pub contents: Contents,
    /// How the columns were used, if the file is a table of bits or events.
    #[serde(flatten)]
    pub table: Option<Table>,
    /// For each unit of the file, such as its rows: how many were read, used and left out.
    pub account: Vec<Tally>,
    /// What a user should know about the file. Some findings would void a key's secrecy.
    pub findings: Vec<proto::Finding>,
    /// The messages of the findings.
    pub warnings: Vec<String>,
}

/// The kinds of data that a file may hold.
#[derive(Debug, Clone, Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
#[non_exhaustive]
pub enum Contents {
    /// Sifted bits.
    #[non_exhaustive]
    Sifted {
        /// How many there are.
        bits: u64,
    },
    /// Events from before sifting.
    #[non_exhaustive]
    Events {
        /// How many there are.
        events: u64,
        /// How they are matched with the other side's: by `index` or by `position`.
        pairs_by: &'static str,
        /// The pulse index of the first.
        first_index: u64,
        /// The pulse index of the last.
        last_index: u64,
        /// Whether each has the intensity of a decoy-state source.
        has_intensities: bool,
        /// Whether the file is marked as made from time tags, so that its key is not established.
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        from_time_tags: bool,
    },
    /// Time tags. Their times are `None` unless there are tags and their unit is known.
    #[non_exhaustive]
    Tags {
        /// How many there are.
        tags: u64,
        /// How many each channel has.
        channels: BTreeMap<i16, u64>,
        /// How many records are markers, and not detections.
        markers: u64,
        /// In how many places the tagger lost time tags.
        gaps: u64,
        /// How many are earlier than the one before them.
        steps_back: u64,
        /// The length of the file's unit of time, if the file or the caller has said.
        time_unit_ps: Option<f64>,
        /// The period of the sync pulses, if the file counts them and the period is known.
        #[serde(skip_serializing_if = "Option::is_none")]
        sync_period_ps: Option<f64>,
        /// The time of the first.
        first_ps: Option<i64>,
        /// The time of the last.
        last_ps: Option<i64>,
        /// The time from the first to the last.
        seconds: Option<f64>,
    },
}

/// How a table's columns were used.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Table {
    /// Each field that was read, with the header of its column, as in `bit=state`.
    pub columns_used: Vec<String>,
    /// The headers of the other columns.
    pub columns_ignored: Vec<String>,
    /// The side by whose rules the table was read: `alice` or `bob`.
    pub read_as: &'static str,
}

/// Why a file could not be inspected.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The input is bits, events or time tags in memory, which no reader has to interpret.
    #[error("only a file or a table can be read")]
    NotAFile,
    /// The file was refused, or a setting for reading it is wrong.
    #[error(transparent)]
    Input(Cause),
}

/// Takes the data that a file holds, as it is read. Each method returns whether there was memory for it.
pub trait Sink {
    /// Takes all the sifted bits or events.
    fn take_batch(&mut self, batch: &Raw) -> bool;
    /// Takes the next of the time tags.
    fn take_tags(&mut self, chunk: &Chunk) -> bool;
}

/// The sink of a caller that wants no data.
pub struct Discard;

/// Reads a file as `distill` would, and says what it found. It shows no bit, basis or intensity.
///
/// Unless its `side` is given, the file is tried as Alice's and then as Bob's. Either way it is also
/// tried as time tags.
pub fn inspect(input: &Input, side: Option<Role>) -> Result<Inspection, Error> {
    read(input, side, &mut Quiet, &mut Discard)
}

/// Does what [`inspect`] does, and also gives the data to `sink`.
pub fn read(
    input: &Input,
    side: Option<Role>,
    watcher: &mut dyn Watcher,
    sink: &mut dyn Sink,
) -> Result<Inspection, Error> {
    input.check().map_err(|cause| Error::Input(cause.into()))?;
    let origin = input.origin().ok_or(Error::NotAFile)?;
    let is_said_to_be_tags = input.is_of_tags() || input.tag_reading.reference_period.is_some();
    let open_tags = || Tags::open(origin.clone(), &input.tag_reading);
    let inspection = if is_said_to_be_tags {
        open_tags().and_then(|tags| of_tags(tags, watcher, sink))
    } else {
        match read_batch(origin, &input.reading, side, watcher) {
            Ok((batch, reader)) if sink.take_batch(&batch.raw) => Ok(of_batch(batch, reader)),
            Ok(_) => Err(InputError::out_of_memory(&origin.path)),
            // A pipe cannot be read again.
            Err(refusal) if refusal.is_of_arrays() || !origin.lasts() => Err(refusal),
            Err(refusal) => retry_as_tags(open_tags(), refusal, watcher, sink),
        }
    };
    inspection.map_err(|cause| Error::Input(cause.into()))
}

impl Sink for Discard {
    fn take_batch(&mut self, _: &Raw) -> bool {
        true
    }

    fn take_tags(&mut self, _: &Chunk) -> bool {
        true
    }
}

/// Reads sifted bits or events by the rules of each side that they may be from, and returns them with
/// the side whose rules they fit. If they fit none, the refusal is that of the last active receiver.
fn read_batch(
    origin: &Origin,
    reading: &Reading,
    side: Option<Role>,
    watcher: &mut dyn Watcher,
) -> Result<(formats::FileData, Role), InputError> {
    let mut read_as = |role: Role, is_passive: bool| {
        let side = Side { sends: role == Role::Alice, is_passive, ..Side::default() };
        let reading = Reading { side, ..reading.clone() };
        let mut progress = |read, total| watcher.progress(read, total);
        formats::read(origin.clone(), &reading, &mut progress).map(|batch| (batch, role))
    };
    if !origin.lasts() {
        // A pipe can be read only once, and Bob's rules accept more than Alice's.
        return read_as(side.unwrap_or(Role::Bob), false);
    }
    let mut with_either_receiver = |role: Role| match read_as(role, false) {
        Err(refusal) if !refusal.is_of_arrays() => read_as(role, true)
            .map_err(|as_passive| if as_passive.is_of_arrays() { as_passive } else { refusal }),
        read => read,
    };
    match with_either_receiver(side.unwrap_or(Role::Alice)) {
        Err(refusal) if side.is_none() && !refusal.is_of_arrays() => {
            with_either_receiver(Role::Bob)
        }
        read => read,
    }
}

/// Reads as time tags what was refused as bits or events. If that fails too, it returns the refusal
/// that is more likely to help.
fn retry_as_tags(
    opened: Result<Tags, InputError>,
    refusal: InputError,
    watcher: &mut dyn Watcher,
    sink: &mut dyn Sink,
) -> Result<Inspection, InputError> {
    match opened {
        Ok(tags) if refusal.is_of_tags() || refusal.is_of_folder() => of_tags(tags, watcher, sink),
        Ok(tags) => of_tags(tags, watcher, sink).or(Err(refusal)),
        Err(as_tags) if refusal.is_of_tags() => Err(as_tags),
        Err(as_tags) if refusal.is_of_folder() && !as_tags.is_of_folder() => Err(as_tags),
        Err(_) => Err(refusal),
    }
}

fn of_batch(mut batch: formats::FileData, reader: Role) -> Inspection {
    let shape = batch.raw.shape();
    let contents = match (&batch.raw, shape.span) {
        (Raw::Events(events), Some(span)) => Contents::Events {
            events: shape.len as u64,
            pairs_by: if span.by_position { "position" } else { "index" },
            first_index: span.first,
            last_index: span.end.saturating_sub(1),
            has_intensities: events.has_intensities(),
            from_time_tags: batch.is_from_time_tags,
        },
        _ => Contents::Sifted { bits: shape.len as u64 },
    };
    let table = (!batch.columns.is_empty()).then(|| Table::new(&batch.columns, reader));
    // No source is declared here, so intensities contradict nothing.
    batch.findings.retain(|finding| finding.message != LASER_WARNING);
    let format = batch.format.name();
    Inspection {
        table,
        ..Inspection::new(format, batch.layers, contents, batch.account, batch.findings)
    }
}

fn of_tags(
    mut file: Tags,
    watcher: &mut dyn Watcher,
    sink: &mut dyn Sink,
) -> Result<Inspection, InputError> {
    let mut chunk = Chunk::default();
    let mut channels = BTreeMap::<i16, u64>::new();
    let mut first_and_last = None;
    let mut steps_back = 0;
    let mut goes_on = true;
    let progress = file.progress();
    while goes_on {
        goes_on = file.read(&mut chunk)?;
        let (read, total) = progress.bytes();
        watcher.progress(read, total);
        if !sink.take_tags(&chunk) {
            return Err(InputError::out_of_memory(file.path()));
        }
        for tag in chunk.tags.iter() {
            *channels.entry(tag.channel).or_default() += 1;
            let (first, last) = first_and_last.unwrap_or((tag.time, tag.time));
            steps_back += u64::from(tag.time < last);
            first_and_last = Some((first, tag.time));
        }
    }
    let mut findings = file.findings(&chunk);
    if file.unit.is_none() {
        let advice = SettingName("time_unit");
        let message = format!("the file does not say the unit of its times: give {advice}");
        findings.push(Code::InputNote.because(message));
    }
    if file.lacks_period() {
        let advice = SettingName("reference_period_ns");
        let message = format!(
            "the file numbers the sync pulses, and its times count from them: give their period as {advice}"
        );
        findings.push(Code::InputNote.because(message));
    }
    if channels.is_empty() {
        findings.push(Code::InputNote.because("the file holds no detection"));
    }
    let unit = file.unit.filter(|_| !file.lacks_period());
    let times = first_and_last.filter(|_| unit.is_some());
    let contents = Contents::Tags {
        tags: channels.values().sum(),
        channels,
        markers: chunk.markers(),
        gaps: chunk.gaps,
        steps_back,
        time_unit_ps: unit.map(|unit| unit.picoseconds()),
        sync_period_ps: file.sync_period(),
        first_ps: times.map(|(first, _)| chunk.time_in_file(first)),
        last_ps: times.map(|(_, last)| chunk.time_in_file(last)),
        seconds: times.map(|(first, last)| (last - first) as f64 / 1e12),
    };
    let layers = file.layers().into();
    Ok(Inspection::new(file.format.name(), layers, contents, file.account(&chunk), findings))
}

impl Inspection {
    fn new(
        format: &'static str,
        unpacked_from: Vec<&'static str>,
        contents: Contents,
        account: Account,
        findings: Vec<Finding>,
    ) -> Self {
        Self {
            format,
            unpacked_from,
            contents,
            table: None,
            account: account.tallies,
            warnings: findings.iter().map(|finding| finding.message.clone()).collect(),
            findings: findings.into_iter().map(Into::into).collect(),
        }
    }
}

impl Table {
    /// Each of the `columns` is a header, with the field that was read from it if there is one.
    fn new(columns: &[(Option<&'static str>, String)], reader: Role) -> Self {
        let mut table =
            Self { columns_used: Vec::new(), columns_ignored: Vec::new(), read_as: reader.name() };
        for (field, header) in columns {
            match field {
                Some(field) => table.columns_used.push(format!("{field}={header}")),
                None => table.columns_ignored.push(header.clone()),
            }
        }
        table
    }
}
