//! What the fuzz targets check.

use std::io::{Cursor, Write};
use std::path::Path;

use qdistill_core::events::{Form, Packer, Raw, Side, Unpacker};
use qdistill_formats::tags::{Chunk, TagFormat, TagReading, Tags};
use qdistill_formats::{Columns, Format, Origin, Reading};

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
    let reading = Reading { format: Some(Format::Csv), side, ..Reading::default() };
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

/// A list of bases. The first byte picks a header to put in front or none, and a column map.
pub fn bases(data: &[u8]) {
    let Some((&choice, rest)) = data.split_first() else { return };
    let header = ["", "index,basis\n", "basis\n", ",basis\n"][usize::from(choice % 4)];
    let columns = (choice & 4 != 0).then(|| "index=2,basis=1".parse().expect("it is a map"));
    let contents = Some([header.as_bytes(), rest].concat().into());
    let origin = Origin { path: "run".into(), contents };
    let reading = Reading { columns, ..Reading::default() };
    match qdistill_formats::read_bases(origin, &reading, &[0, 2, 2, 9], &mut |_, _| ()) {
        Ok(read) => assert_balances(&read.account),
        Err(error) => assert!(error.to_string().starts_with("run")),
    }
}

/// The packed forms that ingest takes. The first byte picks one, and where the rest is cut.
pub fn events(data: &[u8]) {
    let Some((&choice, data)) = data.split_first() else { return };
    let unpack = |form: Form, data: &[u8], piece: usize| {
        let mut unpacker = Unpacker::new(form, None);
        data.chunks(piece).try_for_each(|piece| unpacker.push(piece))?;
        unpacker.finish(true, None).map(Raw::Events)
    };
    let form = [Form::Runs, Form::Planes][usize::from(choice % 2)];
    let [whole, cut] =
        [usize::MAX, 1 + usize::from(choice / 2)].map(|piece| unpack(form, data, piece));
    assert_eq!(whole.is_ok(), cut.is_ok());
    let (Ok(whole), Ok(Raw::Events(events))) = (whole, cut) else { return };
    let mut finder = events.finder();
    let mut packer = Packer::new();
    for (index, event) in events.iter() {
        assert!(finder.find(index) == Some(event));
        packer.push(index, event).expect("the events were within the limit");
    }
    let stored = whole.to_packed();
    let again = [
        packer.finish(true, None).map(Raw::Events),
        unpack(Form::Runs, &events.to_runs(), 99),
        unpack(Form::Planes, &stored, 99),
    ];
    assert!(again.into_iter().all(|raw| raw.is_ok_and(|raw| *raw.to_packed() == *stored)));
}

/// The first byte picks the format or leaves it to be detected, and the second the unit and the periods.
pub fn tags(data: &[u8]) {
    let [format, unit, file @ ..] = data else { return };
    let format = TagFormat::NAMES.get(usize::from(format % 16)).map(|named| named.0);
    let reference_period = (unit & 4 != 0).then_some(1_000_000);
    let pulse_rate = (unit & 8 != 0).then_some(76e6);
    let header = if unit & 16 != 0 { "input,pulse,late\n" } else { "" };
    let unit = ["ps", "s", "78.125e-12", ""][usize::from(unit % 4)].parse().ok();
    let reading =
        TagReading { format, unit, reference_period, pulse_rate, ..TagReading::default() };
    read_tags(&[header.as_bytes(), file].concat(), &reading);
}

/// The first byte picks what the rest is wrapped in, since a fuzzer cannot get a checksum right.
pub fn unpack(data: &[u8]) {
    let Some((&choice, rest)) = data.split_first() else { return };
    let zip = |names: &[&str]| {
        let mut writer = zip::ZipWriter::new(Cursor::new(Vec::new()));
        let stored = zip::write::SimpleFileOptions::default()
            .compression_method(zip::CompressionMethod::Stored);
        let mut parts = rest.splitn(names.len(), |&byte| byte == 0xfe);
        for name in names {
            writer.start_file(*name, stored).expect("memory takes any file");
            writer.write_all(parts.next().unwrap_or_default()).expect("memory takes any file");
        }
        writer.finish().expect("memory takes any file").into_inner()
    };
    let file = match choice % 4 {
        0 => rest.to_vec(),
        1 => [format!("{:124}\0\x01IM", "MATLAB 5.0").as_bytes(), rest].concat(),
        2 => zip(&["bit.npy", "basis.npy"]),
        _ => zip(&["xl/worksheets/sheet1.xml", "xl/sharedStrings.xml", "xl/workbook.xml"]),
    };
    let columns = (choice & 4 != 0).then(|| "bit=1,basis=2".parse().expect("it is a map"));
    let reading = Reading { columns, ..Reading::default() };
    if let Err(error) = qdistill_formats::read_stream(&file[..], Path::new("run"), None, &reading) {
        assert!(error.to_string().starts_with("run"));
    }
    read_tags(&file, &TagReading::default());
}

fn read_tags(file: &[u8], reading: &TagReading) {
    let read = Tags::of_stream(
        file,
        Path::new(if reading.format == Some(TagFormat::Idq) { "run_C1.bin" } else { "run" }),
        reading,
    )
    .and_then(|mut tags| {
        let mut chunk = Chunk::default();
        while tags.read_more(&mut chunk)? {}
        assert_balances(&tags.account(&chunk));
        Ok(chunk)
    });
    match read {
        Ok(chunk) => assert!(chunk.tags.iter().all(|tag| tag.time.unsigned_abs() < 1 << 61)),
        Err(error) => assert!(error.to_string().starts_with("run")),
    }
}

/// No reader may lose count of anything.
fn assert_balances(account: &qdistill_core::proto::Account) {
    let mut reasons = account.tallies.iter().flat_map(|tally| &tally.left_out);
    assert!(reasons.all(|part| part.reason != "unaccounted"), "{account:?}");
}

fn read_as(format: Format, file: &[u8]) -> Option<Raw> {
    read(file, "key", &Reading { format: Some(format), ..Reading::default() })
}

/// A file never gives more than its size can hold, and a refusal names it.
fn read(file: &[u8], name: &str, reading: &Reading) -> Option<Raw> {
    match qdistill_formats::read_stream(file, Path::new(name), Some(file.len() as u64), reading) {
        Ok(input) => {
            assert!(input.raw.len() <= 8 * file.len() || !input.layers.is_empty());
            assert_balances(&input.account);
            Some(input.raw)
        }
        Err(error) => {
            assert!(error.to_string().starts_with(name));
            None
        }
    }
}
