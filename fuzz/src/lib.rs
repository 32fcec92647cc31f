//! What the fuzz targets check. The parsers are not public, so this crate compiles their sources.
#![allow(dead_code, unused_imports, reason = "the rest of qdistill is not here to use them")]

#[path = "../../src/bits/mod.rs"]
mod bits;
#[path = "../../src/events/mod.rs"]
mod events;
#[path = "../../src/input/mod.rs"]
mod input;
#[path = "../../src/simd.rs"]
mod simd;

use std::path::Path;

use events::{Events, Packer, Raw, Side};
use input::{Columns, Format, Reading};

pub fn detect(data: &[u8]) {
    let Some((choice, file)) = data.split_first() else { return };
    let name = ["key", "key.bin", "key.hex"][usize::from(choice % 3)];
    read(file, name, &Reading::default());
}

pub fn text(data: &[u8]) {
    read_as(Format::Text, data);
}

pub fn hex(data: &[u8]) {
    read_as(Format::Hex, data);
}

pub fn binary(data: &[u8]) {
    for format in [Format::Packed, Format::PackedLsb] {
        assert_eq!(read_as(format, data).map_or(0, |raw| raw.len()), 8 * data.len());
    }
    let is_bytes = !data.is_empty() && data.iter().all(|&byte| byte < 2);
    assert_eq!(read_as(Format::Bytes, data).is_some(), is_bytes);
}

/// The first byte picks how much of a right header comes first, which a fuzzer would be slow to find.
pub fn npy(data: &[u8]) {
    let Some((choice, rest)) = data.split_first() else { return };
    let header =
        b"\x93NUMPY\x01\x00\x38\x00{'descr': '<u2', 'fortran_order': False, 'shape': (2,),}";
    read_as(Format::Npy, &[&header[..usize::from(*choice) % (header.len() + 1)], rest].concat());
}

pub fn qcrypto(data: &[u8]) {
    read_as(Format::Qcrypto, data);
}

pub fn ait(data: &[u8]) {
    read_as(Format::Ait, data);
}

/// The first byte picks the side, the source, and a header to put in front or none.
pub fn csv(data: &[u8]) {
    let Some((&choice, rest)) = data.split_first() else { return };
    let headers = ["", "index,bit,basis,intensity\n", "bit;basis\n", "# index bit basis\n"];
    let file = [headers[usize::from(choice % 4)].as_bytes(), rest].concat();
    let side = Side {
        sends: choice & 4 != 0,
        intensities: (choice & 8 != 0).then_some(2),
        is_passive: choice & 16 != 0,
        forbids_gaps: choice & 32 != 0,
    };
    let reading = Reading { format: Some(Format::Csv), columns: None, side };
    if let Some(raw) = read(&file, "events.csv", &reading) {
        raw.check(side).expect("the reader lets through only what the side may hold");
    }
}

/// A column map, a line end, and a table.
pub fn columns(data: &[u8]) {
    let mut parts = data.splitn(2, |&byte| byte == b'\n');
    let map = String::from_utf8_lossy(parts.next().unwrap_or_default());
    if let Ok(columns) = map.parse::<Columns>() {
        let reading = Reading { columns: Some(columns), ..Reading::default() };
        read(parts.next().unwrap_or_default(), "events.csv", &reading);
    }
}

/// The packed form that ingest takes.
pub fn events(data: &[u8]) {
    let Ok(events) = Events::from_packed(data.to_vec().into(), true, None) else { return };
    let (mut finder, mut packer) = (events.finder(), Packer::new());
    for (index, event) in events.iter() {
        assert!(finder.find(index) == Some(event));
        packer.push(index, event).expect("the events were within the limit");
    }
    let again = packer.finish(true, None).expect("the packer writes the packed form");
    assert!(again.shape() == events.shape() && again.iter().eq(events.iter()));
    let mut raw = Raw::Events(events);
    raw.invert();
    raw.invert();
    assert_eq!(&*raw.to_packed(), data);
}

fn read_as(format: Format, file: &[u8]) -> Option<Raw> {
    read(file, "key", &Reading { format: Some(format), ..Reading::default() })
}

/// A file never gives more than its size can hold, and a refusal names it.
fn read(file: &[u8], name: &str, reading: &Reading) -> Option<Raw> {
    match input::read_stream(file, Path::new(name), Some(file.len() as u64), reading) {
        Ok(input) => {
            assert!(input.raw.len() <= 8 * file.len());
            Some(input.raw)
        }
        Err(error) => {
            assert!(error.to_string().starts_with(name));
            None
        }
    }
}
