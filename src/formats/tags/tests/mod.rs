//! Each format is written here from its description, and must read back.

mod account;
mod folders;
mod sync;
mod vendors;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use qdistill_core::timing::TimeTag;

use super::*;
use crate::tests::{assert_balances, assert_says, counts, planted, voiding};

/// In steps of 125 ps, which every format can hold.
fn random_tags(count: usize, first: i64, seed: u64) -> Vec<TimeTag> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let mut time = first;
    let mut next = |_| {
        time += 125 * rng.random_range(1..1_000_000);
        TimeTag { time, channel: rng.random_range(1..=4) }
    };
    (0..count).map(&mut next).collect()
}

fn qcrypto_word(tag: &TimeTag) -> u64 {
    ((tag.time / 125 * 32) as u64) << 10 | 1 << (tag.channel - 1)
}

fn swabian_record(kind: u8, tag: &TimeTag) -> Vec<u8> {
    [&[kind, 0, 0, 0][..], &i32::from(tag.channel).to_le_bytes(), &tag.time.to_le_bytes()].concat()
}

fn ptu(kind: u64, records: &[u32]) -> Vec<u8> {
    let entry = |name: &str, kind: u32, value: u64| {
        let name = format!("{name:\0<32}");
        [name.as_bytes(), &(-1i32).to_le_bytes(), &kind.to_le_bytes(), &value.to_le_bytes()]
            .concat()
    };
    let header = [
        b"PQTTTR\0\x001.0.00\0\0".to_vec(),
        entry("File_Comment", 0x4001_ffff, 16),
        b"Header_End\0\0\0\0\0\0".to_vec(),
        entry("TTResultFormat_TTTRRecType", 0x1000_0008, kind),
        entry("MeasDesc_GlobalResolution", 0x2000_0008, 5e-12f64.to_bits()),
        entry("TTResult_NumberOfRecords", 0x1000_0008, records.len() as u64),
        entry("Header_End", 0xffff_0008, 0),
    ];
    header
        .concat()
        .into_iter()
        .chain(records.iter().flat_map(|record| record.to_le_bytes()))
        .collect()
}

fn ptu_file(kind: u64, tags: &[TimeTag]) -> Vec<u8> {
    ptu(kind, &t2_records(kind, tags))
}

/// In ticks of 5 ps.
fn t2_records(kind: u64, tags: &[TimeTag]) -> Vec<u32> {
    let (wrap, overflow, shift, first) = match kind {
        0x0001_0203 => (210_698_240, 15 << 28, 28, 0),
        0x0001_0204 => (33_552_000, 127 << 25, 25, 1),
        _ => (1 << 25, 127 << 25 | 1, 25, 1),
    };
    let mut records = Vec::new();
    let mut wraps = 0;
    for tag in tags {
        let ticks = tag.time / 5;
        records.extend((wraps..ticks / wrap).map(|_| overflow));
        records.push((tag.channel as u32 - first) << shift | (ticks % wrap) as u32);
        wraps = ticks / wrap;
    }
    records
}

fn write(format: TagFormat, tags: &[TimeTag]) -> Vec<u8> {
    let each = |record: fn(&TimeTag) -> Vec<u8>| tags.iter().flat_map(record).collect::<Vec<_>>();
    let qutools = |tag: &TimeTag| TimeTag { channel: tag.channel - 1, ..*tag }.to_ingest().to_vec();
    let header = [&b"\x87\xb3\x91\xfa"[..], &[0; 36]].concat();
    match format {
        TagFormat::Table => [
            b"time_ps,channel\n".to_vec(),
            each(|tag| format!("{},{}\n", tag.time, tag.channel).into()),
        ]
        .concat(),
        TagFormat::Ptu => ptu_file(0x0101_0204, tags),
        TagFormat::Qcrypto => each(|tag| qcrypto_word(tag).to_le_bytes().into()),
        TagFormat::QcryptoLegacy => {
            each(|tag| qcrypto_word(tag).rotate_left(32).to_le_bytes().into())
        }
        TagFormat::QcryptoHex => each(|tag| format!("{:016x}\n", qcrypto_word(tag)).into()),
        TagFormat::QcryptoHalves => each(|tag| {
            format!("{:08X}\r\n{:08X}\r\n", qcrypto_word(tag) as u32, qcrypto_word(tag) >> 32)
                .into()
        }),
        TagFormat::Qutools => [header, each(qutools)].concat(),
        TagFormat::QutoolsRaw => each(qutools),
        TagFormat::QutoolsCompressed => {
            let record = |tag: &TimeTag| {
                (tag.time % (1 << 37) + (i64::from(tag.channel - 1) << 37)).to_le_bytes()[..5]
                    .into()
            };
            [header, each(record)].concat()
        }
        TagFormat::Swabian => each(|tag| swabian_record(0, tag)),
        TagFormat::Idq => each(|tag| tag.time.to_le_bytes().into()),
        TagFormat::PicoHarp => {
            t2_records(0x0001_0203, tags).into_iter().flat_map(u32::to_le_bytes).collect()
        }
        TagFormat::HydraHarp => {
            t2_records(0x0101_0204, tags).into_iter().flat_map(u32::to_le_bytes).collect()
        }
    }
}

