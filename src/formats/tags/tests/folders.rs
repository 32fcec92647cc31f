//! A run that was saved as several files must read as it does from one.

use std::fs;
use std::io::Write;

use tempfile::{TempDir, tempdir};

use super::*;

const SECOND: i64 = 1_000_000_000_000;

fn folder_of<N: AsRef<Path>>(files: impl IntoIterator<Item = (N, Vec<u8>)>) -> TempDir {
    let folder = tempdir().unwrap();
    for (name, bytes) in files {
        fs::write(folder.path().join(name), bytes).unwrap();
    }
    folder
}

fn numbered(files: impl IntoIterator<Item = Vec<u8>>) -> TempDir {
    folder_of(
        files.into_iter().zip(1..).map(|(bytes, number)| (format!("run_{number}.dat"), bytes)),
    )
}

fn read_as(folder: &TempDir, format: Option<TagFormat>) -> Result<Whole, String> {
    whole(Tags::open(folder.path(), &TagReading { format, ..TagReading::default() }))
}

fn read(folder: &TempDir) -> Whole {
    read_as(folder, None).unwrap()
}

#[track_caller]
fn assert_refused(folder: &TempDir, words: &[&str]) {
    assert_says(read_as(folder, None).err().expect("it was read"), words);
}

fn table(tags: &[TimeTag]) -> Vec<u8> {
    write(TagFormat::Table, tags)
}

fn later(tags: &[TimeTag], by: i64) -> Vec<TimeTag> {
    tags.iter().map(|tag| TimeTag { time: tag.time + by, ..*tag }).collect()
}

#[test]
fn twelve_whole_files_are_read_in_natural_order() {
    let tags = random_tags(12 * 900, 0, 1);
    for format in single_files().filter(|&format| format != TagFormat::Ptu) {
        let folder = numbered(tags.chunks(900).map(|part| write(format, part)));
        let found = read(&folder);
        assert!(*found.chunk.tags == tags, "{format:?}");
        assert_eq!(counts(&found.account, "files"), planted(["used"; 12]));
        assert!(found.chunk.gaps == 0 && voiding(&found.findings).is_empty());
    }
}

#[test]
fn a_file_that_was_cut_anywhere_keeps_its_header_and_its_counters() {
    let tags = random_tags(9000, 0, 2);
    let formats = TagFormat::NAMES.into_iter().map(|named| named.0);
    for format in formats.filter(|&format| format != TagFormat::Idq) {
        let file = write(format, &tags);
        let pieces: Vec<Vec<u8>> = if file.is_ascii() {
            let lines: Vec<_> = file.split_inclusive(|&byte| byte == b'\n').collect();
            lines.chunks(1000).map(<[_]>::concat).collect()
        } else {
            file.chunks(5003).map(Vec::from).collect()
        };
        let is_bare = matches!(format, TagFormat::PicoHarp | TagFormat::HydraHarp);
        let reading = match is_bare {
            true => TagReading { format: Some(format), ..in_unit("5e-12") },
            false => TagReading::default(),
        };
        // These are the names that `split` gives.
        let name = |number: u8| {
            format!("x{}{}", char::from(b'a' + number / 26), char::from(b'a' + number % 26))
        };
        let folder = folder_of((0..).map(name).zip(pieces));
        let found = whole(Tags::open(folder.path(), &reading)).unwrap();
        assert!(*found.chunk.tags == tags, "{format:?}");
        assert_eq!(voiding(&found.findings), [""; 0], "{format:?}");
    }
}

