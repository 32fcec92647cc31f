//! The forms in which a recording reaches qdistill, written from docs/reference/formats.md and
//! from the formats' own layouts.

use std::io::{Cursor, Write};

use qdistill::bits::Bits;
use qdistill::{Event, Input};

use crate::light::{Basis, State};
use crate::recording::{Outcome, Recording, Row, Tag};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Memory,
    Csv,
    Npy,
    Npz,
    /// Swabian's `Dump`, for time tags only.
    Swabian,
    /// PicoQuant's T2 records, for time tags only.
    Ptu,
}

struct Column {
    name: &'static str,
    values: Vec<i64>,
}

impl Form {
    pub const OF_TABLES: [Self; 4] = [Self::Memory, Self::Csv, Self::Npy, Self::Npz];
    pub const OF_TAGS: [Self; 6] =
        [Self::Memory, Self::Csv, Self::Npy, Self::Npz, Self::Swabian, Self::Ptu];

    /// `side` names the file.
    pub fn input(self, side: &str, recording: &Recording) -> Input {
        let file =
            |extension, bytes: Vec<u8>| Input::contents(format!("{side}.{extension}"), bytes);
        match (self, recording) {
            (Self::Memory, Recording::Bits(bits)) => {
                Input::bits(bits.iter().copied().collect::<Bits>())
            }
            (Self::Memory, Recording::Events(rows)) => Input::events(rows.iter().map(event)),
            (Self::Memory, Recording::Tags(tags)) => {
                Input::tags(tags.iter().map(|tag| (tag.time_ps, tag.channel)))
            }
            (Self::Csv, _) => file("csv", csv(&columns(recording))),
            (Self::Npy, _) => file("npy", npy(&columns(recording))),
            (Self::Npz, _) => file("npz", npz(&columns(recording))),
            (Self::Swabian, Recording::Tags(tags)) => file("dump", swabian(tags)),
            (Self::Ptu, Recording::Tags(tags)) => file("ptu", ptu(tags)),
            (Self::Swabian | Self::Ptu, _) => panic!("{self:?} holds only time tags"),
        }
    }
}

fn event(row: &Row) -> Event {
    let named = |basis| match basis {
        Basis::Z => qdistill::Basis::Z,
        Basis::X => qdistill::Basis::X,
    };
    match (row.outcome, row.intensity) {
        (Outcome::Single(state), None) => Event::new(row.index, state.bit, named(state.basis)),
        (Outcome::Single(state), Some(level)) => {
            Event::pulse(row.index, state.bit, named(state.basis), level)
        }
        (Outcome::DoubleClick(basis), _) => Event::double_click(row.index, named(basis)),
        (Outcome::CrossClick, _) => Event::cross_click(row.index),
    }
}

fn column<T>(name: &'static str, items: &[T], value: impl Fn(&T) -> i64) -> Column {
    Column { name, values: items.iter().map(value).collect() }
}

fn columns(recording: &Recording) -> Vec<Column> {
    match recording {
        Recording::Bits(bits) => vec![column("bit", bits, |&bit| bit.into())],
        Recording::Events(rows) => event_columns(rows),
        Recording::Tags(tags) => vec![
            column("time_ps", tags, |tag| tag.time_ps),
            column("channel", tags, |tag| tag.channel.into()),
        ],
    }
}

fn event_columns(rows: &[Row]) -> Vec<Column> {
    let state = |row: &Row| match row.outcome {
        Outcome::Single(state) => state,
        Outcome::DoubleClick(basis) => State { basis, bit: false },
        Outcome::CrossClick => State::ALL[0],
    };
    let mut columns = vec![
        column("index", rows, |row| row.index as i64),
        column("bit", rows, |row| state(row).bit.into()),
        column("basis", rows, |row| state(row).basis as i64),
    ];
    let optional = [
        column("intensity", rows, |row| row.intensity.unwrap_or(0).into()),
        column("double_click", rows, |row| matches!(row.outcome, Outcome::DoubleClick(_)).into()),
        column("cross_click", rows, |row| (row.outcome == Outcome::CrossClick).into()),
    ];
    columns.extend(optional.into_iter().filter(|column| column.values.iter().any(|&v| v != 0)));
    columns
}

fn csv(columns: &[Column]) -> Vec<u8> {
    let names: Vec<&str> = columns.iter().map(|column| column.name).collect();
    let mut text = names.join(",").into_bytes();
    for row in 0..columns[0].values.len() {
        for (place, column) in columns.iter().enumerate() {
            text.push(if place == 0 { b'\n' } else { b',' });
            write!(text, "{}", column.values[row]).unwrap();
        }
    }
    text.push(b'\n');
    text
}

/// Writes one column as a plain array, and several as an array with named fields.
fn npy(columns: &[Column]) -> Vec<u8> {
    let fields: Vec<String> =
        columns.iter().map(|column| format!("('{}', '<i8')", column.name)).collect();
    let kind = if columns.len() == 1 { "'<i8'".into() } else { format!("[{}]", fields.join(", ")) };
    let rows = columns[0].values.len();
    let header = format!("{{'descr': {kind}, 'fortran_order': False, 'shape': ({rows},), }}");
    let width = (header.len() + 11).next_multiple_of(64) - 11;

    let mut bytes = b"\x93NUMPY\x01\x00".to_vec();
    bytes.extend((width as u16 + 1).to_le_bytes());
    writeln!(bytes, "{header:width$}").unwrap();
    for row in 0..rows {
        for column in columns {
            bytes.extend_from_slice(&column.values[row].to_le_bytes());
        }
    }
    bytes
}

fn npz(columns: &[Column]) -> Vec<u8> {
    let stored =
        zip::write::SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for column in columns {
        archive.start_file(format!("{}.npy", column.name), stored).unwrap();
        archive.write_all(&npy(std::slice::from_ref(column))).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

fn swabian(tags: &[Tag]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for tag in tags {
        bytes.extend([0; 4]);
        bytes.extend(i32::from(tag.channel).to_le_bytes());
        bytes.extend(tag.time_ps.to_le_bytes());
    }
    bytes
}

fn ptu(tags: &[Tag]) -> Vec<u8> {
    const TIME_BITS: u32 = 25;
    const OVERFLOW: u32 = 0xFE00_0000;
    const INTEGER: u32 = 0x1000_0008;
    const FLOAT: u32 = 0x2000_0008;
    const EMPTY: u32 = 0xFFFF_0008;

    let mut records = Vec::new();
    let mut overflows = 0;
    for tag in tags {
        let due = tag.time_ps >> TIME_BITS;
        if due > overflows {
            records.push(OVERFLOW | (due - overflows) as u32);
            overflows = due;
        }
        let rest = (tag.time_ps - (due << TIME_BITS)) as u32;
        records.push((tag.channel as u32 - 1) << TIME_BITS | rest);
    }

    let header = [
        ("Measurement_Mode", INTEGER, 2),
        ("TTResultFormat_TTTRRecType", INTEGER, 0x0101_0204),
        ("TTResult_NumberOfRecords", INTEGER, records.len() as u64),
        ("MeasDesc_GlobalResolution", FLOAT, 1e-12_f64.to_bits()),
        ("Header_End", EMPTY, 0),
    ];
    let mut bytes = b"PQTTTR\0\x001.0.00\0\0".to_vec();
    for (name, kind, value) in header {
        write!(bytes, "{name:\0<32}").unwrap();
        bytes.extend((-1_i32).to_le_bytes());
        bytes.extend(kind.to_le_bytes());
        bytes.extend(value.to_le_bytes());
    }
    bytes.extend(records.into_iter().flat_map(u32::to_le_bytes));
    bytes
}