fn drain(mut tags: Tags) -> Result<Chunk, InputError> {
    let mut all = Chunk::default();
    while tags.read_more(&mut all)? {}
    if all.tally.read > 0 {
        assert_balances(&tags.account(&all));
    }
    Ok(all)
}

/// All that a file gives.
struct Whole {
    chunk: Chunk,
    account: Account,
    findings: Vec<Finding>,
}

fn whole(tags: Result<Tags, InputError>) -> Result<Whole, String> {
    let mut tags = tags.map_err(|error| error.to_string())?;
    let mut chunk = Chunk::default();
    while tags.read_more(&mut chunk).map_err(|error| error.to_string())? {}
    assert_balances(&tags.account(&chunk));
    Ok(Whole { account: tags.account(&chunk), findings: tags.findings(&chunk), chunk })
}

fn examine(file: impl AsRef<[u8]>, name: &str, reading: &TagReading) -> Result<Whole, String> {
    whole(Tags::of_stream(file.as_ref(), Path::new(name), reading))
}

#[track_caller]
fn refusal(file: impl AsRef<[u8]>, name: &str, reading: &TagReading) -> String {
    examine(file, name, reading).err().expect("it was read")
}

/// Why it is no file of bits or events.
#[track_caller]
fn refusal_as_bits(file: impl AsRef<[u8]>, name: &str) -> String {
    let read = crate::read_stream(file.as_ref(), Path::new(name), None, &Default::default());
    read.unwrap_err().to_string()
}

fn with_columns(map: &str, mapped: &[i16]) -> TagReading {
    let columns = (!map.is_empty()).then(|| map.parse().unwrap());
    TagReading { columns, mapped: mapped.into(), ..TagReading::default() }
}

fn load(file: &[u8], name: &str, reading: &TagReading) -> Result<(TagFormat, Chunk), String> {
    let tags = Tags::of_stream(file, Path::new(name), reading).and_then(Tags::with_unit);
    tags.and_then(|tags| Ok((tags.format, drain(tags)?))).map_err(|error| error.to_string())
}

fn in_unit(unit: &str) -> TagReading {
    TagReading { unit: Some(unit.parse().unwrap()), ..TagReading::default() }
}

fn pairs(chunk: &Chunk) -> Vec<(i64, i16)> {
    chunk.tags.iter().map(|tag| (tag.time, tag.channel)).collect()
}

fn single_files() -> impl Iterator<Item = TagFormat> {
    let undetected = [TagFormat::Idq, TagFormat::PicoHarp, TagFormat::HydraHarp];
    TagFormat::NAMES
        .into_iter()
        .map(|named| named.0)
        .filter(move |format| !undetected.contains(format))
}

#[test]
fn every_format_is_detected_and_read_back() {
    for (seed, count) in [40, 4095, 4096, 4097, 20_000].into_iter().enumerate() {
        let tags = random_tags(count, 0, seed as u64);
        for format in single_files() {
            let file = write(format, &tags);
            let (found, chunk) = load(&file, "run.dat", &in_unit("ps")).unwrap();
            assert!(found == format && *chunk.tags == tags, "{format:?}, {count} tags");
            let as_bits =
                crate::read_stream(&file[..], Path::new("run.bin"), None, &Default::default());
            assert!(as_bits.unwrap_err().is_of_tags(), "{format:?} was taken for key bits");
        }
        for kind in [0x0001_0203, 0x0001_0204, 0x0001_0205, 0x0001_0206, 0x0001_0207] {
            let (_, chunk) =
                load(&ptu_file(kind, &tags), "run.ptu", &TagReading::default()).unwrap();
            assert!(*chunk.tags == tags, "{kind:x}");
        }
    }
}

#[test]
fn random_bits_are_never_taken_for_tags() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for len in (0..2000).map(|step| 8 + 5 * step) {
        let bytes: Vec<u8> = (0..len).map(|_| rng.random()).collect();
        assert_eq!(recognise(&bytes, Path::new("key.bin")).unwrap(), None);
    }
}