#[test]
fn other_files_are_named_and_progress_counts_only_the_recording() {
    let tags = random_tags(3000, 0, 3);
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(&table(&tags[2000..])).unwrap();
    let parts = [
        ("run.csv", table(&tags[..1000])),
        ("run (2).csv", table(&[])),
        ("run (3).csv", Vec::new()),
        ("run (4).csv", [table(&tags[1000..2000]), b"# 5,1\n".into()].concat()),
        ("run (5).csv.gz", gzip.finish().unwrap()),
    ];
    let size = parts.iter().map(|part| part.1.len() as u64).sum();
    let others = [
        ("notes.csv", b"who,what\nme,aligned\n".to_vec()),
        ("a.png", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR".into()),
        (".DS_Store", vec![0; 64]),
    ];
    let folder = folder_of(parts.into_iter().chain(others));
    fs::create_dir(folder.path().join("run (6).csv")).unwrap();
    let opened = Tags::open(folder.path(), &TagReading::default()).unwrap();
    let progress = opened.progress();
    assert!(progress.bytes().0 < size);
    let found = whole(Ok(opened)).unwrap();
    assert!(*found.chunk.tags == tags);
    assert_eq!(progress.bytes(), (size, size));
    let fates = ["used"; 4].into_iter().chain(["other-file"; 3]).chain(["empty", "system-file"]);
    assert_eq!(counts(&found.account, "files"), planted(fates));
    let messages: String = found.findings.iter().map(|finding| &*finding.message).collect();
    assert_says(messages, &["\"a.png\", \"notes.csv\"", "line 1002 of \"run (4).csv\""]);
}

#[test]
fn files_that_are_not_one_run_are_named() {
    let tags = random_tags(3000, 0, 4);
    let first = &tags[..1000];
    let second = &tags[1000..2000];
    let in_ns = String::from_utf8(table(second)).unwrap().replace("_ps", "_ns");
    let cases = [
        (table(&tags[900..2000]), "overlap"),
        (table(&tags[999..2000]), "repeats the last time tags"),
        (table(&later(&random_tags(1000, 0, 5), -SECOND)), "out of order"),
        (table(&later(&random_tags(1000, 0, 6), 200_000_000)), "two runs"),
        (table(&later(second, 3600 * SECOND)), "begins 3600 s after"),
        (table(first), "same data"),
        (in_ns.into(), "unit of time"),
        (write(TagFormat::Swabian, second), "format"),
        (write(TagFormat::QcryptoHex, second), "format"),
    ];
    for (file, cause) in cases {
        assert_refused(&numbered([table(first), file]), &["run_2.dat: ", "run_1.dat", cause]);
    }
    let mixed = [write(TagFormat::Qcrypto, first), write(TagFormat::Swabian, second)];
    assert_refused(&numbered(mixed), &["run_2.dat: ", "format"]);
    assert_refused(
        &folder_of([("notes.txt", b"aligned\n".into())]),
        &["neither files of time tags"],
    );
}

#[test]
fn a_ptu_file_with_its_own_header_must_go_on_from_the_last() {
    let tags = random_tags(2000, 0, 7);
    let first = ptu_file(0x0001_0207, &tags[..1000]);
    let going_on = numbered([first.clone(), ptu_file(0x0001_0207, &tags[1000..])]);
    assert!(*read(&going_on).chunk.tags == tags);
    let anew = ptu_file(0x0001_0207, &random_tags(1000, 0, 8));
    assert_refused(&numbered([first.clone(), anew.clone()]), &["started the clock anew"]);
    let other_device = ptu_file(0x0001_0206, &tags[1000..]);
    assert_refused(&numbered([first.clone(), other_device]), &["type of record"]);
    let cut = first[..first.len() - 8].to_vec();
    assert_refused(&numbered([cut, anew]), &["run_1.dat: ", "cut short"]);
}

#[test]
fn a_hole_in_the_numbering_is_refused_unless_the_times_show_that_nothing_is_missing() {
    let tags = random_tags(4000, 0, 9);
    let folder = numbered(tags.chunks(1000).map(table));
    fs::rename(folder.path().join("run_4.dat"), folder.path().join("run_10.dat")).unwrap();
    let found = read(&folder);
    assert!(*found.chunk.tags == tags);
    assert_says(&found.findings[0].message, &["skipped before \"run_10.dat\""]);
    fs::remove_file(folder.path().join("run_3.dat")).unwrap();
    assert_refused(&folder, &["run_10.dat: ", "run_2.dat", "missing"]);

    let bare = numbered(write(TagFormat::HydraHarp, &tags).chunks(4000).map(Vec::from));
    let format = Some(TagFormat::HydraHarp);
    assert_says(&read_as(&bare, format).unwrap().findings[0].message, &["cannot show"]);
    fs::copy(bare.path().join("run_2.dat"), bare.path().join("run_3.dat")).unwrap();
    assert_says(read_as(&bare, format).err().unwrap(), &["run_3.dat: ", "same data"]);
    fs::remove_file(bare.path().join("run_3.dat")).unwrap();
    assert_says(read_as(&bare, format).err().unwrap(), &["run_4.dat: ", "missing"]);
}

#[test]
fn a_short_pause_is_a_gap_and_a_taggers_disorder_is_not() {
    let mut tags = random_tags(2000, 0, 10);
    let paused = read(&numbered([table(&tags[..1000]), table(&later(&tags[1000..], SECOND / 10))]));
    assert_eq!((paused.chunk.gaps, voiding(&paused.findings)), (1, vec!["lost-tags"]));
    assert_says(&paused.findings[0].message, &["100 ms between \"run_1.dat\" and \"run_2.dat\""]);
    tags.swap(999, 1000);
    let found = read(&numbered(tags.chunks(1000).map(table)));
    assert!(*found.chunk.tags == tags && found.findings.is_empty());
}

#[test]
fn an_overflow_goes_on_into_the_next_file_and_a_row_that_was_cut_is_refused() {
    let tags = random_tags(200, 0, 11);
    let first = [write(TagFormat::Swabian, &tags[..100]), swabian_record(2, &tags[99])];
    let [within, after] =
        [&tags[100..102], &tags[102..]].map(|tags| write(TagFormat::Swabian, tags));
    let second = [within, swabian_record(3, &tags[101]), after];
    let found = read(&numbered([first.concat(), second.concat()]));
    assert_eq!((found.chunk.tags.len(), found.chunk.gaps), (198, 1));

    let rows: String = tags.iter().map(|tag| format!("{},{}\n", tag.channel, tag.time)).collect();
    let file = format!("channel,time_ps\n{rows}");
    let cut = file[..1000].rfind('\n').unwrap() - 1;
    let folder = numbered([file[..cut].into(), file[cut..].into()]);
    assert_refused(&folder, &["run_2.dat", "line 1", "cut short"]);
}

#[test]
fn a_later_header_may_be_spelled_another_way() {
    let tags = random_tags(200, 0, 12);
    let second = String::from_utf8(table(&tags[100..])).unwrap();
    let second = second.to_uppercase().replace(',', ";").replace('\n', ";\r\n");
    assert!(*read(&numbered([table(&tags[..100]), second.into()])).chunk.tags == tags);
}

#[test]
fn damaged_folders_give_an_error_or_a_balanced_account() {
    let mut rng = ChaCha8Rng::seed_from_u64(13);
    let formats: Vec<_> = single_files().collect();
    for round in 0..300 {
        let tags = random_tags(120, 0, round as u64);
        let format = formats[round % formats.len()];
        let mut files: Vec<_> = tags.chunks(40).map(|part| write(format, part)).collect();
        let file = &mut files[rng.random_range(0..3)];
        let at = rng.random_range(0..file.len());
        match rng.random_range(0..3) {
            0 => file.truncate(at),
            1 => file[at] = rng.random(),
            _ => drop(file.drain(..at)),
        }
        let folder = numbered(files);
        if let Err(message) = read_as(&folder, None) {
            assert!(message.starts_with(folder.path().to_str().unwrap()), "{message}");
        }
    }
}
