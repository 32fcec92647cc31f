//! Writers for every format, made bit by bit from the formats' descriptions, and their tests.

mod account;
mod bases;
mod binary;
mod columns;
mod events;
mod files;
mod text;
mod unpack;

use std::collections::BTreeMap;
use std::thread;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use qdistill_core::bits::Bits;

const SIFTED: &[Format] = Format::ALL.split_last_chunk::<2>().unwrap().0;

fn named(format: Option<Format>) -> Reading {
    Reading { format, ..Reading::default() }
}

fn bits_of(input: &FileData) -> &Bits {
    let Raw::Sifted(bits) = &input.raw else { panic!("these are events") };
    bits.expose()
}

fn random_bits(len: usize, seed: u64) -> Vec<bool> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    (0..len).map(|_| rng.random()).collect()
}

/// Reads `bytes` as a file called `name`.
fn load(bytes: &[u8], name: &str, format: Option<Format>) -> Result<FileData, String> {
    load_as(bytes, name, &named(format))
}

/// Every file that any test reads must balance by itself.
fn load_as(bytes: &[u8], name: &str, reading: &Reading) -> Result<FileData, String> {
    let input = read_stream(bytes, Path::new(name), Some(bytes.len() as u64), reading);
    input.inspect(|input| assert_balances(&input.account)).map_err(|error| error.to_string())
}

#[track_caller]
pub(super) fn assert_balances(account: &Account) {
    assert!(!account.tallies.is_empty());
    for tally in &account.tallies {
        let explained = tally.left_out.iter().filter(|part| part.reason != "unaccounted");
        assert_eq!(
            tally.read,
            tally.used + explained.map(|part| part.count).sum::<u64>(),
            "{tally:?}"
        );
    }
}

/// The counts of one unit that are not 0, by their reasons, with those of `read` and `used`.
pub(super) fn counts(account: &Account, unit: &str) -> BTreeMap<String, u64> {
    let tally = account.tallies.iter().find(|tally| tally.unit == unit).expect(unit);
    let totals = [("read".into(), tally.read), ("used".into(), tally.used)];
    let left_out = tally.left_out.iter().map(|part| (part.reason.clone(), part.count));
    left_out.chain(totals).filter(|&(_, count)| count > 0).collect()
}

/// What [`counts`] should give for things that met these fates.
pub(super) fn planted<'a>(fates: impl IntoIterator<Item = &'a str>) -> BTreeMap<String, u64> {
    let mut counts = BTreeMap::new();
    for name in fates.into_iter().flat_map(|outcome| [outcome, "read"]) {
        *counts.entry(name.into()).or_default() += 1;
    }
    counts
}

/// The codes of the findings that void secrecy.
pub(super) fn voiding(findings: &[Finding]) -> Vec<&'static str> {
    let codes = findings.iter().map(|finding| finding.code);
    codes.filter(|code| code.voids_secrecy()).map(Code::name).collect()
}

#[track_caller]
fn assert_holds(input: &FileData, format: Format, bits: &[bool]) {
    assert_eq!(input.format, format);
    assert_eq!(*bits_of(input), bits.iter().copied().collect::<Bits>());
}

#[track_caller]
pub(super) fn assert_says(message: impl ToString, parts: &[&str]) {
    let message = message.to_string();
    assert!(parts.iter().all(|part| message.contains(part)), "{parts:?} not in: {message}");
}

fn joined(bits: &[bool], [zero, one]: [&str; 2], gap: &str) -> String {
    bits.iter().map(|&bit| if bit { one } else { zero }).collect::<Vec<_>>().join(gap)
}

fn digits(bits: &[bool], gap: &str) -> String {
    joined(bits, ["0", "1"], gap)
}

fn packed(bits: &[bool], place: fn(usize) -> usize) -> Vec<u8> {
    let byte = |bits: &[bool]| (0..bits.len()).map(|i| u8::from(bits[i]) << place(i)).sum();
    bits.chunks(8).map(byte).collect()
}

fn npy_file(descr: &str, shape: &str, data: &[u8]) -> Vec<u8> {
    let header = format!("{{'descr': '{descr}', 'fortran_order': False, 'shape': {shape}, }}\n");
    [b"\x93NUMPY\x01\x00", &(header.len() as u16).to_le_bytes()[..], header.as_bytes(), data]
        .concat()
}