#[test]
fn a_counter_that_wraps_goes_on_rising() {
    let tags = random_tags(500, (1 << 46) * 1000 - 10_000_000_000, 2);
    for format in [TagFormat::Qcrypto, TagFormat::QcryptoHalves] {
        let (_, chunk) = load(&write(format, &tags), "run", &TagReading::default()).unwrap();
        assert!(*chunk.tags == tags);
    }
}

#[test]
fn markers_fillers_and_overflows_are_no_detections() {
    let named = |format| TagReading { format: Some(format), ..TagReading::default() };
    let words = [32 << 10 | 0b0101, 64 << 10 | 0b1_0001, 96 << 10 | 0b1000u64];
    let (_, chunk) =
        load(words.map(u64::to_le_bytes).as_flattened(), "run", &named(TagFormat::Qcrypto))
            .unwrap();
    assert_eq!((pairs(&chunk), chunk.markers()), (vec![(125, 1), (125, 3), (375, 4)], 1));

    let records = [64 << 25 | 7, 65 << 25 | 8, 127 << 25 | 3, 2 << 25 | 9];
    let (_, chunk) = load(&ptu(0x0001_0207, &records), "run", &TagReading::default()).unwrap();
    assert_eq!((pairs(&chunk), chunk.markers()), (vec![(35, 0), (5 * (3 << 25 | 9), 3)], 1));

    let kinds = [0, 2, 0, 4, 3, 0, 4, 0].into_iter().zip(1..);
    let dump: Vec<_> = kinds
        .flat_map(|(kind, time)| swabian_record(kind, &TimeTag { time, channel: -2 }))
        .collect();
    let (_, chunk) = load(&dump, "run", &named(TagFormat::Swabian)).unwrap();
    assert_eq!((pairs(&chunk), chunk.gaps), (vec![(1, -2), (6, -2), (8, -2)], 2));
}

#[test]
fn tables_keep_every_digit() {
    let late = 260_182_250_071_800_102;
    let cases = [
        ("260182250071800102, 1\n260182250071800103, 104\n260182250071800104, 2\n", "ps"),
        ("# run 7\n# channel time\n1 260182250071800102\n2 260182250071800104\n", "ps"),
        ("Time (ns);Channel\r\n260182250071800,102;1\r\n260182250071800,104;2\r\n", "ns"),
        (",ch,t\n0,1.0,260182.250071800102\n1,2.0,2.60182250071800104e5\n", "s"),
        ("\"time\" \"channel\"\n\"1\" 130091125035900051 1\n\"2\" 130091125035900052 2", "2e-12"),
    ];
    for (file, unit) in cases {
        let (_, chunk) = load(file.as_bytes(), "run.txt", &in_unit(unit)).unwrap();
        assert_eq!(pairs(&chunk), [(late, 1), (late + 2, 2)], "{file}");
    }
    let mapped =
        TagReading { columns: Some("time=3,channel=1".parse().unwrap()), ..in_unit("78.125e-12") };
    let (_, chunk) = load(b"4,0.5,64\n1,0.7,1000000000000001\n", "run.csv", &mapped).unwrap();
    assert_eq!(pairs(&chunk), [(5000, 4), (78_125_000_000_000_078, 1)]);
}

#[test]
fn plain_rows_of_any_length_are_read_exactly() {
    let mut rng = ChaCha8Rng::seed_from_u64(6);
    let rows: Vec<(i64, i16)> = (0..5000)
        .map(|row| (rng.random_range(0..1 << (row % 61 + 1)), rng.random_range(0..12)))
        .collect();
    let lines = rows
        .iter()
        .map(|(time, channel)| format!("{time};{channel}{}", ["\n", "\r\n"][*time as usize % 2]));
    let file = format!("time_ps;channel\n{}", lines.collect::<String>());
    assert!(pairs(&load(file.as_bytes(), "run.csv", &TagReading::default()).unwrap().1) == rows);
}

