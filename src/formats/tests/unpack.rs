//! Compressed files, archives, workbooks and arrays. `tests/python/test_tables.py` has them as other programs write them.

use std::io::{Cursor, Write};

use flate2::Compression;
use flate2::write::{GzEncoder, ZlibEncoder};

use super::*;

pub(super) fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).unwrap()
}

pub(super) fn zip(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut writer = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in files {
        writer.start_file(*name, zip::write::SimpleFileOptions::default()).unwrap();
        writer.write_all(bytes).unwrap();
    }
    writer.finish().unwrap().into_inner()
}

pub(super) fn workbook(sheets: &[String]) -> Vec<u8> {
    let named = |(place, rows)| {
        (format!("xl/worksheets/sheet{place}.xml"), format!("<sheetData>{rows}</sheetData>"))
    };
    let sheets: Vec<_> = sheets.iter().enumerate().map(named).collect();
    let files = sheets.iter().map(|(name, xml)| (&name[..], xml.as_bytes()));
    zip(&files.chain([("xl/workbook.xml", &b""[..])]).collect::<Vec<_>>())
}

pub(super) fn sheet(bits: &[bool]) -> String {
    bits.iter().map(|&bit| format!("<row><c><v>{}</v></c></row>", u8::from(bit))).collect()
}

fn mat(values: &[u8], is_compressed: bool) -> Vec<u8> {
    let tagged = |kind: u32, data: &[u8]| {
        [&kind.to_le_bytes(), &(data.len() as u32).to_le_bytes(), data].concat()
    };
    let element =
        |kind, data: &[u8]| [tagged(kind, data), vec![0; data.len().wrapping_neg() % 8]].concat();
    let shape = [values.len() as u32, 1].map(u32::to_le_bytes).concat();
    let parts = [
        element(6, &9u64.to_le_bytes()),
        element(5, &shape),
        element(1, b"key"),
        element(2, values),
    ];
    let mut variable = element(14, &parts.concat());
    if is_compressed {
        let mut encoder = ZlibEncoder::new(Vec::new(), Compression::default());
        variable =
            tagged(15, &encoder.write_all(&variable).and_then(|()| encoder.finish()).unwrap());
    }
    [format!("{:124}\0\x01IM", "MATLAB 5.0 MAT-file").into_bytes(), variable].concat()
}

fn forms(bits: &[bool]) -> Vec<(Vec<u8>, &'static [&'static str])> {
    let text = digits(bits, "\n").into_bytes();
    let bytes = write(Format::Bytes, bits).0;
    let array = write(Format::Npy, bits).0;
    let halves = text.split_at(text.len() / 2);
    let note = npy_file("<U2", "()", b"h\0\0\0i\0\0\0");
    vec![
        (gzip(&text), &["gzip"]),
        ([gzip(halves.0), gzip(halves.1)].concat(), &["gzip"]),
        (zip(&[("__MACOSX/._key.txt", b"x"), ("key.txt", &text)]), &["zip"]),
        (gzip(&zip(&[("arr_0.npy", &array)])), &["gzip", "zip"]),
        (zip(&[("note.npy", &note), ("key.npy", &array)]), &["zip", "npz"]),
        (workbook(&[String::new(), sheet(bits)]), &["zip", "xlsx"]),
        (mat(&bytes, false), &["mat"]),
        (mat(&bytes, true), &["mat"]),
    ]
}

#[test]
fn every_wrapping_is_opened() {
    for len in [64, 1000, 70_000] {
        let bits = random_bits(len, len as u64);
        for (file, layers) in forms(&bits) {
            let input = load(&file, "key.dat", None).unwrap();
            assert_eq!(input.layers, layers);
            assert!(bits_of(&input).iter().eq(bits.iter().copied()), "{layers:?}");
        }
    }
}

#[test]
fn what_expands_too_far_is_refused_at_any_depth() {
    let spaces = vec![b' '; 1 << 20];
    let members = [gzip(b"0 1\n"), gzip(&spaces).repeat(40)].concat();
    let empty_rows = r#"<row r="1"><c r="IV1"/></row><row r="1048576"/>"#.to_owned();
    let bombs = [
        gzip(&members),
        members,
        zip(&[("key.txt", &spaces.repeat(40))]),
        mat(&vec![0; 40 << 20], true),
        workbook(&vec![empty_rows; 10]),
    ];
    for bomb in bombs {
        assert_says(load(&bomb, "key", None).unwrap_err(), &["expands to more than"]);
    }
}

#[test]
fn what_is_ambiguous_or_cut_short_is_refused() {
    let bits = random_bits(4000, 1);
    let text = digits(&bits, "\n").into_bytes();
    let cases = [
        (zip(&[("alice.txt", &text), ("bob.txt", &text)]), "several files"),
        (workbook(&[sheet(&bits), sheet(&bits)]), "several sheets"),
        (gzip(&gzip(&gzip(&gzip(&text)))), "too many times"),
        (format!("{:124}\0\x02IM", "MATLAB 7.3 MAT-file").into_bytes(), "-v7"),
    ];
    for (file, cause) in cases {
        assert_says(load(&file, "key", None).unwrap_err(), &[cause]);
    }
    for (file, layers) in forms(&bits) {
        assert!(load(&file[..file.len() - 30], "key", None).is_err(), "{layers:?}");
    }
}

#[test]
fn a_damaged_wrapping_gives_an_error_or_no_more_bits() {
    let mut rng = ChaCha8Rng::seed_from_u64(3);
    let forms = forms(&random_bits(128, 2));
    for round in 0..4000 {
        let mut file = forms[round % forms.len()].0.clone();
        for _ in 0..rng.random_range(1..3) {
            let at = rng.random_range(0..file.len());
            file[at] = [0, 1, 0x7f, 0xff, rng.random()][rng.random_range(0..5)];
        }
        match load(&file, "key", None) {
            Ok(input) => assert!(input.layers.is_empty() || input.raw.len() <= 128),
            Err(message) => assert!(message.starts_with("key")),
        }
    }
}