fn epoch_file(epoch: u32, bits: &[bool]) -> Vec<u8> {
    let mut words = vec![0x103, epoch, bits.len() as u32, 1];
    words.resize(4 + bits.len().div_ceil(32), 0);
    for (i, &bit) in bits.iter().enumerate() {
        words[4 + i / 32] |= u32::from(bit) << (31 - i % 32);
    }
    words.into_iter().flat_map(u32::to_le_bytes).collect()
}

fn ait_record(id: u32, state: u8, disclosed: u64, bits: &[bool]) -> Vec<u8> {
    let mut record = [&id.to_be_bytes()[..], &[state], &disclosed.to_be_bytes()].concat();
    record.extend(0.03f64.to_ne_bytes());
    for field in [&b"evhash-96"[..], b"", &packed(bits, |i| i)] {
        record.extend((field.len() as u64).to_be_bytes());
        record.extend(field);
    }
    record
}

/// A file's content and a name for it. The number of bits is a multiple of 8.
fn write(format: Format, bits: &[bool]) -> (Vec<u8>, &'static str) {
    let bytes: Vec<u8> = bits.iter().map(|&bit| bit.into()).collect();
    match format {
        Format::Text => (digits(bits, "\n").into(), "key.bin"),
        Format::Packed => (packed(bits, |i| 7 - i), "key.BIN"),
        Format::PackedLsb => (packed(bits, |i| i), "key.bin"),
        Format::Bytes => (bytes, "key.txt"),
        Format::Hex => (::hex::encode(packed(bits, |i| 7 - i)).into(), "key.hex"),
        Format::Npy => (npy_file("|b1", &format!("({},)", bits.len()), &bytes), "key.bin"),
        Format::Qcrypto => (epoch_file(7, bits), "key.bin"),
        Format::Csv | Format::Events => unreachable!("it holds events"),
        Format::Ait => {
            let records = bits.chunks(540_000).zip(1..);
            (records.flat_map(|(bits, id)| ait_record(id, 2, 0, bits)).collect(), "key.bin")
        }
    }
}

#[test]
fn every_format_is_detected_and_read_back() {
    for len in [64, 72, 128, 1000, 65_528, 65_536, 65_544, 524_288, 600_008] {
        let bits = random_bits(len, len as u64);
        for &format in SIFTED {
            let (file, name) = write(format, &bits);
            let given = load(&file, "key", Some(format)).unwrap();
            assert_holds(&given, format, &bits);
            assert_eq!(given.warnings(), [""; 0]);
            if format != Format::PackedLsb {
                assert_holds(&load(&file, name, None).unwrap(), format, &bits);
            }
        }
    }
}

#[test]
fn short_reads_change_nothing() {
    struct Trickle<'a>(&'a [u8]);
    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            (&mut self.0).take(3).read(buffer)
        }
    }
    let bits = random_bits(80_000, 1);
    for &format in SIFTED {
        let (file, name) = write(format, &bits);
        let draft = parse(Trickle(&file), Path::new(name), None, &named(Some(format))).unwrap();
        assert_holds(&draft.close(Path::new(name), Side::default()), format, &bits);
    }
}

#[test]
fn damaged_files_never_give_more_bits_than_they_can_hold() {
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    for round in 0..4000 {
        let format = SIFTED[round % SIFTED.len()];
        let (mut file, name) = write(format, &random_bits(128, round as u64));
        for _ in 0..rng.random_range(1..4) {
            let at = rng.random_range(0..file.len());
            match rng.random_range(0..4) {
                0 => file.truncate(at + 1),
                1 => file[at] = rng.random(),
                _ => file.insert(at, b"01,; \n\r#[]\"e.\0\xff"[rng.random_range(0..15)]),
            }
        }
        match load(&file, name, rng.random::<bool>().then_some(format)) {
            Ok(input) => assert!(input.raw.len() <= 8 * file.len()),
            Err(message) => assert!(message.starts_with(name)),
        }
    }
}

#[test]
fn format_names_parse_and_a_wrong_one_lists_them() {
    for format in Format::ALL {
        assert_eq!(format.to_string().parse(), Ok(format));
    }
    assert_says("bits".parse::<Format>().unwrap_err(), &["`bits`", "text, packed, packed-lsb"]);
}