#[test]
fn a_folder_of_channels_is_merged_by_time() {
    let tags = random_tags(30_000, 0, 3);
    let period = 1_000_000_000;
    for reference_period in [None, Some(period)] {
        let folder = tempfile::tempdir().unwrap();
        for channel in 1..=4 {
            let times = tags.iter().filter(|tag| tag.channel == channel).map(|tag| tag.time);
            let words = times.flat_map(|time| {
                reference_period.map_or(vec![time], |_| vec![time % period, time / period])
            });
            let file: Vec<_> = words.flat_map(i64::to_le_bytes).collect();
            std::fs::write(folder.path().join(format!("timestamps_C{channel}.bin")), file).unwrap();
        }
        let read = |reference_period| {
            Tags::open(folder.path(), &TagReading { reference_period, ..TagReading::default() })
                .and_then(drain)
        };
        assert!(*read(reference_period).unwrap().tags == tags);
        let refusal = read(None).err().map(|error| error.to_string());
        assert_eq!(
            refusal.is_some_and(|cause| cause.contains("--reference-period-ns")),
            reference_period.is_some()
        );
    }
}

#[test]
fn a_refusal_names_its_cause() {
    let tags = random_tags(100, 0, 4);
    let cut = |format, bytes: usize| {
        let file = write(format, &tags);
        file[..file.len() - bytes].to_vec()
    };
    let cases: [(Vec<u8>, &str, &str); 13] = [
        (b"time,channel\n1,1\n".into(), "run.csv", "--time-unit"),
        (write(TagFormat::QutoolsRaw, &tags), "run.bin", "--time-unit"),
        (
            b"time_ps,channel\n1,1\n1.23457E+11,2\n".into(),
            "run.csv",
            "line 3: the time is not a number, or has been rounded",
        ),
        (b"time_ps,channel\n1,1\n2,A\n".into(), "run.csv", "line 3: the channel"),
        (b"time_s,channel\n1700000000.5,1\n".into(), "run.csv", "subtract the time of the start"),
        (b"1,2,3\n4,5,6\n".into(), "run.csv", "columns time and channel"),
        (b"time_ps,channel\n1,NaN\n2,1\n".into(), "run.csv", "line 2: the channel"),
        (b"index,bit\n1,1\n2,0\n".into(), "run.csv", "columns time and channel"),
        (ptu(0x0101_0304, &[0]), "run.ptu", "no resolution"),
        (cut(TagFormat::Ptu, 8), "run.ptu", "cut short"),
        (cut(TagFormat::Qcrypto, 3), "run.ts", "a record"),
        (b"anything".into(), "run.ttbin", "FileReader"),
        (b"\x89HDF\r\n\x1a\n".into(), "run.h5", "h5py"),
    ];
    for (file, name, cause) in cases {
        let message = load(&file, name, &TagReading::default()).err().unwrap();
        assert!(message.starts_with(name) && message.contains(cause), "{message}");
    }
    let other = load(b"time_ns,channel\n1,1\n", "run.csv", &in_unit("ps"));
    assert!(other.err().unwrap().contains("unit of time of its own"));
}

#[test]
fn damaged_files_give_an_error_or_tags_within_range() {
    let mut rng = ChaCha8Rng::seed_from_u64(5);
    let formats = single_files().collect::<Vec<_>>();
    for round in 0..4000 {
        let format = formats[round % formats.len()];
        let mut file = write(format, &random_tags(40, 0, round as u64));
        for _ in 0..rng.random_range(1..4) {
            let at = rng.random_range(0..file.len());
            match rng.random_range(0..4) {
                0 => file.truncate(at + 1),
                1 => file[at] = rng.random(),
                _ => file.insert(at, b"09,;- \n\r#\"e.\0\xff"[rng.random_range(0..14)]),
            }
        }
        let reading =
            TagReading { format: rng.random::<bool>().then_some(format), ..in_unit("ps") };
        match load(&file, "run", &reading) {
            Ok((_, chunk)) => assert!(
                chunk.tags.len() <= file.len()
                    && chunk.tags.iter().all(|tag| tag.time.abs() < 1 << 61)
            ),
            Err(message) => assert!(message.starts_with("run")),
        }
    }
}

#[test]
#[ignore = "needs the laboratory data"]
fn a_real_ptu_file_has_the_times_that_ptufile_reads() {
    use sha2::{Digest, Sha256};
    let folder = PathBuf::from(std::env::var_os("QDISTILL_LAB_DATA").unwrap());
    let all = Tags::open(&folder.join("tags-formats/v30_t2.ptu"), &TagReading::default())
        .and_then(drain)
        .unwrap();
    let times: Vec<u8> = all.tags.iter().flat_map(|tag| tag.time.to_le_bytes()).collect();
    // Of the photons' times from decode_records() of ptufile 2026.2.6, as little-endian int64.
    assert_eq!(
        ::hex::encode(Sha256::digest(times)),
        "ce3acb92281109888ba86f5a4aca432e4d86d560b6439673519e4b70296df8f3"
    );
}
